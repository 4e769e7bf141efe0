"""netCDF files on latitude and longitude, whatever the order and direction of their axes."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import h5py
import numpy as np
import xarray as xr
from affine import Affine
from numpy.typing import NDArray
from rasterio.crs import CRS
from rasterio.windows import Window

from tomomet._errors import TomometError, explain_unreadable, reading
from tomomet._lazy import load, loaded
from tomomet._readers.files.arrays import is_hdf5
from tomomet._readers.files.sources import Source

AXES = {
    "longitude": (("lon_lowestmode", "longitude", "lon", "long"), "degrees_east"),
    "latitude": (("lat_lowestmode", "latitude", "lat"), "degrees_north"),
}


@contextmanager
def open_netcdf(source: Source) -> Iterator[xr.Dataset]:
    with explain_unreadable(source.title, "cannot be read as netCDF or HDF5", "Is it complete?"):
        options: dict[str, Any] = {"engine": "scipy"}
        if is_hdf5(source.path):
            check_self_contained(source)
            options = {"engine": "h5netcdf", "phony_dims": "sort"}
        with reading(source.title):
            file = xr.open_dataset(
                source.path, cache=False, decode_times=False, create_default_indexes=False, **options
            )
    with file:
        yield file


def check_self_contained(source: Source) -> None:
    """HDF5 can keep the values of an array in any other file."""

    def is_elsewhere(name: str, link: Any) -> bool | None:
        item = file[name] if isinstance(link, h5py.HardLink) else None
        outside = isinstance(item, h5py.Dataset) and (item.is_virtual or item.external)
        return True if outside or isinstance(link, h5py.ExternalLink) else None

    with reading(source.title), h5py.File(source.path) as file:
        if file.visititems_links(is_elsewhere):
            raise TomometError(f"{source.title}: keeps some values in other files. Save it as one file.")


def find_axes(file: xr.Dataset) -> list[str]:
    """The names of the longitude and the latitude, or none."""
    found = []
    for axis, (names, units) in AXES.items():
        known = {str(name).lower(): str(name) for name, array in file.variables.items() if array.ndim}
        marked = [
            name
            for name in known.values()
            if {units, axis} & set(map(str, map(file[name].attrs.get, ("units", "standard_name"))))
        ]
        found += [*(known[name] for name in names if name in known), *marked][:1]
    return found if len(found) == 2 else []


def is_grid(file: xr.Dataset) -> bool:
    axes = [file[name] for name in find_axes(file)]
    return bool(axes) and axes[0].dims != axes[1].dims and all(axis.ndim == 1 for axis in axes)


def is_list(file: xr.Dataset) -> bool:
    """Whether each value has a position of its own, and there is no map grid to place them by."""
    axes = [file[name] for name in find_axes(file)]
    projected = any("grid_mapping" in array.attrs for array in file.variables.values() if array.ndim > 1)
    return bool(axes) and axes[0].dims == axes[1].dims and not projected


class Grid:
    """The variables on a grid as the bands of a raster, with as much of rasterio's interface as heights need."""

    driver, crs = "netCDF", CRS.from_epsg(4326)

    def __init__(self, file: xr.Dataset, title: str) -> None:
        longitude, latitude = (file[name] for name in find_axes(file))
        self._dims = (*latitude.dims, *longitude.dims)
        self.shape = latitude.size, longitude.size
        if not 2 <= min(self.shape) <= max(self.shape) <= 10**7:
            raise TomometError(f"{title}: its grid of {self.shape[0]:,} x {self.shape[1]:,} is no raster.")
        (left, across), (top, down) = (_spacing(axis, title) for axis in (longitude, latitude))
        self.transform = Affine(across, 0, left - across / 2, 0, down, top - down / 2)
        self._bands = {}
        for name, array in file.data_vars.items():
            if set(self._dims) <= set(array.dims) and array.dtype.kind in "biuf":
                # Further axes, such as time, make further bands. Their first hundred are enough to choose from.
                others = [dim for dim in array.dims if dim not in self._dims]
                for index, _ in zip(np.ndindex(*(array.sizes[dim] for dim in others)), range(100), strict=False):
                    label = f"{name}[{','.join(map(str, index))}]" if any(index) else str(name)
                    self._bands[label] = array.variable.isel(dict(zip(others, index, strict=True)))
        self.count, self.descriptions = len(self._bands), tuple(self._bands)
        self.units = tuple(str(band.attrs.get("units", "")) for band in self._bands.values())
        self.dtypes, self.scales, self.offsets = (("float32",) * self.count, (1,) * self.count, (0,) * self.count)
        self.block_shapes = [(256, 256)] * self.count

    def tags(self, band: int = 0) -> dict[str, str]:
        return {}

    def read(self, band: int, *, window: Window, out_shape: tuple[int, int] | None, **_: Any) -> NDArray[np.float32]:
        parts: list[Any] = list(window.toslices())
        if out_shape and tuple(out_shape) != (window.height, window.width):
            parts = [
                (part.start + (np.arange(size) + 0.5) * (part.stop - part.start) / size).astype(int)
                for part, size in zip(parts, out_shape, strict=True)
            ]
        part = loaded(self._bands[self.descriptions[band - 1]].isel(dict(zip(self._dims, parts, strict=True))))
        return np.ma.masked_invalid(part.transpose(*self._dims).values.astype(np.float32))


def _spacing(axis: xr.DataArray, title: str) -> tuple[float, float]:
    """The first value and the step. A line is fitted, since float32 rounds each longitude by up to a metre."""
    values, numbers = np.unwrap(load(axis.variable).astype(float), period=360), np.arange(axis.size)
    step, first = np.polyfit(numbers, np.nan_to_num(values), 1)
    if not np.abs(first + step * numbers - values).max() < 0.5 * abs(step):
        raise TomometError(f"{title}: its {axis.name} is not evenly spaced. Resample it, or give its values as points.")
    return float(first), float(step)
