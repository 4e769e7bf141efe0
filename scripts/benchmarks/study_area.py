"""Run a BIOMASS-size frame whole and under an area of 1 % of it, and compare the times and the pixels.

    python scripts/benchmarks/study_area.py [--folder DIR] [--format zarr|l1c]

It needs 2 GB of disk; a folder that is given keeps the stack for the next time.
"""

import argparse
import json
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import xarray as xr

import tomomet
from scripts.known_answers.l1c_writer import write_l1c_stack
from tomomet._jit.cache_folder import enable_compilation_cache
from tomomet._simulation.scene import write_scene

FRAME = (20765, 1315)
SHARE = 0.01


def write_area(stack: xr.Dataset, path: Path) -> None:
    """A diamond near the middle of the scene. The rectangle of samples around it has twice its size."""
    lines, samples = 0.07 * stack.sizes["azimuth"], SHARE / 0.07 * stack.sizes["range"]
    row, column = 0.43 * stack.sizes["azimuth"], 0.55 * stack.sizes["range"]
    corners = [(row - lines / 2, column), (row, column + samples), (row + lines / 2, column), (row, column - samples)]
    ring = [
        [float(stack[name][int(i), int(j)]) for name in ("longitude", "latitude")] for i, j in [*corners, corners[0]]
    ]
    path.write_text(json.dumps({"type": "Polygon", "coordinates": [ring]}))


def timed_run(folder: Path, name: str, keys: dict, repeats: int) -> tuple[float, float, xr.Dataset]:
    """The shortest time of the tiles and of the whole call, and the maps."""
    campaign = folder / f"{name}.yaml"
    campaign.write_text(
        json.dumps({"input": keys, "multilook": {"window": [28, 4]}, "output": {"path": f"{name}.zarr"}})
    )
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        times.append((tomomet.run(campaign, overwrite=True).seconds, time.perf_counter() - start))
    return *np.min(times, axis=0), xr.open_zarr(folder / f"{name}.zarr").load()


def main(folder: Path, kind: str, repeats: int) -> bool:
    stack = folder / {"zarr": "frame.zarr", "l1c": "l1c"}[kind]
    if not stack.exists() and kind == "zarr":
        write_scene(stack, shape=FRAME, oversampling=1.5)
    elif not stack.exists():
        write_l1c_stack(stack, FRAME, polarizations=("HV",))
    write_area(tomomet.open_stack(stack), folder / "area.geojson")
    *whole_times, whole = timed_run(folder, "whole", {"path": stack.name}, repeats)
    *part_times, part = timed_run(folder, "part", {"path": stack.name, "area": "area.geojson"}, repeats + 1)

    inside, same = part["mask"].values > 0, whole.sel(azimuth=part["azimuth"], range=part["range"])
    names = [name for name in whole.data_vars if name != "mask"]
    differing = [n for n in names if not np.array_equal(part[n].values[inside], same[n].values[inside], equal_nan=True)]
    print(f"The area holds {inside.sum() / whole['flags'].size:.2%} of the pixels.")
    print("| | frame, s | area, s | ratio |\n|---|---|---|---|")
    for name, frame, area in zip(("tiles", "whole call"), whole_times, part_times, strict=True):
        print(f"| {name} | {frame:.2f} | {area:.2f} | {area / frame:.3f} |")
    print(f"Maps that differ in any bit: {', '.join(differing) or 'none'} of {len(names)}.")
    return not differing and part_times[0] < 0.1 * whole_times[0]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--folder", type=Path)
    parser.add_argument("--format", choices=("zarr", "l1c"), default="zarr")
    parser.add_argument("--repeats", type=int, default=2)
    arguments = parser.parse_args()
    enable_compilation_cache()
    with TemporaryDirectory() as temporary:
        place = (arguments.folder or Path(temporary)).absolute()
        place.mkdir(exist_ok=True)
        sys.exit(not main(place, arguments.format, arguments.repeats))
