"""Measure how memory and time grow from a BIOMASS-size frame to one ten times as long, exports included.

    python scripts/scaling.py [--folder DIR]

It needs about 8 GB of disk: the long frame's SLC chunks are hard links to the short one's. A folder that is given
keeps the two stacks for the next time. It also times the start of a plan of 100,000 tiles.
"""

import argparse
import json
import math
import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import zarr

from tomomet._simulation.acquisition import locate
from tomomet._simulation.scene import SPACING, write_scene

FRAME = (20765, 1315)
RUN = [sys.executable, "-m", "tomomet", "run"]


def lengthen(frame: Path, path: Path, times: int) -> None:
    """The frame's whole rows of chunks again and again, on a ground track that goes on."""
    partial = path.with_suffix(".partial")
    shutil.rmtree(partial, ignore_errors=True)
    short, lines = zarr.open_group(frame, mode="r"), times * FRAME[0]
    long = zarr.create_group(partial, zarr_format=2, attributes=dict(short.attrs))
    shutil.copytree(frame / "kz", partial / "kz")
    for name in ("slc", "latitude", "longitude"):
        (partial / name).mkdir()
        shutil.copy(frame / name / ".zattrs", partial / name)
        metadata = json.loads((frame / name / ".zarray").read_text())
        metadata["shape"][-2] = lines
        (partial / name / ".zarray").write_text(json.dumps(metadata))

    height = short["slc"].chunks[1]
    across = np.arange(FRAME[1]) * SPACING["slc"][1]

    def write_row(row: int) -> None:
        for chunk in frame.glob(f"slc/0.{row % (FRAME[0] // height)}.*"):
            os.link(chunk, partial / f"slc/0.{row}{chunk.suffix}")
        rows = slice(row * height, min((row + 1) * height, lines))
        along = np.arange(rows.start, rows.stop) * SPACING["slc"][0]
        long["latitude"][rows], long["longitude"][rows] = locate(along, across)

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(write_row, range(math.ceil(lines / height))))
    partial.rename(path)


def write_campaign(stack: Path, folder: Path, **compute: list[int]) -> Path:
    output = {"path": "maps.zarr", "geotiff": "geotiff", "report": "report.html"}
    (folder / "campaign.yaml").write_text(
        json.dumps({"input": {"path": str(stack)}, "compute": compute, "output": output})
    )
    return folder / "campaign.yaml"


def measure(stack: Path) -> tuple[float, float, float, float]:
    """Seconds in all, on the tiles, and of CPU; and peak memory in GB."""
    with TemporaryDirectory(dir=stack.parent) as scratch, Path(scratch, "log").open("w+") as log:
        started = time.perf_counter()
        child = subprocess.Popen([*RUN, write_campaign(stack, Path(scratch))], stdout=log, stderr=log)
        _, status, usage = os.wait4(child.pid, 0)
        seconds = time.perf_counter() - started
        if status:
            sys.exit(Path(log.name).read_text())
        tiles = json.loads(Path(scratch, "maps.zarr/.zattrs").read_text())["timings"]["seconds"]
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    return seconds, tiles, usage.ru_utime + usage.ru_stime, peak


def time_first_tile(stack: Path, tile: list[int]) -> float:
    """Seconds from launching the command until its first tile is on the disk."""
    with TemporaryDirectory(dir=stack.parent) as scratch:
        started = time.perf_counter()
        command = [*RUN, write_campaign(stack, Path(scratch), tile=tile)]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as child:
            while not any(Path(scratch).glob("maps.zarr/run/done/[0-9]*")):
                if child.poll() is not None:
                    sys.exit(child.stderr.read())
                time.sleep(0.01)
            seconds = time.perf_counter() - started
            child.kill()
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--folder", type=Path)
    with TemporaryDirectory() as scratch:
        folder = (parser.parse_args().folder or Path(scratch)).absolute()
        frame, long = folder / "frame.zarr", folder / "long.zarr"
        if not frame.exists():
            write_scene(frame, shape=FRAME, oversampling=1.5)
        if not long.exists():
            lengthen(frame, long, 10)
        measure(frame)  # Compile the kernels and fill the page cache.
        short_run, long_run = measure(frame), measure(long)
        print("stack   total s  tiles s    CPU s  peak GB")
        growth = np.divide(long_run, short_run)
        for name, row in (("frame", short_run), ("long", long_run), ("ratio", growth)):
            print(f"{name:6}", *(f"{value:8.2f}" for value in row))
        first = time_first_tile(long, [8, 7])
        print(f"The first of 100,116 tiles was written {first:.1f} s after the launch.")

    checks = {
        "peak memory under 2 GB": max(short_run[3], long_run[3]) < 2,
        "memory grows by less than 20 %": growth[3] < 1.2,
        "time grows no faster than the pixels": growth[0] <= 10,
        "100,000 tiles start within 10 s": first < 10,
    }
    for name, met in checks.items():
        print("met:   " if met else "MISSED:", name)
    sys.exit(not all(checks.values()))


if __name__ == "__main__":
    main()
