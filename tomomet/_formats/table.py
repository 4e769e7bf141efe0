"""The table of input formats.

A format is a module with two functions. ``detect(path)`` says cheaply whether a local path looks like the format.
``read(settings)`` returns a lazy dataset in the stack layout, with the polarisations chosen but with every track and
pixel. Its kz is as stored, and ``attrs["sign"]`` is ``"minus"`` if height z then gives exp(-j kz z).
"""

from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from tomomet._errors import TomometError
from tomomet._paths import is_url
from tomomet._settings.input import InputSettings
from tomomet._settings.loading import did_you_mean


class Format(NamedTuple):
    module: str
    title: str
    keys: tuple[str, ...]
    """The input keys it takes besides those that every format takes."""


_NAMED = ("slc", "flattening", "flattening_sign", "latitude", "longitude", "mask", "axes")

FORMATS = {
    "zarr": Format("containers.zarr_store", "zarr", (*_NAMED, "covariance")),
    "matlab": Format("containers.matlab", "MATLAB", (*_NAMED, "covariance")),
    "netcdf": Format("containers.netcdf", "netCDF or HDF5", (*_NAMED, "covariance")),
    "biomass": Format("biomass.reader", "BIOMASS L1c", ("stack", "radiometry")),
    "uavsar": Format("uavsar", "UAVSAR stack", ("stack",)),
    "fsar": Format("fsar", "F-SAR", ("stack",)),
    "rasters": Format("rasters.reader", "rasters", _NAMED),
}
"""In the order in which ``format: auto`` tries them."""


def reader(name: str) -> ModuleType:
    return import_module(f"tomomet._formats.{FORMATS[name].module}")


def find_format(settings: InputSettings) -> str:
    """The name of the stack's format, once it is known to take all the keys that were given."""
    name = _detect(settings)
    given = settings.model_dump(exclude_defaults=True)
    for key in given:
        takers = [other for other, entry in FORMATS.items() if key in entry.keys]
        if takers and name not in takers:
            raise TomometError(
                f"{settings.path}: input.{key} is for {', '.join(takers)}, but the format is {name}. Remove the key."
            )
    return name


def _detect(settings: InputSettings) -> str:
    if settings.format not in ("auto", *FORMATS):
        hint = did_you_mean(settings.format, FORMATS) or f" Choose from auto, {', '.join(FORMATS)}."
        raise TomometError(f"{settings.path}: input.format {settings.format!r} is unknown.{hint}")
    if is_url(settings.path):
        if settings.format not in ("auto", "zarr"):
            raise TomometError(f"{settings.path}: only zarr is read from a URL. Download the stack first.")
        return "zarr"
    path = Path(settings.path)
    if not path.exists():
        nearby = [entry.name for entry in path.parent.iterdir()] if path.parent.is_dir() else []
        raise TomometError(f"{path}: does not exist.{did_you_mean(path.name, nearby) or ' Check the path.'}")
    if settings.format != "auto":
        return settings.format
    for name, entry in FORMATS.items():
        # Naming the images rules out the formats that find them by themselves.
        if (settings.slc is None or "slc" in entry.keys) and reader(name).detect(path):
            return name
    raise AssertionError("the raster reader takes any path")
