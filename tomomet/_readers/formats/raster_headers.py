"""The headers that describe the rasters of two processors: SNAP's BEAM-DIMAP and GAMMA's ``.par`` files."""

import math
import re
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._config.text import read_text
from tomomet._errors import TomometError
from tomomet._geo.interpolation import Nodes
from tomomet._lazy import lazy_elementwise
from tomomet._readers.assembly.complexes import join_real_and_imag
from tomomet._readers.files.arrays import raw

MAX_SNAP_HEADER_BYTES = 500_000_000
MAX_GAMMA_HEADER_BYTES = 2_000_000
GAMMA_DTYPES = {"FCOMPLEX": ">c8", "SCOMPLEX": ">i2", "FLOAT": ">f4", "DOUBLE": ">f8", "SHORT": ">i2", "BYTE": "u1"}
"""This gives the stored type for each ``image_format``. An SCOMPLEX sample is two such numbers."""
MAX_SPHERE_ERROR_DEGREES = 2.0
"""Ranges whose incidence on a sphere is further than this from the stated one do not belong to the image."""


def snap_data_folder(path: Path) -> Path | None:
    """Return the folder of SNAP's bands that a file lies in, or that a .dim file describes, if there is one."""
    if path.suffix.lower() == ".dim":
        return path.with_suffix(".data")
    folder = path.parent.parent if path.parent.name == "tie_point_grids" else path.parent
    return folder if folder.suffix == ".data" else None


class SnapHeader:
    """What a .dim file adds to the bands in a folder. They can be read without one, and then it adds nothing."""

    def __init__(self, folder: Path) -> None:
        self.path = folder.with_suffix(".dim")
        self.root = ElementTree.Element("none")
        if self.path.is_file():
            text = read_text(self.path, limit=MAX_SNAP_HEADER_BYTES, errors="replace")
            # Only names and numbers are used, so the declared encoding does not matter.
            text = re.sub(r"^\s*<\?xml.*?\?>", "", text, count=1)
            try:
                self.root = ElementTree.fromstring(text)
            except ElementTree.ParseError as error:
                raise TomometError(
                    f"{self.path}: is truncated or damaged ({error}). Write it again, or remove it."
                ) from error

    def missing_bands(self) -> list[str]:
        """Return the files of the real and imaginary bands that are listed but not there."""
        missing = []
        for item in self.root.iterfind(".//{*}DATA_FILE_PATH"):
            name = re.split(r"[/\\]", item.get("href", ""))[-1]
            if name.startswith(("i_", "q_")):
                band = (self.path.with_suffix(".data") / name).with_suffix(".img")
                if not band.is_file():
                    missing.append(band.name)
        return missing

    def tie_point_nodes(self, name: str, shape: tuple[int, ...]) -> dict[str, Nodes]:
        """Return where the entries of a tie-point grid lie. `shape` is the rows and columns of its raster."""
        for grid in self.root.iterfind(".//{*}Tie_Point_Grid_Info"):
            if grid.findtext("{*}TIE_POINT_GRID_NAME", "").strip() == name:
                try:
                    return {
                        "azimuth": _nodes_along(grid, "Y", "NROWS", shape[0]),
                        "range": _nodes_along(grid, "X", "NCOLS", shape[1]),
                    }
                except ValueError as error:
                    raise TomometError(f"{self.path}: its tie-point grid {name} is damaged ({error}).") from error
        raise TomometError(f"{self.path}: is missing, or does not say where the tie points of {name} lie. Restore it.")

    def stack_attributes(self) -> dict[str, float]:
        """Return the range bandwidth in Hz, if it is known. SNAP gives it in MHz, and as 99999 if it is not."""
        text = self.root.findtext(".//{*}MDElem[@name='Abstracted_Metadata']/{*}MDATTR[@name='range_bandwidth']", "")
        with suppress(ValueError):
            megahertz = float(text)
            if 0.1 <= megahertz < 20_000:
                return {"range_bandwidth": megahertz * 1e6}
        return {}


def _nodes_along(grid: ElementTree.Element, letter: str, count_tag: str, size: int) -> Nodes:
    """Return the nodes along an axis on which the raster has `size` entries. A garbled field raises ValueError."""
    offset = float(grid.findtext(f"{{*}}OFFSET_{letter}", ""))
    step = float(grid.findtext(f"{{*}}STEP_{letter}", ""))
    count = int(grid.findtext(f"{{*}}{count_tag}", ""))
    if not (math.isfinite(offset) and math.isfinite(step) and step != 0):
        raise ValueError(f"OFFSET_{letter} is {offset} and STEP_{letter} is {step}")
    if not 0 < count <= size:
        raise ValueError(f"{count_tag} is {count}, but its raster has {size}")
    return Nodes(offset - 0.5, step, count)  # To SNAP, the centre of the first sample is at 0.5.


def find_gamma_parameter_file(path: Path) -> Path | None:
    """Return the file that describes a GAMMA raster, if any: x.rslc has x.rslc.par, or x.rslc_par or x.par."""
    names = [f"{path.name}.par", f"{path.name}.PAR", f"{path.name}_par"]
    if path.suffix.endswith("slc"):
        names += [f"{path.stem}.par", f"{path.stem}.slc.par"]
    return next((path.with_name(name) for name in names if path.with_name(name).is_file()), None)


