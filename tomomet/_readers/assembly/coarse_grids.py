"""kz, positions and angles that are stored on a coarser grid than the images."""

import re
from typing import Any

import numpy as np
import xarray as xr

from tomomet._errors import TomometError
from tomomet._findings import Code, Finding
from tomomet._geo.interpolation import Nodes, interpolated
from tomomet._lazy import combined, joined
from tomomet._maps import PIXELS
from tomomet._readers.no_data import blank_fill_values

LEAST_FACTOR = 1.5
"""A table that is nearer than this to the images' size is cut differently, not coarser."""


def on_grid(table: xr.Variable, images: xr.Variable, key: str, title: str) -> tuple[xr.Variable, list[Finding]]:
    """A table with a value for each sample of the images, and a note if its place among them is in doubt.

    Its entries lie where ``attrs["nodes"]`` or its map grid say, and otherwise evenly over the whole scene.
    """
    if not table.size or not images.size:
        raise TomometError(f"{title}: is empty, or the images are. Check that the file is complete.")
    attrs, stored = table.attrs, [str(dim) for dim in table.dims if dim in PIXELS]
    table = table.isel({axis: 0 for axis in PIXELS if table.sizes.get(axis) == 1 != images.sizes.get(axis)})
    if key != "mask" and set(PIXELS) & set(table.dims) and table.dtype.kind in "iuf":
        table = combined(blank_fill_values, table.dims, np.result_type(table.dtype, np.float32), table)
    sizes = {axis: (table.sizes[axis], images.sizes.get(axis, 1)) for axis in PIXELS if axis in table.dims}
    notes = []
    if any(own != full for own, full in sizes.values()):
        known = attrs.get("nodes") or dict(zip(stored, _map_nodes(attrs, images.attrs), strict=False))
        shapes = [" x ".join(map(str, side)) for side in zip(*sizes.values(), strict=True)]
        if key == "mask" or not (
            known or all(own == full or own * LEAST_FACTOR <= full for own, full in sizes.values())
        ):
            raise TomometError(
                f"{title}: is {shapes[0]} samples, but the images are {shapes[1]}. Put {key} on their grid"
                f"{'' if key == 'mask' else ', or on a coarser one over the same scene'}."
            )
        nodes = {axis: known.get(axis) or _spread_nodes(*pair) for axis, pair in sizes.items()}
        if not known and not all(node.step > 1 and float(node.step).is_integer() for node in nodes.values()):
            text = f"{key} is {shapes[0]} samples, and is taken to cover all of the images' {shapes[1]}."
            notes.append(Finding(Code.COARSE_GRID_ASSUMED, text))
        table = _interpolate(table, nodes, images, longitude=key == "longitude")
    table.attrs = {name: attrs[name] for name in ("units", "vertical_datum") if name in attrs}
    # What an angle is measured from shows only in what it is called.
    called = [re.split(r"[/\\:]", title)[-1], str(attrs.get("long_name", "")), *attrs.get("descriptions", ())[:1]]
    table.attrs["called"] = ", ".join(dict.fromkeys(str(name).strip() for name in called if name))
    return table, notes


def _spread_nodes(own: int, full: int) -> Nodes:
    """The centres of multilook cells; or, where the sizes fit only that, every few samples from first to last."""
    factor = round(full / own)
    if full // factor != own and own > 1 and (full - 1) % (own - 1) == 0:
        return Nodes(0, (full - 1) // (own - 1), own)
    step = factor if abs(own * factor - full) < factor else full / own
    return Nodes((step - 1) / 2, step, own)


def _map_nodes(table: dict[Any, Any], images: dict[Any, Any]) -> list[Nodes]:
    """Along the rows and the columns, if both rasters have map grids in one CRS."""
    if "crs" not in table or table["crs"] != images.get("crs"):
        return []
    own, full = (np.vstack([np.reshape(attrs["transform"], (2, 3)), [0, 0, 1]]) for attrs in (table, images))
    (across, _, left), (_, down, top), _ = np.linalg.solve(full, own)
    rows, columns = table["shape"]
    return [Nodes(top + (down - 1) / 2, down, rows), Nodes(left + (across - 1) / 2, across, columns)]


def _interpolate(table: xr.Variable, nodes: dict[str, Nodes], images: xr.Variable, *, longitude: bool) -> xr.Variable:
    if "track" in table.dims:
        layers = (table.isel(track=number) for number in range(table.sizes["track"]))
        return joined("track", [_interpolate(layer, nodes, images, longitude=longitude) for layer in layers])
    rows, columns = (nodes.get(axis, Nodes(0, 1, 1)) for axis in PIXELS)
    height, width = (images.sizes[axis] if axis in nodes else 1 for axis in PIXELS)
    plane = combined(np.asarray, PIXELS, np.float64 if longitude else table.dtype, table)
    fine = interpolated(plane, (rows, columns), (height, width), longitude=longitude)
    return fine.isel({axis: 0 for axis in PIXELS if axis not in nodes})
