"""Break runs in every way a long one breaks, and check that each ends bit-identical to an unbroken one.

    python scripts/benchmarks/stress.py [--kills 20] [--seed 0]

It takes a few minutes. The full disk is a small tmpfs in a private mount namespace, so it needs Linux.
"""

import argparse
import json
import os
import random
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

import xarray as xr

from tomomet._simulation.scene import write_scene

RUN = [sys.executable, "-m", "tomomet", "run"]
DASK = [sys.executable, "-m", "dask"]


def write_campaign(folder: Path, stack: Path, **compute: str) -> Path:
    folder.mkdir(exist_ok=True)
    settings = {
        "input": {"path": str(stack)},
        "compute": {"tile": [16, 32], **compute},
        "output": {"path": "out/maps.zarr", "geotiff": "out/geotiff"},
    }
    (folder / "campaign.yaml").write_text(json.dumps(settings))
    return folder / "campaign.yaml"


def results(campaign: Path) -> dict[str, bytes]:
    """Every map, and every GeoTIFF file."""
    maps = xr.open_zarr(campaign.parent / "out/maps.zarr")
    assert maps.attrs["complete"], "the store is not complete"
    files = {path.name: path.read_bytes() for path in (campaign.parent / "out/geotiff").rglob("*.tif")}
    return files | {str(name): maps[name].values.tobytes() for name in maps.variables}


def tiles_done(campaign: Path) -> int:
    return len(list(campaign.parent.glob("out/maps.zarr/run/done/[0-9]*")))


def start(campaign: Path) -> subprocess.Popen:
    return subprocess.Popen([*RUN, campaign], stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)


def wait_until(condition: Callable[[], bool], child: subprocess.Popen) -> None:
    while child.poll() is None and not condition():
        time.sleep(0.002)


def finish(campaign: Path, expected: dict[str, bytes]) -> None:
    subprocess.run([*RUN, campaign], check=True, capture_output=True)
    assert results(campaign) == expected, "the results differ"


def kills(campaign: Path, expected: dict[str, bytes], count: int, rng: random.Random) -> str:
    """Each kill comes a random time after the store appears, a few more tiles are done, or the export starts."""
    out, moments = campaign.parent / "out", []
    exporting = (out / "geotiff").exists
    while len(moments) < count:
        before = tiles_done(campaign)
        goal = before + rng.randint(1, 20) if out.exists() else 0
        child = start(campaign)
        wait_until(lambda: out.exists() and (tiles_done(campaign) >= goal or exporting()), child)  # noqa: B023
        time.sleep(rng.uniform(0, 0.5 if exporting() else 0.03))
        child.kill()
        errors = child.communicate()[1]
        assert child.returncode in (0, -signal.SIGKILL), errors
        assert tiles_done(campaign) >= before, "finished tiles were lost"
        if child.returncode:
            moments.append("export" if exporting() else tiles_done(campaign))
        if exporting() or len(moments) == count:
            finish(campaign, expected)
            shutil.rmtree(out)
    return f"with these tiles done: {', '.join(map(str, moments))}"


def interrupt(campaign: Path, expected: dict[str, bytes]) -> str:
    child = start(campaign)
    wait_until(lambda: tiles_done(campaign) > 10, child)
    child.send_signal(signal.SIGINT)
    errors = child.communicate()[1]
    assert child.returncode == 130, errors
    assert "Traceback" not in errors, errors
    finish(campaign, expected)
    return errors.splitlines()[-1]


def interrupt_compiling(campaign: Path, expected: dict[str, bytes]) -> str:
    """With an empty cache, once tracing is over and XLA has begun on the estimator."""
    dump = campaign.with_name("dump")
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false", "JAX_DUMP_IR_TO": str(dump)}
    child = subprocess.Popen([*RUN, campaign], stderr=subprocess.PIPE, env=environment, text=True)
    wait_until(lambda: any(dump.glob("*estimate*")), child)
    time.sleep(1.5)
    child.send_signal(signal.SIGINT)
    sent = time.perf_counter()
    errors = child.communicate()[1]
    seconds = time.perf_counter() - sent
    assert (child.returncode, tiles_done(campaign)) == (130, 0), errors
    assert "Traceback" not in errors, errors
    finish(campaign, expected)
    return f"it ended {seconds:.1f} s later"


