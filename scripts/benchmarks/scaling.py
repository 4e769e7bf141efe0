"""Measure how memory and time grow from a BIOMASS-size frame to one ten times as long, exports included.

    python scripts/benchmarks/scaling.py [--folder DIR] [moments] [forest] [l1c]

moments has default settings, and also times the start of a plan of 100,000 tiles. forest makes the forest maps and a
tomogram from three polarisations. l1c does that for one frame of quad-polarised L1c products, which takes 6 GB of disk.
The others need 4 GB: their chunks are hard links to those of a short scene. A folder that is given keeps the stacks.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import zarr

from scripts.known_answers.l1c_writer import Scene, write_l1c_stack
from tomomet._simulation.blocks import BLOCK_SHAPE, SAMPLE_SPACING
from tomomet._simulation.radar import geolocate
from tomomet._simulation.scene import write_scene

FRAME, SEED_LINES, TIMES = (20765, 1315), 1024, 10
POSITIONS = ("latitude", "longitude")
RUN = [sys.executable, "-m", "tomomet", "run"]
FOREST = {"multilook": {"window": [28, 4]}, "forest": {}, "tomogram": {}}


def made(path: Path, write: Callable[[Path], object]) -> Path:
    if not path.exists():
        unfinished = path.with_suffix(".partial")
        shutil.rmtree(unfinished, ignore_errors=True)
        write(unfinished)
        unfinished.rename(path)
    return path


def write_ground_track(path: Path) -> None:
    group, (lines, height) = zarr.create_group(path, zarr_format=2), (TIMES * FRAME[0], BLOCK_SHAPE["slc"][0])
    arrays = [
        group.create_array(name, shape=(lines, FRAME[1]), chunks=BLOCK_SHAPE["slc"], dtype="f8") for name in POSITIONS
    ]

    def write_rows(top: int) -> None:
        along = np.arange(top, min(top + height, lines)) * SAMPLE_SPACING["slc"][0]
        for array, values in zip(arrays, geolocate(along, np.arange(FRAME[1]) * SAMPLE_SPACING["slc"][1]), strict=True):
            array[top : top + height] = values

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(write_rows, range(0, lines, height)))


def lengthen(seed: Path, track: Path, lines: int, path: Path) -> None:
    """The seed's rows of chunks again and again, on a ground track that goes on."""
    shutil.copytree(seed, path, ignore=shutil.ignore_patterns("true_*", ".zmetadata", "*.[0-9]*"))
    shutil.copytree(seed / "kz", path / "kz", dirs_exist_ok=True)
    for name in {"slc", "slope", *POSITIONS} & set(os.listdir(path)):
        metadata = json.loads((path / name / ".zarray").read_text())
        metadata["shape"][-2], period = lines, SEED_LINES // metadata["chunks"][-2]
        (path / name / ".zarray").write_text(json.dumps(metadata))
        for *leading, row, column in np.ndindex(*-(-np.array(metadata["shape"]) // metadata["chunks"])):
            source, same = (track, row) if name in POSITIONS else (seed, row % period)
            keys = (".".join(map(str, (*leading, number, column))) for number in (same, row))
            os.link(*(folder / name / key for folder, key in zip((source, path), keys, strict=True)))


def write_campaign(stack: Path, folder: Path, sections: dict) -> Path:
    output = {"path": "maps.zarr", "geotiff": "geotiff", "report": "report.html"}
    (folder / "campaign.yaml").write_text(json.dumps({"input": {"path": str(stack)}, "output": output, **sections}))
    return folder / "campaign.yaml"


def measure(stack: Path, sections: dict) -> tuple[float, float, float, float]:
    """Seconds in all, on the tiles, and compiling; and peak memory in GB."""
    with TemporaryDirectory(dir=stack.parent) as scratch, Path(scratch, "log").open("w+") as log:
        started = time.perf_counter()
        child = subprocess.Popen([*RUN, write_campaign(stack, Path(scratch), sections)], stdout=log, stderr=log)
        _, status, usage = os.wait4(child.pid, 0)
        seconds = time.perf_counter() - started
        if status:
            sys.exit(Path(log.name).read_text())
        timings = json.loads(Path(scratch, "maps.zarr/.zattrs").read_text())["timings"]
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    return seconds, timings["seconds"], timings["compiling"], peak


def time_first_tile(stack: Path, tile: list[int]) -> float:
    """Seconds from launching the command until its first tile is on the disk."""
    with TemporaryDirectory(dir=stack.parent) as scratch:
        started = time.perf_counter()
        command = [*RUN, write_campaign(stack, Path(scratch), {"compute": {"tile": tile}})]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as child:
            while not any(Path(scratch).glob("maps.zarr/run/done/[0-9]*")):
                if child.poll() is not None:
                    sys.exit(child.stderr.read())
                time.sleep(0.01)
            seconds = time.perf_counter() - started
            child.kill()
    return seconds


def show(name: str, stack: Path, sections: dict) -> tuple[float, ...]:
    figures = measure(stack, sections)
    print(f"| {name} | {' | '.join(f'{seconds:.0f} s' for seconds in figures[:3])} | {figures[3]:.2f} GB |", flush=True)
    return figures


def check_growth(folder: Path, part: str) -> dict[str, bool]:
    write_seed = partial(write_scene, shape=(SEED_LINES, FRAME[1]), oversampling=1.5, realistic=part == "forest")
    seed, track = made(folder / f"{part}-seed.zarr", write_seed), made(folder / "track.zarr", write_ground_track)
    frame, long = (made(folder / f"{part}-{n}.zarr", partial(lengthen, seed, track, n * FRAME[0])) for n in (1, TIMES))
    sections = FOREST if part == "forest" else {}
    short_run, long_run = show(f"{part}, one frame", frame, sections), show(f"{part}, ten frames", long, sections)
    checks = {
        f"{part}: peak memory under 2 GB": max(short_run[3], long_run[3]) < 2,
        f"{part}: memory grows by less than 20 %": long_run[3] < 1.2 * short_run[3],
        f"{part}: time grows no faster than the pixels": long_run[0] <= TIMES * short_run[0],
    }
    if part == "moments":
        measure(seed, {"compute": {"tile": [32, 32]}})  # Small tiles share a compilation.
        first = time_first_tile(long, [8, 7])
        checks[f"100,116 tiles start within 10 s: the first was written {first:.1f} s after the launch"] = first < 10
    return checks


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["moments", "forest"])
    parser.add_argument("--folder", type=Path)
    arguments, checks = parser.parse_args(), {}
    print("| run | in all | on tiles | compiling | peak memory |\n|---|---|---|---|---|")
    with TemporaryDirectory() as scratch:
        folder = (arguments.folder or Path(scratch)).absolute()
        folder.mkdir(exist_ok=True)
        for part in arguments.parts:
            if part == "l1c":
                products = made(folder / "quad", partial(write_l1c_stack, scene=Scene(FRAME, bandwidth=60e6)))
                checks["l1c: peak memory under 2 GB"] = show("forest, one frame of L1c", products, FOREST)[3] < 2
            else:
                checks |= check_growth(folder, part)
    for name, met in checks.items():
        print("met:   " if met else "MISSED:", name)
    sys.exit(not all(checks.values()))


if __name__ == "__main__":
    main()
