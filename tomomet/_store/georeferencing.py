"""What tells GDAL where the maps of a store lie, if they are on a map grid.

GDAL takes a grid from the coordinates of an array's dimensions, and those of the maps are sample numbers. So each array
also names other dimensions in the manner of NCZarr, which GDAL prefers and xarray ignores. The CRS goes to GDAL's own
side file: as an attribute it would be a dictionary, which stops ``to_netcdf``.
"""

from typing import Any
from xml.etree import ElementTree

import numpy as np
import xarray as xr

from tomomet._maps import PIXELS

GROUP = "grid"
SIDE_FILE = "pam.aux.xml"


def map_grid(maps: xr.Dataset) -> xr.Dataset | None:
    """Return the coordinates y and x of the pixels' centres, or None if the maps are on no grid or a rotated one.

    GDAL has no way to read a rotated grid from zarr.
    """
    if "transform" not in maps.attrs:
        return None
    width, skew, west, shear, height, north = maps.attrs["transform"]
    if skew or shear:
        return None
    rows, columns = (np.arange(maps.sizes[axis]) + 0.5 for axis in PIXELS)
    return xr.Dataset(coords={"y": north + height * rows, "x": west + width * columns})


def dimension_references(array: xr.DataArray) -> dict[str, Any]:
    """Return what to add to an array's ``.zarray``, so that GDAL takes y and x for its last dimensions."""
    return {"_NCZARR_ARRAY": {"dimrefs": [*(f"/{dim}" for dim in array.dims[:-2]), f"/{GROUP}/y", f"/{GROUP}/x"]}}


def side_file(maps: xr.Dataset) -> bytes:
    """Return the content of GDAL's side file, which gives each map the CRS."""
    root = ElementTree.Element("PAMDataset")
    for name in maps.data_vars:
        array = ElementTree.SubElement(root, "Array", name=f"/{name}")
        ElementTree.SubElement(array, "SRS").text = maps.attrs["crs"]
    return ElementTree.tostring(root)
