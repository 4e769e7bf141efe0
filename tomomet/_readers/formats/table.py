"""The table of input formats.

A format is a module with two functions. ``detect(path)`` says cheaply whether a local path looks like the format.
``read(settings)`` returns a lazy dataset in the stack layout, with the polarisations chosen but with every track and
pixel. Its kz is as stored, and ``attrs["sign"]`` is ``"minus"`` if height z then gives exp(-j kz z).
"""

from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from tomomet._config.input import InputSettings
from tomomet._config.loading import did_you_mean
from tomomet._errors import FileError, InputError, TomometError
from tomomet._paths import is_url
from tomomet._readers.files.folders import UNFINISHED
from tomomet._readers.stack.choices import MERGE


class Format(NamedTuple):
    module: str
    title: str
    keys: tuple[str, ...]
    """The input keys it takes besides those that every format takes."""
    endings: tuple[str, ...] = ()
    """If one file or store holds a whole stack, these are the endings by which it is found in a folder."""

    @property
    def takes_names(self) -> bool:
        """Whether the user can name the images, kz and the layers. A mission's product finds its own."""
        return "slc" in self.keys

    @property
    def has_variables(self) -> bool:
        """Whether the stack is the variables of one file or store, so that any key may name one of them."""
        return bool(self.endings)


_NAMED = ("slc", "flattening", "flattening_sign", "latitude", "longitude", "mask", "axes")

FORMATS = {
    "zarr": Format("zarr_store", "zarr", (*_NAMED, "covariance"), (".zarr", ".zip")),
    "matlab": Format("matlab", "MATLAB", (*_NAMED, "covariance"), (".mat",)),
    "netcdf": Format("netcdf", "netCDF or HDF5", (*_NAMED, "covariance"), (".nc", ".nc4", ".h5", ".hdf5")),
    "biomass": Format("biomass.reader", "BIOMASS L1c", ("stack", "radiometry", "skp_screens")),
    "uavsar": Format("uavsar", "UAVSAR stack", ("stack",)),
    "fsar": Format("fsar", "F-SAR", ("stack",)),
    "rasters": Format("rasters", "rasters", _NAMED),
}
"""In the order in which ``format: auto`` tries them."""

CONTAINERS = {ending: name for name, entry in FORMATS.items() for ending in entry.endings}
"""This gives the format of a file or store that holds a whole stack, by its ending."""


def reader(name: str) -> ModuleType:
    return import_module(f"tomomet._readers.formats.{FORMATS[name].module}")


def find_format(settings: InputSettings) -> tuple[str, str]:
    """The stack's format, once it is known to take all the keys that were given, and the path to read."""
    name, path = _detect(settings), settings.path
    if not is_url(path) and Path(path).is_dir() and FORMATS[name].takes_names and not reader("zarr").detect(Path(path)):
        name, path = _look_inside(name, settings)
    given = settings.model_dump(exclude_defaults=True)
    for key in given:
        takers = [other for other, entry in FORMATS.items() if key in entry.keys]
        if takers and name not in takers:
            raise InputError(
                f"{settings.path}: input.{key} is for {', '.join(takers)}, but the format is {name}. Remove the key."
            )
    return name, path


def _look_inside(name: str, settings: InputSettings) -> tuple[str, str]:
    """A folder with one file or store stands for it. One with several files holds a track in each."""
    entries = sorted(entry for entry in Path(settings.path).iterdir() if entry.name[0] != ".")
    found = [
        (kind, str(entry))
        for entry in entries
        if (kind := CONTAINERS.get(entry.suffix.lower())) and settings.format in ("auto", kind)
        if reader(kind).detect(entry) and not (entry / "mean_height").is_dir()
    ]
    if not found:
        return name, settings.path
    if name == "rasters":
        from tomomet._readers.guessing.raster_folders import holds_images  # It loads GDAL.

        if holds_images(settings):
            return name, settings.path
    if len(found) == 1:
        return found[0]
    if settings.covariance or all(kind == "zarr" for kind, _ in found):
        names = ", ".join(Path(path).name for _, path in found[:8])
        raise TomometError(f"{settings.path}: holds several stacks ({names}). Give one of them as the path. {MERGE}")
    return "rasters", settings.path


def _detect(settings: InputSettings) -> str:
    if settings.format not in ("auto", *FORMATS):
        hint = did_you_mean(settings.format, FORMATS) or f" Choose from auto, {', '.join(FORMATS)}."
        raise InputError(f"{settings.path}: input.format {settings.format!r} is unknown.{hint}")
    if is_url(settings.path):
        if settings.format not in ("auto", "zarr"):
            raise TomometError(f"{settings.path}: only zarr is read from a URL. Download the stack first.")
        return "zarr"
    path = Path(settings.path)
    if path.is_symlink() and not path.exists():
        raise FileError(path, f"is a link to {path.readlink()}, which does not exist", "Is its disk mounted?")
    if path.name.lower().endswith(UNFINISHED) and path.is_file():
        raise FileError(path, "is an unfinished download", "Finish it.")
    if not path.exists():
        nearby = [entry.name for entry in path.parent.iterdir()] if path.parent.is_dir() else []
        raise FileError(path, "does not exist", did_you_mean(path.name, nearby).strip() or "Check the path.")
    if settings.format != "auto":
        return settings.format
    for name, entry in FORMATS.items():
        # Naming the images rules out the formats that find them by themselves.
        if (settings.slc is None or entry.takes_names) and reader(name).detect(path):
            return name
    raise AssertionError("the raster reader takes any path")
