"""How a command ends when it is interrupted or fails."""

import subprocess
import sys

import pytest
from typer.testing import CliRunner

from tomomet import TomometError
from tomomet._cli.app import app
from tomomet._workflows.summary import RunSummary

PROGRAM = """
import threading
from tomomet._cli.app import app, main

@app.command()
def work():
    threading.Thread(target=threading.Event().wait).start()  # Like the compiler, it cannot be interrupted.
    try:
        raise KeyboardInterrupt
    finally:
        print("cleaned up", end="")

main()
"""


def test_ctrl_c_cleans_up_and_does_not_wait_for_the_compiler():
    ended = subprocess.run([sys.executable, "-c", PROGRAM, "work"], capture_output=True, text=True, timeout=120)
    assert (ended.returncode, ended.stdout) == (130, "cleaned up")
    assert "Traceback" not in ended.stderr


@pytest.mark.parametrize(("error_class", "is_bug"), [(TomometError, False), (OSError, False), (ValueError, True)])
def test_the_other_campaigns_go_on_and_only_a_bug_shows_its_traceback(tmp_path, monkeypatch, error_class, is_bug):
    def fail_on_first(campaign, *arguments):
        if campaign.stem == "first":
            raise error_class("[red] went wrong")
        return RunSummary("second.zarr", (), 9, 0.0, 0, 0, "CPU", ())

    monkeypatch.setattr("tomomet._workflows.run.run_campaign", fail_on_first)
    monkeypatch.chdir(tmp_path)
    for name in ("first", "second"):
        (tmp_path / f"{name}.yaml").write_text(f"input: {{path: stack.zarr}}\noutput: {{path: {name}.zarr}}")
    result = CliRunner().invoke(app, ["run", "first.yaml", "second.yaml"])

    assert result.exit_code == 1
    rows = [line.split()[:2] for line in result.stdout.splitlines()[-2:]]
    assert rows == [["first.yaml", "failed"], ["second.yaml", "done"]]
    assert "[red] went wrong" in result.stderr
    for text in ("first.yaml failed because of a bug in tomomet", "Traceback", "in fail_on_first"):
        assert (text in result.stderr) == is_bug
