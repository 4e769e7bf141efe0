"""The time and memory that self-calibration adds to a run with no exports.

    python scripts/benchmarks/calibration_cost.py [--lines N] [--folder DIR]

It exits 1 if calibrating outlasts the rest of a run, or if a scene four times as long needs a fifth more memory.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from tomomet._simulation.scene import write_scene


def measure(stack: Path, window: list[int]) -> tuple[float, float, float, float]:
    """Seconds of calibrating, of the tiles and of all but calibrating; and peak memory in GB. Compiled beforehand."""
    campaign, maps = stack.with_suffix(".yaml"), stack.with_suffix(".maps")
    keys = {"input": {"path": stack.name}, "multilook": {"window": window}, "output": {"path": maps.name}}
    campaign.write_text(json.dumps(keys | {"calibration": {"method": "self"}}))
    for _ in range(2):
        started = time.perf_counter()
        command = [sys.executable, "-m", "tomomet", "run", campaign, "--overwrite"]
        child = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        _, status, usage = os.wait4(child.pid, 0)
        if status:
            sys.exit(f"tomomet run {campaign} failed.")
    seconds, timings = time.perf_counter() - started, json.loads((maps / ".zattrs").read_text())["timings"]
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    return timings["calibrating"], timings["seconds"], seconds - timings["calibrating"], peak


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument(
        "--lines", type=int, default=20765, help="of the long SLC scene; the default is a BIOMASS frame"
    )
    parser.add_argument("--folder", type=Path, help="keeps the scenes for the next time")
    arguments = parser.parse_args()
    scenes = {
        "short SLC": ("slc", (arguments.lines // 4, 1315), [28, 4]),
        "long SLC": ("slc", (arguments.lines, 1315), [28, 4]),
        "covariances": ("covariance", (arguments.lines // 20, 512), [1, 1]),
    }
    found = {}
    print(f"{'stack':12} calibrating s  tiles s  rest of the run s  peak GB")
    with TemporaryDirectory() as scratch:
        for name, (kind, shape, window) in scenes.items():
            stack = (arguments.folder or Path(scratch)) / f"{kind}-{shape[0]}.zarr"
            if not stack.exists():
                write_scene(stack, shape=shape, kind=kind, phase_screens=0.5)
            found[name] = measure(stack, window)
            print("{:12} {:13.1f} {:8.1f} {:18.1f} {:8.2f}".format(name, *found[name]), flush=True)
    slow = any(calibrating > rest for calibrating, _, rest, _ in found.values())
    sys.exit(slow or found["long SLC"][3] > 1.2 * found["short SLC"][3])


if __name__ == "__main__":
    main()
