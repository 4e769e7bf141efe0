"""Measure how a site's run grows with its stacks, what its mosaic costs, and that it resumes after kills.

    python scripts/benchmarks/site.py [--folder DIR] [growth] [frames] [kills]

growth runs 5 and 50 small stacks. Memory is compared without exports, since the smaller mosaic does not fill the
blocks that those work in. frames runs two BIOMASS-size frames of one polarisation, the case in which a run is fastest,
and takes 5 GB of disk. A folder that is given keeps the stacks.
"""

import argparse
import json
import os
import random
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import xarray as xr

from scripts.benchmarks.scaling import FRAME, RUN, made
from tomomet._simulation.scene import write_site

SMALL, FEW, TIMES, KILLS = (2048, 256), 5, 10, 20
EXPORTS = {"geotiff": "geotiff", "report": "report.html"}


def write_campaign(folder: Path, stacks: list[Path], exports: dict) -> Path:
    settings = {"input": {"path": list(map(str, stacks))}, "multilook": {"window": [21, 4]}, "mosaic": {}}
    (folder / "campaign.yaml").write_text(json.dumps(settings | {"output": {"path": "site.zarr", **exports}}))
    return folder / "campaign.yaml"


def measure(stacks: list[Path], exports: dict) -> tuple[float, float, float]:
    """Seconds in all and on the mosaic, and peak memory in GB."""
    with TemporaryDirectory(dir=stacks[0].parents[1]) as scratch, Path(scratch, "log").open("w+") as log:
        started = time.perf_counter()
        child = subprocess.Popen([*RUN, write_campaign(Path(scratch), stacks, exports)], stdout=log, stderr=log)
        _, status, usage = os.wait4(child.pid, 0)
        seconds = time.perf_counter() - started
        if status:
            sys.exit(Path(log.name).read_text())
        mosaic = json.loads(Path(scratch, "site.zarr/.zattrs").read_text())["timings"]["mosaic"]
    return seconds, mosaic, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def show(name: str, stacks: list[Path], exports: dict) -> tuple[float, float, float]:
    seconds, mosaic, peak = measure(stacks, exports)
    print(f"| {name} | {seconds:.1f} s | {mosaic:.1f} s | {peak:.2f} GB |", flush=True)
    return seconds, mosaic, peak


def simulated(folder: Path, count: int, shape: tuple[int, int]) -> list[Path]:
    made(folder, lambda path: write_site(path, count, shape=shape))
    return [folder / f"stack_{number + 1}.zarr" for number in range(count)]


def check_growth(folder: Path) -> dict[str, bool]:
    stacks = simulated(folder / "small", FEW * TIMES, SMALL)
    measure(stacks[:1], EXPORTS)  # It compiles.
    few, many, few_bare, many_bare = (
        show(f"{count} small stacks{'' if exports else ', no exports'}", stacks[:count], exports)
        for exports in (EXPORTS, {})
        for count in (FEW, FEW * TIMES)
    )
    return {
        "ten times the stacks take at most eleven times as long": many[0] <= 11 * few[0],
        "memory grows by less than 20 %": many_bare[2] < 1.2 * few_bare[2],
        "under 2 GB, with exports": many[2] < 2,
    }


def check_frames(folder: Path) -> dict[str, bool]:
    stacks = simulated(folder / "frames", 2, FRAME)
    measure(stacks[:1], {})
    seconds, mosaic, peak = show("2 frames, no exports", stacks, {})
    return {"the mosaic costs at most a fifth of the runs": mosaic <= (seconds - mosaic) / 5, "under 2 GB": peak < 2}


def check_kills(folder: Path) -> dict[str, bool]:
    """Each kill comes at a random moment after a step has begun, and the steps take turns."""
    stacks, chance = simulated(folder / "three", 3, SMALL), random.Random(0)
    steps = ("Stack ", "Placing", "Mosaic: 0", "The mosaic has")
    with TemporaryDirectory(dir=folder) as whole, TemporaryDirectory(dir=folder) as killed:
        run = [[*RUN, write_campaign(Path(place), stacks, {"geotiff": "geotiff"})] for place in (whole, killed)]
        subprocess.run(run[0], check=True, capture_output=True)
        landed = 0
        for kill in range(KILLS):
            step = steps[kill * len(steps) // KILLS]
            again = ["--overwrite"] * (kill % (KILLS // len(steps)) == 0)
            with subprocess.Popen([*run[1], *again], stderr=subprocess.PIPE, stdout=subprocess.DEVNULL) as child:
                if any(line.decode().startswith(step) for line in child.stderr):
                    time.sleep(chance.uniform(0, 1.5 if step == steps[0] else 0.2))
                    child.kill()
                landed += child.wait() < 0
        subprocess.run(run[1], check=True, capture_output=True)
        first, second = (xr.open_zarr(Path(place, "site.zarr"), chunks=None) for place in (whole, killed))
        tiffs = [{path.name: path.read_bytes() for path in Path(place).rglob("*.tif")} for place in (whole, killed)]
        return {f"{landed} kills end in the same mosaic and GeoTIFFs": first.equals(second) and tiffs[0] == tiffs[1]}


def main() -> None:
    parts = {"growth": check_growth, "frames": check_frames, "kills": check_kills}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--folder", type=Path)
    arguments, checks = parser.parse_args(), {}
    print("| site | in all | the mosaic | peak memory |\n|---|---|---|---|")
    with TemporaryDirectory() as scratch:
        folder = (arguments.folder or Path(scratch)).absolute()
        folder.mkdir(parents=True, exist_ok=True)
        for part in arguments.parts:
            checks |= parts[part](folder)
    for check, holds in checks.items():
        print("ok    " if holds else "FAILED", check)
    sys.exit(not all(checks.values()))


if __name__ == "__main__":
    main()
