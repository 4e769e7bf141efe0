"""How long a user waits for one quad-polarised BIOMASS frame, under the campaign that ``tomomet init`` writes.

    python scripts/benchmarks/waiting.py [--folder DIR]

It takes about three minutes on a quiet machine, and as long again to write the frame, which needs 3 GB of disk.
A folder that is given keeps the frame for the next time. It exits with 1 if a limit is missed.
"""

import argparse
import os
import re
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import rasterio

from scripts.benchmarks.scaling import FRAME, made
from scripts.known_answers.l1c_writer import Scene, write_l1c_stack

TOMOMET = [sys.executable, "-m", "tomomet"]


class Run(NamedTuple):
    """Seconds from the launch."""

    first_tile: float
    last_tile: float
    exit: float
    compiling: float
    """As the run reports it: for a function from the cache, the time to load it."""
    gigabytes: float

    @property
    def outside_tiles(self) -> float:
        return self.exit - (self.last_tile - self.first_tile)

    def row(self, name: str) -> str:
        ends = 0, self.first_tile - self.compiling, self.first_tile, self.last_tile, self.exit
        seconds = (*(end - start for start, end in pairwise(ends)), self.exit)
        return f"| {name} | {' | '.join(f'{part:.1f} s' for part in seconds)} | {self.gigabytes:.2f} GB |"


def read_tiffs(folder: Path) -> None:
    """Decode every block once, on all cores."""

    def read(path: Path) -> None:
        with rasterio.open(path) as raster:
            for _, window in raster.block_windows(1):
                raster.read(window=window)

    with rasterio.Env(GDAL_CACHEMAX=32 * 2**20), ThreadPoolExecutor((os.cpu_count() or 1) + 1) as pool:
        list(pool.map(read, folder.rglob("*.tiff")))


def time_decoding(folder: Path) -> float:
    start = time.perf_counter()
    read_tiffs(folder)
    return time.perf_counter() - start


def launch(campaign: Path, *options: str, whole: bool = True) -> Run:
    """Run the command, or only until its tiles start. It keeps what it compiles beside the campaign."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    environment |= {"JAX_COMPILATION_CACHE_DIR": str(campaign.with_name("cache"))}
    environment |= {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}  # As in the user's own cache.
    command, started, tiles, log = [*TOMOMET, "run", campaign, "--overwrite", *options], time.perf_counter(), [], ""
    child = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, env=environment, text=True)
    for line in child.stdout:
        log += line
        if line.startswith("Tiles:"):
            tiles.append(time.perf_counter() - started)
            if not whole:
                child.kill()
    _, status, usage = os.wait4(child.pid, 0)
    seconds = time.perf_counter() - started
    if not tiles or (whole and status):
        sys.exit(log)
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    return Run(tiles[0], tiles[-1], seconds, float(re.search(r"Compiling took ([\d.]+)", log)[1]), peak)


def measure(frame: Path, campaign: Path) -> dict[str, bool]:
    subprocess.run([*TOMOMET, "init", frame, "--output", campaign], check=True, capture_output=True)
    cold = launch(campaign)
    decodings, runs = zip(*((time_decoding(frame), launch(campaign)) for _ in range(2)), strict=True)
    decoding, warm = min(decodings), min(runs, key=lambda run: run.exit)
    print("| | Starting | Compiling or loading | Tiles | Exports | In all | Peak memory |\n" + "|---" * 7 + "|")
    print(cold.row("the first run"), warm.row("later runs"), sep="\n")
    print(f"\nDecoding the TIFFs alone takes {decoding:.1f} s.\n", flush=True)
    other = launch(campaign, "--set", "multilook.window=[30,4]", whole=False)
    # The survey compiles a little too, so all that the start takes beyond a later run's counts as compiling.
    first, again = (max(run.compiling, run.first_tile - warm.first_tile + warm.compiling) for run in (cold, other))
    whole, outside, peak = warm.exit / decoding, warm.outside_tiles / decoding, max(r.gigabytes for r in (cold, *runs))
    return {
        f"launch to exit takes {whole:.1f} times the decoding (at most 6)": whole <= 6,
        f"the part outside the tiles takes {outside:.1f} times the decoding (at most 2)": outside <= 2,
        f"peak memory is {peak:.2f} GB (under 2)": peak < 2,
        f"another window compiles for {again:.1f} s, the first for {first:.1f} s (at most a quarter)": again
        <= first / 4,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--folder", type=Path)
    kept = parser.parse_args().folder
    with TemporaryDirectory() as scratch:
        folder = (kept or Path(scratch)).absolute()
        folder.mkdir(exist_ok=True)
        # Its pixels have no range response. With a band this wide they agree with one, so that it is modelled.
        frame = made(folder / "quad", partial(write_l1c_stack, scene=Scene(FRAME, bandwidth=60e6)))
        checks = measure(frame, Path(scratch, "campaign.yaml"))
    for name, met in checks.items():
        print("met:   " if met else "MISSED:", name)
    sys.exit(not all(checks.values()))


if __name__ == "__main__":
    main()
