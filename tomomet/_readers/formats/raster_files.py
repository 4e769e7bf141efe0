"""Finding and opening the files that names and patterns stand for."""

import fnmatch
import glob
import math
import os
import re
from pathlib import Path

import xarray as xr

from tomomet._config.input import InputSettings
from tomomet._errors import InputError, explain_unreadable
from tomomet._lazy import joined, renamed
from tomomet._maps import PIXELS
from tomomet._readers.assembly.complexes import from_bands
from tomomet._readers.assembly.members import Members
from tomomet._readers.assembly.series import as_tracks, is_numeric
from tomomet._readers.files.folders import UNFINISHED, find_files
from tomomet._readers.files.rasters import lazy_raster
from tomomet._readers.formats import matlab, netcdf
from tomomet._readers.formats.raster_headers import Header, Parameters, data_folder, parameter_file
from tomomet._readers.formats.table import FORMATS
from tomomet._readers.guessing.roles import guess_variable

SIDECARS = (
    *(".hdr", ".xml", ".ovr", ".msk", ".prj", ".rsc", ".tfw", ".sta", ".enp", ".aux"),
    *(".par", "_par", ".dim", ".bmp", ".ras", *UNFINISHED),
)
SUFFIXES = (".tif", ".tiff", ".vrt", ".rat")
CONTAINERS = FORMATS["matlab"].endings + FORMATS["netcdf"].endings
_VARIABLE = re.compile(rf"(.*(?:{'|'.join(map(re.escape, CONTAINERS))})):(.+)", re.IGNORECASE)


