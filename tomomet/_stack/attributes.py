"""The attributes of the stack layout."""

from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from tomomet._errors import TomometError
from tomomet._findings import add_notes, notes_of
from tomomet._settings.input import check_bandwidth, window_text

ATTRIBUTES = (
    *("source", "format", "polarization", "looks", "azimuth_spacing", "range_spacing"),
    *("crs", "transform", "height_reference", "radiometry", "sign"),
    *("range_bandwidth", "range_window", "kz_follows_slope", "vertical_datum", "orbit_direction"),
)


def known_attributes(dataset: xr.Dataset, name: str, source: str) -> dict[str, Any]:
    """Those of the dataset and of its data `name` that the layout knows, checked and as plain values."""
    given = {**dataset.attrs, **{key: value for key, value in dataset[name].attrs.items() if key == "looks"}}
    if "surface" in dataset.variables and (datum := dataset["surface"].attrs.get("vertical_datum")):
        given.setdefault("vertical_datum", datum)
    if hasattr(given.get("crs"), "to_wkt"):
        given["crs"] = given["crs"].to_wkt()
    attrs = {key: np.asarray(given[key]).tolist() for key in ATTRIBUTES if given.get(key) is not None}
    for key in ("looks", "azimuth_spacing", "range_spacing", "range_bandwidth"):
        if key in attrs:
            number = np.nan
            with suppress(ValueError, TypeError):
                number = float(np.asarray(attrs[key]).item())
            if not 0 < number < np.inf:
                raise TomometError(f"{source}: its attribute {key} is {attrs[key]!r}. Make it one positive number.")
            attrs[key] = number
    for key, check in (("range_bandwidth", check_bandwidth), ("range_window", window_text)):
        try:
            attrs |= {key: check(attrs[key])} if key in attrs else {}
        except ValueError as error:
            raise TomometError(f"{source}: its attribute {key} is {attrs[key]!r}: {error}.") from None
    if str(attrs.pop("kz_follows_slope", 0)).strip("[]").lower() in ("1", "1.0", "true", "yes"):
        attrs["kz_follows_slope"] = 1
    if "crs" not in attrs or np.size(attrs.get("transform", ())) not in (6, 9):
        attrs = {key: value for key, value in attrs.items() if key not in ("crs", "transform")}
    else:
        attrs["transform"] = np.ravel(attrs["transform"])[:6].tolist()
    add_notes(attrs, notes_of(given))
    if name == "slc":
        attrs.pop("looks", None)
    return attrs
