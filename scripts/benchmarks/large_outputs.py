"""The time and peak memory of the report against a million points, and of GeoTIFFs of one frame and of ten.

    python scripts/benchmarks/large_outputs.py [points] [geotiffs] [cube]

Each figure is from a process of its own, start-up included. It needs 3 GB of disk, and Linux.
"""

import os
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import dask.array as da
import numpy as np
import pandas as pd
import pyogrio
import shapely
import xarray as xr

POINTS = 1_000_000
FRAME = (741, 328)
"""The pixels of a BIOMASS frame under windows of 28 x 4 samples."""
HEIGHTS = np.arange(-20.0, 71, 2)
EXPORT = """import sys, xarray
from tomomet._output.geotiff import write_geotiffs
write_geotiffs(xarray.open_dataset(sys.argv[1], engine="zarr", cache=False), sys.argv[2])"""


def measure(name: str, *arguments: object, refused: bool = False) -> None:
    start = time.perf_counter()
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
    # The peak of a child that was forked from this process would start at this process's size.
    with subprocess.Popen([sys.executable, "-S", "-c", LAUNCH, *map(str, arguments)], **quiet, text=True) as child:
        said = child.stderr.read().splitlines()
    status, processor, peak = map(float, said[-1].split())
    if bool(status) != refused:
        sys.exit("\n".join(said))
    print(f"| {name} | {time.perf_counter() - start:.1f} | {processor:.1f} | {peak / 1e6:.2f} |", flush=True)


LAUNCH = """import os, sys
_, status, usage = os.wait4(os.spawnv(os.P_NOWAIT, sys.executable, [sys.executable, *sys.argv[1:]]), 0)
print(status, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1.024, file=sys.stderr)"""


def points(folder: Path) -> None:
    """Every point lies in the scene and passes GEDI's flags, which is the most work."""
    tomomet = ["-m", "tomomet"]
    subprocess.run([sys.executable, *tomomet, "simulate", folder / "stack.zarr"], check=True, capture_output=True)
    (folder / "campaign.yaml").write_text("input: {path: stack.zarr}\noutput: {path: maps.zarr, report: first.html}")
    subprocess.run([sys.executable, *tomomet, "run", folder / "campaign.yaml"], check=True, capture_output=True)
    maps, random = xr.open_zarr(folder / "maps.zarr").load(), np.random.default_rng(0)
    chosen = random.integers(maps["flags"].size, size=POINTS)
    place = [maps[name].values.flat[chosen] + random.normal(0, 2e-5, POINTS) for name in ("longitude", "latitude")]
    table = {
        "shot_number": 20820000300000000 + np.arange(POINTS),
        "quality_flag": np.ones(POINTS, int),
        "degrade_flag": np.zeros(POINTS, int),
        "sensitivity": random.uniform(0.9, 1, POINTS).round(4),
        "rh98": (1.6 * maps["mean_height"].values.flat[chosen] + random.normal(0, 3, POINTS)).round(2),
    }
    pd.DataFrame({"lon_lowestmode": place[0], "lat_lowestmode": place[1], **table}).to_csv(
        folder / "a.csv", index=False
    )
    shapes, kind = shapely.to_wkb(shapely.points(*place)), {"geometry_type": "Point", "crs": "EPSG:4326"}
    pyogrio.raw.write(str(folder / "a.gpkg"), shapes, [*table.values()], [*table], **kind, SPATIAL_INDEX="NO")
    (folder / "many.csv").write_text("lon,lat,rh98\n" + "11.123456,0.123456,20.5\n" * 10 * POINTS)
    report = [*tomomet, "report", folder / "maps.zarr", "-o", folder / "report.html"]
    measure("report", *report)
    measure("report, a million points in CSV", *report, "--reference", folder / "a.csv")
    measure("report, a million points in GeoPackage", *report, "--reference", folder / "a.gpkg")
    measure("refusing ten million", *report, "--reference", folder / "many.csv", refused=True)


def export(folder: Path, kind: str) -> None:
    """Random numbers on pixels of 190 m. The strip heads north-west, which gives the largest bounding box."""
    from tomomet._maps import MAPS

    for frames in (1, 10):
        shape, plane = (frames * FRAME[0], FRAME[1]), ("azimuth", "range")
        row, column = da.indices(shape, chunks=256) * 190 / 111e3 / np.sqrt(2)
        maps = xr.Dataset({"latitude": (plane, row + column - 4), "longitude": (plane, 14 + column - row)})
        random = da.random.default_rng(0)
        if kind == "cube":
            values = random.random((HEIGHTS.size, *shape), "f4", chunks=(-1, 256, 256))
            maps["tomogram"] = ("height", *plane), values, {"long_name": "power", "units": "1"}
            maps["height"] = HEIGHTS
        else:
            maps = maps.assign({name: (plane, random.random(shape, "f4", chunks=256)) for name in list(MAPS)[:11]})
        with TemporaryDirectory(dir=folder) as scratch:
            maps.to_zarr(f"{scratch}/maps.zarr", zarr_format=2)
            title = f"{HEIGHTS.size} heights" if kind == "cube" else "11 maps"
            measure(f"GeoTIFFs of {title}, {shape[0]:,} x {shape[1]}", "-c", EXPORT, f"{scratch}/maps.zarr", scratch)


if __name__ == "__main__":
    print(f"{os.cpu_count()} cores\n| | s | CPU, s | peak, GB |\n|---|---|---|---|")
    for part in sys.argv[1:] or ("points", "geotiffs", "cube"):
        with TemporaryDirectory() as temporary:
            if part not in ("points", "geotiffs", "cube"):
                sys.exit(__doc__)
            points(Path(temporary)) if part == "points" else export(Path(temporary), part)
