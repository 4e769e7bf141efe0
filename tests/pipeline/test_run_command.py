import os
import subprocess
import sys

from campaigns import read_maps, snapshot, write_campaign
from typer.testing import CliRunner

from tomomet._cli.app import app
from tomomet._cli.compilations import keep_compilations


def run(*arguments):
    return CliRunner().invoke(app, ["run", *map(str, arguments)])


def test_the_summary_names_device_speed_flags_and_place(campaign):
    result = run(write_campaign(campaign.parent, output={"path": "[red]maps.zarr"}, compute={"device": "cpu"}))
    assert result.exit_code == 0
    flagged = (read_maps(campaign.with_name("[red]maps.zarr")).flags != 0).mean()
    for text in ("9 of 9", "154 pixels", "on CPU", "pixels/s", f"{float(flagged):.1%}", "[red]maps.zarr"):
        assert text in result.output


def test_several_campaigns_go_on_past_a_failure_and_end_with_a_table(campaign, monkeypatch):
    monkeypatch.chdir(campaign.parent)
    write_campaign(".", "bad.yaml", input={"path": "nowhere.zarr"}, output={"path": "bad.zarr"})
    result = run("bad.yaml", "campaign.yaml")
    assert result.exit_code == 1
    assert [line.split()[:2] for line in result.stdout.splitlines()[-2:]] == [
        ["bad.yaml", "failed"],
        ["campaign.yaml", "done"],
    ]
    assert read_maps("maps.zarr").attrs["complete"]


def test_one_campaign_never_overwrites_another_of_the_same_command(campaign):
    result = run(campaign, write_campaign(campaign.parent, "other.yaml", input={"looks": 9}), "--overwrite")
    assert result.exit_code == 1
    assert "also an output of" in result.output
    assert read_maps(campaign.with_name("maps.zarr")).attrs["settings"]["input"]["looks"] is None


def test_compilations_are_kept_per_user_unless_the_user_chose_a_place(tmp_path, monkeypatch):
    monkeypatch.setattr("platformdirs.user_cache_path", lambda name: tmp_path / name)
    monkeypatch.setattr(os, "environ", {"JAX_COMPILATION_CACHE_DIR": "theirs"})
    keep_compilations()
    assert os.environ == {"JAX_COMPILATION_CACHE_DIR": "theirs"}
    assert not snapshot(tmp_path)
    os.environ.clear()
    keep_compilations()
    assert os.environ["JAX_COMPILATION_CACHE_DIR"].startswith(str(tmp_path / "tomomet"))


def test_the_pipeline_imports_no_library_that_a_plain_run_does_not_need():
    code = "import sys, tomomet; tomomet.run; print({'distributed', 'matplotlib', 'rasterio'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
