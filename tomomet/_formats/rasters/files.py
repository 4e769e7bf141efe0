"""Finding and opening the raster files that names and patterns stand for."""

import glob
import os
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from tomomet._errors import TomometError
from tomomet._files import gdal
from tomomet._files.folders import File
from tomomet._files.lazy import joined, renamed
from tomomet._files.rat import rat_image
from tomomet._formats.parts.images import check_same_size
from tomomet._maps import PIXELS
from tomomet._settings.input import InputSettings
from tomomet._stack.choices import listed, natural_key

SIDECARS = (".hdr", ".xml", ".ovr", ".msk", ".prj", ".rsc", ".tfw", ".sta", ".enp", ".aux")
PLACEHOLDER = "{polarization}"
CHANNELS = ("HH", "HV", "VH", "VV", "XX")


class RasterFiles:
    """The rasters in and below one folder."""

    def __init__(self, settings: InputSettings) -> None:
        self.path = Path(settings.path)
        self.folder = self.path if self.path.is_dir() else self.path.parent
        order = [axis for axis in settings.axes or PIXELS if axis != "track"]
        if sorted(order) != sorted(PIXELS):
            raise TomometError(f"{self.path}: for rasters, input.axes is [azimuth, range] or [range, azimuth].")
        self.transposed = order[0] == "range"
        self.opened: dict[str, xr.Variable] = {}
        self.used: set[str] = set()

    def expand(self, pattern: str, polarization: str) -> list[str]:
        """The rasters that fit a name or pattern, in natural order."""
        for spelling in (polarization, polarization.lower(), polarization.title()):
            name = os.path.expanduser(pattern.replace(PLACEHOLDER, spelling))
            if (self.folder / name).is_file():
                return [str(self.folder / name)]
            if found := without_sidecars(
                [str(self.folder / hit) for hit in glob.glob(name, root_dir=self.folder, recursive=True)]
            ):
                return found
        return []

    def images(self, patterns: Any, key: str, polarization: str) -> dict[str, xr.Variable]:
        """The (track, azimuth, range) rasters that the key names, by path. Each band is a track."""
        images: dict[str, xr.Variable] = {}
        for pattern in listed(patterns):
            if not (paths := self.expand(pattern, polarization)):
                raise TomometError(
                    f"{self.folder / pattern}: no raster fits this name in input.{key}. It counts from input.path."
                )
            for path in paths:
                if path in images:
                    raise TomometError(f"{path}: is named twice in input.{key}. Remove one.")
                if path not in self.opened:
                    self.opened[path] = self.open(path)
                images[path] = self.opened[path]
                self.used.update(images[path].attrs.get("files", [path]))
        check_same_size(self.opened)
        return images

    def layer(self, pattern: str, key: str, data: xr.Variable) -> xr.Variable:
        """The one (azimuth, range) raster that a key names."""
        layer = next(iter(self.images(pattern, key, "").values()))[0]
        check_same_size({"the stack": data, str(self.folder / pattern): layer})
        return layer

    def open(self, path: str) -> xr.Variable:
        dims = ("track", *(PIXELS[::-1] if self.transposed else PIXELS))
        if path.lower().endswith(".rat"):
            return joined("track", [renamed(rat_image(Path(path)), dims[1:])])
        return renamed(gdal.raster(File(path)), dims)

    def map_grid(self, images: dict[str, xr.Variable]) -> dict[str, Any]:
        (first_name, first), *_ = images.items()
        if "crs" not in first.attrs:
            return {}
        matrix = np.reshape(first.attrs["transform"], (2, 3))
        for name, image in self.opened.items():
            other = np.reshape(image.attrs.get("transform", matrix), (2, 3))
            corners = (other - matrix) @ [[0, first.shape[2]], [0, first.shape[1]], [1, 1]]
            if np.abs(corners).max() > 0.1 * np.abs(matrix[:, :2]).max():
                raise TomometError(f"{name}: lies on another map grid than {first_name}. Resample all to one grid.")
        return {
            "crs": first.attrs["crs"],
            "transform": (matrix[:, [1, 0, 2]] if self.transposed else matrix).ravel().tolist(),
        }


def without_sidecars(paths: list[str]) -> list[str]:
    """ISCE describes x.slc in x.slc.vrt, and ENVI in x.slc.hdr: each pair is one raster."""
    names = {path for path in paths if os.path.isfile(path) and not path.lower().endswith(SIDECARS)}
    return sorted(
        (name for name in names if f"{name}.vrt" not in names), key=lambda name: natural_key(name.removesuffix(".vrt"))
    )
