"""The headers that describe the rasters of two processors: SNAP's BEAM-DIMAP and GAMMA's ``.par`` files."""

import math
import re
from contextlib import suppress
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import xarray as xr

from tomomet._config.text import read_text
from tomomet._errors import TomometError
from tomomet._geo.interpolation import Nodes
from tomomet._lazy import combined
from tomomet._readers.assembly.complexes import rectangular
from tomomet._readers.files.arrays import raw


def data_folder(path: Path) -> Path | None:
    """The folder of bands that a file lies in, or that a .dim file describes."""
    if path.suffix.lower() == ".dim":
        return path.with_suffix(".data")
    folder = path.parent.parent if path.parent.name == "tie_point_grids" else path.parent
    return folder if folder.suffix == ".data" else None


class Header:
    """What a .dim file adds to its bands. They can be read without one."""

    def __init__(self, folder: Path) -> None:
        self.path, self.root = folder.with_suffix(".dim"), ElementTree.Element("none")
        if self.path.is_file():
            # Only names and numbers are used, so the declared encoding does not matter.
            text = re.sub(r"^\s*<\?xml.*?\?>", "", read_text(self.path, limit=500_000_000, errors="replace"), count=1)
            try:
                self.root = ElementTree.fromstring(text)
            except ElementTree.ParseError as error:
                raise TomometError(
                    f"{self.path}: is truncated or damaged ({error}). Write it again, or remove it."
                ) from error

    def missing_bands(self) -> list[str]:
        """The real and imaginary bands that are listed but not there."""
        names = (re.split(r"[/\\]", item.get("href", ""))[-1] for item in self.root.iterfind(".//{*}DATA_FILE_PATH"))
        bands = (self.path.with_suffix(".data") / name for name in names if name.startswith(("i_", "q_")))
        return [band.with_suffix(".img").name for band in bands if not band.with_suffix(".img").is_file()]

    def nodes(self, name: str, shape: tuple[int, ...]) -> dict[str, Nodes]:
        """Return where the entries of a tie-point grid lie. `shape` is the rows and columns of its raster."""
        for grid in self.root.iterfind(".//{*}Tie_Point_Grid_Info"):
            if grid.findtext("{*}TIE_POINT_GRID_NAME", "").strip() == name:
                try:
                    return {
                        "azimuth": _tie_point_nodes(grid, "Y", "NROWS", shape[0]),
                        "range": _tie_point_nodes(grid, "X", "NCOLS", shape[1]),
                    }
                except ValueError as error:
                    raise TomometError(f"{self.path}: its tie-point grid {name} is damaged ({error}).") from error
        raise TomometError(f"{self.path}: is missing, or does not say where the tie points of {name} lie. Restore it.")

    def geometry(self) -> dict[str, Any]:
        """The range bandwidth, which SNAP gives in MHz, and as 99999 if it is unknown."""
        path = ".//{*}MDElem[@name='Abstracted_Metadata']/{*}MDATTR[@name='range_bandwidth']"
        with suppress(ValueError):
            if 0.1 <= (megahertz := float(self.root.findtext(path, ""))) < 20_000:
                return {"range_bandwidth": megahertz * 1e6}
        return {}


def _tie_point_nodes(grid: ElementTree.Element, letter: str, count_tag: str, size: int) -> Nodes:
    """Return the nodes along an axis on which the raster has `size` entries. A garbled field raises ValueError."""
    offset = float(grid.findtext(f"{{*}}OFFSET_{letter}", ""))
    step = float(grid.findtext(f"{{*}}STEP_{letter}", ""))
    count = int(grid.findtext(f"{{*}}{count_tag}", ""))
    if not (math.isfinite(offset) and math.isfinite(step) and step != 0):
        raise ValueError(f"OFFSET_{letter} is {offset} and STEP_{letter} is {step}")
    if not 0 < count <= size:
        raise ValueError(f"{count_tag} is {count}, but its raster has {size}")
    return Nodes(offset - 0.5, step, count)  # To SNAP, the centre of the first sample is at 0.5.


TYPES = {"FCOMPLEX": ">c8", "SCOMPLEX": ">i2", "FLOAT": ">f4", "DOUBLE": ">f8", "SHORT": ">i2", "BYTE": "u1"}
SPHERE_ERROR = 2.0
"""In degrees. Ranges that miss the stated incidence by more do not belong to the image."""