def full_disk(campaign: Path, expected: dict[str, bytes], size: int) -> str:
    """The disk fills, and is made larger, again and again until the maps and the GeoTIFFs fit."""
    script = """
        mkdir out && mount -t tmpfs -o size=64k tmpfs out || exit 77
        for size in $SIZES; do "$@" && exec cp -r out kept; mount -o remount,size=$size out; done; exit 1
    """
    sizes = " ".join(str(int(size * share)) for share in (0.2, 0.5, 0.8, 4))
    script = script.replace("$SIZES", f"{sizes} 0")
    command = ["unshare", "--map-root-user", "--mount", "sh", "-c", script, "sh", *RUN, campaign]
    if not shutil.which("unshare") or subprocess.run([*command[:3], "true"], capture_output=True).returncode:
        return "NOT RUN: this system gives no private mount namespace"
    ended = subprocess.run(command, cwd=campaign.parent, capture_output=True, text=True)
    assert ended.returncode == 0, ended.stderr
    assert "Traceback" not in ended.stderr, ended.stderr
    assert "No space left on device" in ended.stderr, "the disk never filled"
    (campaign.parent / "kept").replace(campaign.parent / "out")
    assert results(campaign) == expected, "the results differ"
    return f"it filled {ended.stderr.count('Error: ')} times"


def lost_worker(folder: Path, stack: Path, expected: dict[str, bytes]) -> str:
    folder.mkdir()
    contact = folder / "scheduler.json"
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--scheduler-file", contact]
    with ExitStack() as cleanup:

        def daemon(*arguments: str) -> subprocess.Popen:
            process = cleanup.enter_context(subprocess.Popen([*DASK, *arguments, *local], stderr=subprocess.DEVNULL))
            cleanup.callback(process.kill)
            return process

        scheduler = daemon("scheduler", "--port", "0")
        wait_until(lambda: contact.exists() and contact.read_text().endswith("}"), scheduler)
        workers = [daemon("worker", "--no-nanny", "--nthreads", "1", "--name", name) for name in "ab"]
        campaign = write_campaign(folder, stack, scheduler=json.loads(contact.read_text())["address"])
        child = start(campaign)
        wait_until(lambda: tiles_done(campaign) > 30, child)
        workers[0].kill()
        moment = tiles_done(campaign)
        errors = child.communicate()[1]
    assert child.returncode == 0, errors
    assert moment < tiles_done(campaign), "the worker died too late to matter"
    assert results(campaign) == expected, "the results differ"
    return f"one of two killed after {moment} of {tiles_done(campaign)} tiles"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    signal.signal(signal.SIGINT, signal.default_int_handler)  # In a background job, runs would inherit an ignored one.
    with TemporaryDirectory() as scratch:
        root = Path(scratch)
        stack = write_scene(root / "stack.zarr", shape=(4000, 600), oversampling=1.5)
        unbroken = write_campaign(root / "unbroken", stack)
        subprocess.run([*RUN, unbroken], check=True, capture_output=True)
        expected = results(unbroken)
        size = sum(path.stat().st_size + 2048 for path in (root / "unbroken/out").rglob("*"))

        rng = random.Random(options.seed)
        trials = {
            f"{options.kills} kills": lambda f: kills(write_campaign(f, stack), expected, options.kills, rng),
            "Ctrl-C": lambda folder: interrupt(write_campaign(folder, stack), expected),
            "Ctrl-C while compiling": lambda folder: interrupt_compiling(write_campaign(folder, stack), expected),
            "full disk": lambda folder: full_disk(write_campaign(folder, stack), expected, size),
            "lost worker": lambda folder: lost_worker(folder, stack, expected),
        }
        for name, trial in trials.items():
            print(f"{name}: {trial(root / name)}", flush=True)
    print("Every trial that ran ended bit-identical to the unbroken run.")


if __name__ == "__main__":
    main()