class RasterFiles(Members):
    """The rasters in and below one folder, and the arrays of MATLAB and netCDF files there, as ``file:variable``."""

    noun = "raster"

    def __init__(self, settings: InputSettings) -> None:
        super().__init__(settings)
        self.path = Path(settings.path)
        self.folder = self.path if self.path.is_dir() else self.path.parent
        order = [axis for axis in settings.axes or PIXELS if axis != "track"]
        if sorted(order) != sorted(PIXELS):
            raise InputError(f"{self.path}: for one file a track, input.axes is [azimuth, range] or [range, azimuth].")
        self.transposed = order[0] == "range"
        self.loaded: dict[str, xr.Variable] = {}
        self.used: set[str] = set()
        self.parameters: dict[str, Parameters] = {}
        self._opened: dict[str, xr.Variable] = {}
        self._contents: dict[str, dict[str, xr.Variable]] = {}
        self._headers: dict[Path, Header] = {}

    def title(self, name: str) -> str:
        return str(self.folder / name)

    def search(self) -> list[str]:
        """Every file under the path that is no header."""
        root = data_folder(self.path) if self.path.suffix.lower() == ".dim" else self.path
        return self._names([str(path) for path in find_files(root or self.path, 3)])

    def match(self, pattern: str) -> list[str]:
        if parts := _VARIABLE.fullmatch(pattern):
            return self._variables(self._files(parts[1]), parts[2])
        found = self._files(pattern)
        if not found and self.path.suffix.lower() == ".dim":
            return self._files(f"{glob.escape(self.path.stem)}.data/{pattern}")
        if not found and "/" not in pattern and not pattern.lower().endswith(SUFFIXES + CONTAINERS):
            return self._variables([name for name in self._files("*") if is_container(name)], pattern)
        return found

    def load(self, name: str, key: str) -> xr.Variable:
        if _VARIABLE.fullmatch(name) or is_container(name):
            file, variable = self._choose_variable(name, key)
            self.used.add(self.title(file))
            member = as_tracks(self.arrays(file)[variable], key, self, self.title(f"{file}:{variable}"))
        else:
            raster = self.open(name, key)
            self.used.update(raster.attrs.get("files", [self.title(name)]))
            if Path(name).parent.name == "tie_point_grids" and (header := self.header(name)):
                raster.attrs["nodes"] = header.nodes(Path(name).stem, raster.shape[1:])
            if key == "slc" and raster.dtype.kind != "c" and raster.sizes["band"] == 2:
                raster = from_bands(raster, self.title(name))
            member = renamed(raster, ("track", *(PIXELS[::-1] if self.transposed else PIXELS)))
        self.loaded[name] = member
        return member

    def open(self, name: str, key: str = "slc") -> xr.Variable:
        """A raster as (band, row, column)."""
        if name not in self._opened:
            path = self.folder / name
            if not has_header(path) and (image := self._headerless(name, key)) is not None:
                raster = joined("band", [image])
                raster.attrs = image.attrs
            else:
                raster = lazy_raster(path)
            self._opened[name] = raster
        return self._opened[name]

    def arrays(self, file: str) -> dict[str, xr.Variable]:
        """The numeric variables of a MATLAB or netCDF file."""
        if file not in self._contents:
            path = self.folder / file
            with explain_unreadable(path, "cannot be read", "Check that it is complete."):
                arrays, _ = (matlab if matlab.detect(path) else netcdf).contents(str(path))
            self._contents[file] = {name: array for name, array in arrays.items() if is_numeric(array)}
        return self._contents[file]

    def header(self, name: str) -> Header | None:
        if (folder := data_folder(self.folder / name)) and folder not in self._headers:
            self._headers[folder] = Header(folder)
        return self._headers[folder] if folder else None

    def _files(self, pattern: str) -> list[str]:
        name = os.path.expanduser(pattern)
        if (self.folder / name).is_file():
            return [name]
        return self._names([str(self.folder / hit) for hit in glob.glob(name, root_dir=self.folder, recursive=True)])

    def _names(self, paths: list[str]) -> list[str]:
        """ISCE describes x.slc in x.slc.vrt, and ENVI in x.slc.hdr: each pair is one raster."""
        files = {path for path in paths if os.path.isfile(path) and not path.lower().endswith(SIDECARS)}
        kept = (Path(path) for path in sorted(files) if f"{path}.vrt" not in files)
        return [
            (path.relative_to(self.folder) if path.is_relative_to(self.folder) else path).as_posix() for path in kept
        ]

    def _variables(self, files: list[str], pattern: str) -> list[str]:
        names = ((file, name) for file in files for name in self.arrays(file))
        return [f"{file}:{name}" for file, name in names if name == pattern or fnmatch.fnmatchcase(name, pattern)]

    def _choose_variable(self, name: str, key: str) -> tuple[str, str]:
        """The variable named, or else the only one of the file that suits the key."""
        if parts := _VARIABLE.fullmatch(name):
            return parts[1], parts[2]
        return name, guess_variable(self.arrays(name), key, self.title(name))

    def _headerless(self, name: str, key: str) -> xr.Variable | None:
        """A GAMMA raster. Those of kz and the like have no .par file of their own, but the size of the images."""
        path = self.folder / name
        if own := parameter_file(path):
            self.parameters[name] = Parameters(own)
            return self.parameters[name].image(path)
        shared = next(iter(self.parameters.values()), None)
        if shared is None and (beside := sorted(path.parent.glob("*slc.par"))):
            shared = Parameters(beside[0])
        if shared and key == "slc":
            return shared.image(path)
        kind = shared and {4: "FLOAT", 8: "DOUBLE"}.get(path.stat().st_size / math.prod(shared.sizes.values()))  # type: ignore[call-overload]
        return shared.image(path, kind) if shared and kind else None


def has_header(path: Path) -> bool:
    headers = (f"{path}.hdr", os.path.splitext(path)[0] + ".hdr", *([f"{path}.xml"] * (".slc" in path.name[-9:])))
    return path.name.lower().endswith(SUFFIXES) or any(map(os.path.exists, headers))


def is_container(name: str) -> bool:
    return name.lower().endswith(CONTAINERS)