def parameter_file(path: Path) -> Path | None:
    """x.rslc is described by x.rslc.par, or by x.rslc_par or x.par."""
    names = [f"{path.name}.par", f"{path.name}.PAR", f"{path.name}_par"]
    names += [f"{path.stem}.par", f"{path.stem}.slc.par"] if path.suffix.endswith("slc") else []
    return next((path.with_name(name) for name in names if path.with_name(name).is_file()), None)


class Parameters:
    """The ``key: value unit`` lines of a parameter file."""

    def __init__(self, path: Path) -> None:
        self.path = path
        lines = (line.partition(":") for line in read_text(path, limit=2_000_000, errors="replace").split("\n"))
        self.words = {key.strip().lower(): value.replace('"', " ").split() for key, _, value in lines}

    def number(self, key: str) -> float | None:
        """A positive number, or None."""
        try:
            value = float(self.words[key][0])
        except (KeyError, IndexError, ValueError):
            return None
        return value if 0 < value < math.inf else None

    @property
    def sizes(self) -> dict[str, int]:
        sizes = {"row": "azimuth_lines", "column": "range_samples"}
        for key in sizes.values():
            if not (self.number(key) or 0.5).is_integer():
                raise TomometError(f"{self.path}: has no whole number for {key}. Is it a GAMMA image parameter file?")
        return {dim: int(self.number(key) or 0) for dim, key in sizes.items()}

    @property
    def date(self) -> datetime | None:
        try:
            year, month, day = map(int, self.words["date"][:3])
            return datetime(year, month, day)
        except (KeyError, ValueError, OverflowError):
            return None

    def image(self, path: Path, kind: str | None = None) -> xr.Variable:
        """The file as (row, column), of the type that these parameters state, or else of the type `kind`."""
        kind, sizes = kind or "".join(self.words.get("image_format", [])[:1]).upper(), self.sizes
        if kind not in TYPES:
            raise TomometError(f"{self.path}: its image_format is {kind or 'missing'}. Give one of {', '.join(TYPES)}.")
        stored = raw(path, sizes | ({"part": 2} if kind == "SCOMPLEX" else {}), TYPES[kind], basis=self.path.name)
        if path.stat().st_size > stored.nbytes:
            raise TomometError(
                f"{path}: is larger than the {sizes['row']} x {sizes['column']} {kind} samples of {self.path.name}. "
                "Give it the .par file that was written with it."
            )
        build = partial(combined, rectangular, tuple(sizes), np.complex64)
        image = build(stored[..., 0], stored[..., 1]) if kind == "SCOMPLEX" else stored
        image.attrs = {"files": [str(path), str(self.path)]}
        return image

    def incidence(self, samples: int) -> xr.Variable | None:
        """In degrees: for each of the image's range samples if the orbit's height is given, or else at its centre."""
        centre = self.number("incidence_angle")
        keys = ("near_range_slc", "far_range_slc", "sar_to_earth_center", "earth_radius_below_sensor")
        near, far, orbit, earth = (self.number(key) or math.nan for key in keys)
        is_slant = "GROUND" not in "".join(self.words.get("image_geometry", ())).upper()
        # SNAP writes one range for both edges.
        if is_slant and samples == self.number("range_samples") and 0 < orbit - earth < near < far < orbit:
            ranges = np.r_[np.linspace(near, far, samples), (near + far) / 2]
            *angles, middle = np.degrees(np.arccos((orbit**2 - earth**2 - ranges**2) / (2 * earth * ranges)))
            # The stated angle is on the ellipsoid, so it mends what the sphere gets wrong.
            if abs(offset := (centre or middle) - middle) < SPHERE_ERROR and max(angles) < 90:
                return xr.Variable("range", np.add(angles, offset), {"units": "degrees"})
        return xr.Variable((), centre, {"units": "degrees"}) if centre else None

    def geometry(self) -> dict[str, Any]:
        """What the parameters say of the scene's centre, by the names of the stack layout."""
        incidence, slant = self.number("incidence_angle"), self.number("range_pixel_spacing")
        found = {
            "azimuth_spacing": self.number("azimuth_pixel_spacing"),
            "range_spacing": slant / math.sin(math.radians(incidence)) if slant and incidence else None,
            "range_bandwidth": self.number("chirp_bandwidth"),
        }
        return {key: value for key, value in found.items() if value}
