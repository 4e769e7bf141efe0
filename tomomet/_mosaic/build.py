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

from tomomet._config.campaign import MosaicSettings
from tomomet._findings import Code, Finding
from tomomet._geo.footprint import Footprint
from tomomet._geo.positions import on_pixel_axes
from tomomet._maps import ADJUSTED, Flag, Pair
from tomomet._mosaic.checking import Check, Verdict, agreement
from tomomet._mosaic.layer import COMPARED, ELEVATIONS, TABULATED, find_channels
from tomomet._mosaic.merging import merge_tile
from tomomet._mosaic.overlaps import Overlaps
from tomomet._mosaic.placing import Member, SiteGrid, Sources, name_of
from tomomet._stages import Stage
from tomomet._store.contents import label_of, map_names
from tomomet._store.map_store import MapStore
from tomomet._version import __version__

CELLS = ("y", "x")
COMMON = ("format", "polarization", "forest_polarizations", "radiometry", "height_reference", "vertical_datum", "sign")
"""Attributes that the mosaic has if all its stacks agree in them."""


def describe_mosaic(stacks: Iterable[tuple[str, xr.Dataset]], grid: SiteGrid) -> tuple[xr.Dataset, list[Finding]]:
    """From each stack's name and maps. Also gives warnings of the maps that it must do without."""
    first = None
    names, attrs, corrections = {}, [], []
    for name, maps in stacks:
        first = maps if first is None else first
        names[name] = [found for found in map_names(maps) if not found.endswith(ADJUSTED)]
        attrs.append({key: maps.attrs.get(key) for key in COMMON})
        corrections.append(maps.attrs.get("corrections", {}))
    assert first is not None
    common = [name for name in next(iter(names.values())) if all(name in others for others in names.values())]
    warnings = []
    if "surface" not in common and any("surface" in some for some in names.values()):
        lacking = ", ".join([name for name, some in names.items() if "surface" not in some][:8])
        text = f"The mosaic has no elevations, since z = 0 is not known for {lacking}. Give input.surface."
        warnings.append(Finding(Code.UNKNOWN_SURFACE, text))
    elif "surface" in common and len(datums := {str(some["vertical_datum"]) for some in attrs}) > 1:
        common = [name for name in common if name not in ELEVATIONS]
        text = (
            f"The mosaic has no elevations, since its stacks count them from different datums: "
            f"{'; '.join(sorted(datums))}. Give them one input.surface."
        )
        warnings.append(Finding(Code.MIXED_DATUMS, text))

    def blank(like: xr.DataArray, dtype: Any, described: dict[str, Any]) -> xr.Variable:
        values = np.broadcast_to(np.zeros((), dtype), (*like.shape[:-2], *grid.shape))
        return xr.Variable((*like.dims[:-2], *CELLS), values, described)

    variables = {name: blank(first[name], first[name].dtype, first[name].attrs) for name in common}
    for name in common:
        if name.endswith("flags"):
            which = "forest maps" if name.startswith("forest") else "maps"
            described = {"long_name": f"stacks with a usable pixel of the {which} in the cell", "units": "1"}
            variables[name.replace("flags", "stack_count")] = blank(first[name], np.uint16, described)
        elif name in TABULATED:
            described = {"long_name": f"standard deviation between the stacks' {label_of(name)}s", "units": "m"}
            variables[f"{name}_disagreement"] = blank(first[name], np.float32, described)
    described = {"long_name": "1 in the study area, or without one, under any stack", "units": "1"}
    variables["mask"] = xr.Variable(CELLS, np.broadcast_to(np.uint8(0), grid.shape), described)

    axes = {axis["axis"].lower(): axis for axis in grid.crs.cs_to_cf() if "axis" in axis}
    coords = {axis: xr.Variable(axis, getattr(grid, axis), axes.get(axis, {})) for axis in CELLS}
    coords |= {name: first.variables[name] for name in ("polarization", "height") if name in first.dims}
    shared = {key: value for key, value in attrs[0].items() if value and all(some[key] == value for some in attrs)}
    across = np.cos(np.radians(grid.centre[1])) if grid.crs.is_geographic else 1
    shared |= {"crs": name_of(grid.crs), "transform": grid.transform}
    shared |= {"azimuth_spacing": grid.metres, "range_spacing": grid.metres * across}
    shared |= {"corrections": _merge_corrections(corrections), "tomomet_version": __version__}
    return xr.Dataset(variables, coords, shared), warnings


def _merge_corrections(stacks: list[dict[str, Any]]) -> dict[str, Any]:
    """One counts as applied if it is in every stack."""
    merged = {}
    for name in dict.fromkeys(name for stack in stacks for name in stack):
        count = sum(bool(stack.get(name, {}).get("applied")) for stack in stacks)
        text = f"The {name.replace('_', ' ')} correction was made in {count} of the {len(stacks)} stacks."
        merged[name] = {"applied": count == len(stacks), "text": text, "warning": False}
    return merged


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
