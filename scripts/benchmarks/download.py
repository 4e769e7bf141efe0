"""What ``tomomet fetch`` costs for a site in a BIOMASS frame, through a real STAC server and nginx on loopback.

    python scripts/benchmarks/download.py FOLDER

FOLDER keeps the simulated frame for the next time. It needs 6 GB of disk, and the servers
that .ci/run installs.
"""

import argparse
import filecmp
import os
import random
import shutil
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np

from scripts.known_answers.l1c_writer import Scene, write_l1c_stack

sys.path.append(str(Path(__file__).parents[2] / "tests"))
from support.real_servers import Servers, serving

FRAME = Scene((20765, 1315))
SITES = {"10 km, in one column of tiles": (9000, 780), "10 km, across two": (9984, 512)}
"""The line and sample at their centres. The second is the worst place."""
SECRETS = ("ESA_OFFLINE_TOKEN", "ESA_CLIENT_SECRET")
TABLE_BYTES = 37_000_000
"""The size of a real product's tables. The simulated ones are smooth, and shrink to 1 MB."""


def pad_tables(products: Path) -> None:
    for path in products.rglob("*.nc"):
        if (lacking := TABLE_BYTES - path.stat().st_size) > 0:
            with h5py.File(path, "r+") as tables:
                tables["padding"] = np.random.default_rng(0).integers(0, 256, lacking, np.uint8)


def square(line: int, sample: int, kilometres: float = 10) -> str:
    centre, half = np.array([FRAME.longitude(line, sample), FRAME.latitude(line, sample)]), kilometres / 222.4
    return ",".join(f"{limit:.5f}" for limit in (*(centre - half), *(centre + half)))


def start(servers: Servers, folder: Path, area: str) -> subprocess.Popen:
    command = [sys.executable, "-m", "tomomet", "fetch", folder, "--area", area, *servers.flags]
    # Any token will do for these servers, and the user's own should stay out of it.
    return subprocess.Popen(command, stdout=subprocess.DEVNULL, env=os.environ | dict.fromkeys(SECRETS, "made-up"))


def measure(servers: Servers, folder: Path, area: str, whole: int) -> str:
    shutil.rmtree(folder, ignore_errors=True)
    before, began = servers.bytes_sent(), time.perf_counter()
    _, status, usage = os.wait4(start(servers, folder, area).pid, 0)
    assert status == 0
    sent, seconds = servers.bytes_sent() - before, time.perf_counter() - began
    cost = f"{seconds:.1f} s ({usage.ru_utime + usage.ru_stime:.1f} s of CPU), {usage.ru_maxrss / 1e3:.0f} MB of memory"
    return f"{sent / 1e6:.0f} MB, {100 * sent / whole:.1f} % of the stack; {cost}"


def kill_often(servers: Servers, folder: Path, clean: Path, area: str, kills: int) -> str:
    """Each kill comes a moment after the folder has grown by a random amount, so that all fall within the work."""

    def size(folder: Path) -> int:
        du = subprocess.run(["du", "-sb", folder], capture_output=True, text=True)
        return int(du.stdout.split()[0]) if du.stdout else 0

    shutil.rmtree(folder, ignore_errors=True)
    moments, before, killed = random.Random(0), servers.bytes_sent(), 0
    for limit in sorted(moments.uniform(0, size(clean)) for _ in range(kills)):
        process, limit = start(servers, folder, area), max(limit, size(folder))
        while process.poll() is None and size(folder) <= limit:
            time.sleep(0.01)
        time.sleep(moments.uniform(0, 0.01))
        process.kill()
        killed += process.wait() < 0
    assert start(servers, folder, area).wait() == 0
    names, expected = ({path.relative_to(root) for path in root.rglob("*")} for root in (folder, clean))
    same = names == expected and all(
        filecmp.cmp(folder / name, clean / name, shallow=False) for name in names if (clean / name).is_file()
    )
    sent = (servers.bytes_sent() - before) / 1e6
    return f"{killed} kills: {'the same' if same else 'OTHER'} files, and {sent:.0f} MB sent"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--kills", type=int, default=20)
    arguments = parser.parse_args()
    products, site = arguments.folder / "products", arguments.folder / "site"
    if not products.exists():
        write_l1c_stack(products, scene=FRAME)
    pad_tables(products)
    whole = sum(file.stat().st_size for file in products.rglob("*") if file.is_file())
    tables = sum(file.stat().st_size for file in products.rglob("*.nc"))
    print(f"The stack has {whole / 1e6:.0f} MB, of which {tables / 1e6:.0f} MB are tables.", flush=True)
    with serving(products) as servers:
        print(f"The whole frame: {measure(servers, site, square(10_000, 650, 300), whole)}", flush=True)
        for name, centre in SITES.items():
            print(f"{name}: {measure(servers, site, square(*centre), whole)}", flush=True)
        print(kill_often(servers, arguments.folder / "killed", site, square(*centre), arguments.kills))


if __name__ == "__main__":
    main()
