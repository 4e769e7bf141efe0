"""The steps from the stores of many stacks to the store of their mosaic.

The result depends on nothing but those stores and the settings, so a mosaic that was stopped is simply made again.
"""

import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
import xarray as xr

from tomomet._maps import Flag, Pair
from tomomet._mosaic.channels import COMPARED, find_channels
from tomomet._mosaic.checking import Check, Verdict, agreement
from tomomet._mosaic.footprint import Footprint
from tomomet._mosaic.grid import SiteGrid
from tomomet._mosaic.layout import describe_mosaic
from tomomet._mosaic.merging import merge_tile
from tomomet._mosaic.overlaps import Overlaps
from tomomet._mosaic.sources import Member, Sources
from tomomet._settings.mosaic import MosaicSettings
from tomomet._stack.positions import on_pixel_axes
from tomomet._stages import Stage
from tomomet._store.map_store import MapStore

LARGEST_TILE = 256
ENTRIES = 2**19
"""The pixels or cells, of all stacks together, that a tile may hold. Each takes about 250 bytes."""
MOST_THREADS = 4


class Site(NamedTuple):
    members: Sequence[Member]
    grid: SiteGrid
    tile: Pair
    area: shapely.Geometry | None
    """In longitude and latitude, and repeated a turn to each side."""
    settings: MosaicSettings


def choose_tile(grid: SiteGrid, footprints: Sequence[Footprint], heights: int) -> Pair:
    """Smaller where the stacks lie deep, the cells are coarse or the cube is tall, to keep the memory level."""
    outlines = [footprint.outline(grid.centre[0]) for footprint in footprints]
    covers = shapely.STRtree(outlines).query(shapely.centroid(outlines), "intersects")[0]
    depth = max(np.bincount(covers, minlength=1).max(), heights / 8, 1)
    pixels = max(1, *(grid.metres**2 / math.prod(footprint.steps) for footprint in footprints))
    side = int(np.clip(math.sqrt(ENTRIES / depth / pixels), 1, LARGEST_TILE))
    return min(side, grid.shape[0]), min(side, grid.shape[1])


def build_mosaic(
    store: MapStore,
    site: Site,
    attrs: dict[str, Any],
    record: dict[str, Any],
    scratch: Path,
    progress: Callable[[Stage, int, int], None] = lambda stage, done, total: None,
) -> Verdict:
    """Write every tile and the check of the overlaps. The caller holds the store's lock, and finishes it."""
    sources = Sources(site.members, site.grid, site.tile, scratch)

    def follow(stage: Stage, steps: Iterable[Any], total: int) -> None:
        progress(stage, 0, total)
        for done, _ in enumerate(steps, 1):
            progress(stage, done, total)

    named = ((member.name, sources.maps(number)) for number, member in enumerate(site.members))
    layout, warnings = describe_mosaic(named, site.grid)
    on_pixels = on_pixel_axes(layout)
    with _threads() as pool:
        follow(Stage.PLACING, sources.place(pool), len(site.members))
        overlaps = Overlaps(sources, find_channels(on_pixels, COMPARED), pool)
        verdict = Check(overlaps, site.members, site.settings, "mean_height_std" in layout).run()
        verdict.warnings[:0] = warnings
        del overlaps

        checked = {"overlaps": verdict.table, "agreement": agreement(verdict.table)}
        checked["excess_errors"] = {
            channel.label: round(math.sqrt(np.median(excess[verdict.used])), 3)
            for channel, excess in verdict.excess.items()
            if channel.name != "power"
        }  # type: ignore[assignment]
        store.create(layout.assign_attrs(attrs | checked), None, site.tile, record)
        tiles = list(np.ndindex(*(-(-size // side) for size, side in zip(site.grid.shape, site.tile, strict=True))))
        writer = store.writer

        def write(tile: Any) -> None:
            writer.write(tile, _make_tile(tile, site, sources, on_pixels, verdict), "0")

        follow(Stage.MOSAIC, pool.map(write, tiles), len(tiles))
    return verdict


def _make_tile(tile: Pair, site: Site, sources: Sources, layout: xr.Dataset, verdict: Verdict) -> dict[str, Any]:
    maps = merge_tile(layout, dict(sources.layers(tile)), verdict, site.tile)
    if site.area is None:
        return maps
    inside = site.grid.inside(
        site.area, *(slice(n * side, (n + 1) * side) for n, side in zip(tile, site.tile, strict=True))
    )
    inside = np.pad(inside, [(0, side - size) for side, size in zip(site.tile, inside.shape, strict=True)])
    for name, values in maps.items():
        values[..., ~inside] = Flag.NO_DATA if name.endswith("flags") else np.nan if values.dtype.kind == "f" else 0
    return maps | {"mask": inside.astype(np.uint8)}


@contextmanager
def _threads() -> Iterator[ThreadPoolExecutor]:
    """Work that is still waiting is dropped when an error or Ctrl-C leaves the block."""
    pool = ThreadPoolExecutor(min(os.cpu_count() or 1, MOST_THREADS), "tomomet")
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)