class GammaParameters:
    """The ``key: value unit`` lines of a GAMMA parameter file."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.words_by_key = {}
        for line in read_text(path, limit=MAX_GAMMA_HEADER_BYTES, errors="replace").split("\n"):
            key, _, value = line.partition(":")
            self.words_by_key[key.strip().lower()] = value.replace('"', " ").split()

    def number(self, key: str) -> float | None:
        """Return the key's value if it is a positive number, or else None."""
        try:
            value = float(self.words_by_key[key][0])
        except (KeyError, IndexError, ValueError):
            return None
        return value if 0 < value < math.inf else None

    @property
    def sizes(self) -> dict[str, int]:
        """Return the image's length along ``row`` and ``column``."""
        return {"row": self._whole_number("azimuth_lines"), "column": self._whole_number("range_samples")}

    @property
    def date(self) -> datetime | None:
        """Return the day of the acquisition, or None if it is missing or garbled."""
        try:
            year, month, day = map(int, self.words_by_key["date"][:3])
            return datetime(year, month, day)
        except (KeyError, ValueError, OverflowError):
            return None

    def open_raster(self, path: Path, image_format: str | None = None) -> xr.Variable:
        """Return a file of this size as (row, column), in the given ``image_format`` or else the stated one."""
        sizes = self.sizes
        image_format = image_format or "".join(self.words_by_key.get("image_format", [])[:1]).upper()
        if image_format not in GAMMA_DTYPES:
            raise TomometError(
                f"{self.path}: its image_format is {image_format or 'missing'}. Give one of {', '.join(GAMMA_DTYPES)}."
            )
        has_two_parts = image_format == "SCOMPLEX"
        stored_sizes = {**sizes, "part": 2} if has_two_parts else sizes
        raster = raw(path, stored_sizes, GAMMA_DTYPES[image_format], basis=self.path.name)
        if path.stat().st_size > raster.nbytes:
            raise TomometError(
                f"{path}: is larger than the {sizes['row']} x {sizes['column']} {image_format} samples of "
                f"{self.path.name}. Give it the .par file that was written with it."
            )
        if has_two_parts:
            raster = lazy_elementwise(join_real_and_imag, tuple(sizes), np.complex64, raster[..., 0], raster[..., 1])
        raster.attrs = {"files": [str(path), str(self.path)]}
        return raster

    def incidence(self, range_samples: int) -> xr.Variable | None:
        """Return the incidence in degrees: along range if the orbit's height is given, or else at the centre."""
        angles = self._incidence_across_swath(range_samples)
        if angles is not None:
            return xr.Variable("range", angles, {"units": "degrees"})
        at_centre = self.number("incidence_angle")
        return xr.Variable((), at_centre, {"units": "degrees"}) if at_centre else None

    def stack_attributes(self) -> dict[str, float]:
        """Return the ground spacings at the scene's centre, in m, and the bandwidth in Hz, as far as they are given."""
        incidence = self.number("incidence_angle")
        slant_spacing = self.number("range_pixel_spacing")
        attrs = {
            "azimuth_spacing": self.number("azimuth_pixel_spacing"),
            "range_spacing": slant_spacing / math.sin(math.radians(incidence)) if slant_spacing and incidence else None,
            "range_bandwidth": self.number("chirp_bandwidth"),
        }
        return {key: value for key, value in attrs.items() if value}

    def _whole_number(self, key: str) -> int:
        value = self.number(key)
        if value is None or not value.is_integer():
            raise TomometError(f"{self.path}: has no whole number for {key}. Is it a GAMMA image parameter file?")
        return int(value)

    def _incidence_across_swath(self, range_samples: int) -> NDArray[np.float64] | None:
        """Return the incidence (range) in degrees on a spherical Earth, or None if the geometry does not fit."""
        is_ground_range = "GROUND" in "".join(self.words_by_key.get("image_geometry", ())).upper()
        if is_ground_range or range_samples != self.number("range_samples"):
            return None
        near_range = self.number("near_range_slc") or math.nan
        far_range = self.number("far_range_slc") or math.nan
        orbit_radius = self.number("sar_to_earth_center") or math.nan
        earth_radius = self.number("earth_radius_below_sensor") or math.nan
        # SNAP writes one range for both edges.
        if not 0 < orbit_radius - earth_radius < near_range < far_range < orbit_radius:
            return None
        # The last range is that of the centre.
        ranges = np.append(np.linspace(near_range, far_range, range_samples), (near_range + far_range) / 2)
        cosines = (orbit_radius**2 - earth_radius**2 - ranges**2) / (2 * earth_radius * ranges)
        *angles, at_centre = np.degrees(np.arccos(cosines))
        # The stated angle is on the ellipsoid, so it corrects what the sphere gets wrong.
        offset = (self.number("incidence_angle") or at_centre) - at_centre
        if abs(offset) < MAX_SPHERE_ERROR_DEGREES and max(angles) < 90:
            return np.add(angles, offset)
        return None
