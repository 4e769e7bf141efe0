"""What BIOMASS L1c products say of how the radar saw the scene: angles, the range response and the passes' times."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import xarray as xr

from tomomet._files.coarse import interpolated
from tomomet._formats.biomass.products import Product
from tomomet._formats.biomass.tables import SLOPES, Tables
from tomomet._settings.input import window_text


def with_geometry(stack: xr.Dataset, products: Sequence[Product], tables: Tables) -> xr.Dataset:
    """The stack of these products with all of its geometry that they give. `tables` are the primary's."""
    annotation = products[0].annotation
    for name, spellings in (("incidence", ("incidenceAngle",)), ("slope", SLOPES)):
        if found := next(filter(tables.has_values, spellings), None):
            angle = interpolated(tables[found], tables.grid, annotation.shape)
            angle.attrs["units"] = "degrees"
            angle.encoding["checked"] = True
            stack = stack.assign({name: angle})
    if annotation.range_bandwidth > 0:
        stack = stack.assign_attrs(range_bandwidth=annotation.range_bandwidth)
        with suppress(ValueError):
            stack = stack.assign_attrs(range_window=window_text(annotation.range_window))
    with suppress(ValueError):  # The names of the tracks give the times too, to a second.
        times = np.array([product.annotation.start_time for product in products], "datetime64[ns]")
        if not np.isnat(times).any():
            stack = stack.assign_coords(time=("track", times))
    return stack
