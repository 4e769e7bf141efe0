"""UAVSAR stacks: one flat folder of .ann, .slc, .kz and .llh files, in one or more segments."""

import math
import re
from contextlib import suppress
from datetime import datetime
from functools import partial
from itertools import count, takewhile
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._config.input import InputSettings
from tomomet._config.text import read_text
from tomomet._errors import InputError, TomometError
from tomomet._findings import Code, Finding, add_notes
from tomomet._geo.interpolation import Nodes, interpolated
from tomomet._lazy import combined, joined, zeros_like
from tomomet._maps import PIXELS
from tomomet._readers.files.arrays import raw
from tomomet._readers.files.dates import find_dates
from tomomet._readers.files.folders import find_files
from tomomet._readers.no_data import blank_dem_voids
from tomomet._readers.source import update_source
from tomomet._readers.stack.choices import choose_polarizations, choose_stack, natural_key
from tomomet._readers.stack.sampling import is_zero
from tomomet._readers.stack.stated import HOW_TO_STATE, is_stated


class Annotation:
    """The ``key (unit) = value ; comment`` lines of an annotation file."""

    def __init__(self, path: Path) -> None:
        self.path, self.values = path, {}
        # Only comments and descriptions can hold other than ASCII.
        for line in read_text(path, limit=2_000_000, errors="replace").split("\n"):
            key, equals, value = line.partition(";")[0].partition("=")
            if equals:
                self.values[self._plain(re.sub(r"\([^()]*\)\s*$", "", key))] = value.strip()

    @staticmethod
    def _plain(key: str) -> str:
        return " ".join(key.lower().split())

    def text(self, *keys: str) -> str | None:
        return next((self.values[plain] for plain in map(self._plain, keys) if plain in self.values), None)

    def number(self, *keys: str, default: float | None = None) -> float:
        text = self.text(*keys)
        if text is None and default is not None:
            return default
        try:
            if 0 < (value := float(text or "")) < math.inf:
                return value
        except ValueError:
            pass
        found = "is missing" if text is None else f"is {text!r}, not a positive number"
        raise TomometError(f"{self.path}: {keys[0]!r} {found}. Download the file again.")

    def sizes(self, *names: str) -> dict[str, int]:
        rows = self.number(*(key for name in names for key in (f"{name} Rows", f"{name}_mag.set_rows")))
        columns = self.number(*(key for name in names for key in (f"{name} Columns", f"{name}_mag.set_cols")))
        return {"azimuth": int(rows), "range": int(columns)}


REACH = 4
"""Cells on either side over which the slope is measured: about 40 m in all, as the DEM has a value every 30 m."""


def angles(annotation: Annotation, height: xr.Variable | None, look: xr.Variable | None) -> dict[str, xr.Variable]:
    """What the DEM's `height` and the `look` vectors (east, north, up) give, as far as they are there.

    That is the incidence and the range slope in degrees, and the cosine of the terrain's steepest slope.
    """
    if look is not None:
        across = combined(np.hypot, PIXELS, np.float64, look[..., 0], look[..., 1])
        down = combined(np.abs, PIXELS, np.float64, look[..., 2])
    elif height is not None and (ranges := _slant_ranges(annotation, height.sizes["range"])) is not None:
        down = combined(partial(np.subtract, annotation.number("Average Altitude")), PIXELS, np.float64, height)
        across = combined(_other_side, PIXELS, np.float64, down, xr.Variable("range", ranges))
    else:
        return {}
    found = {"incidence": combined(_angle, PIXELS, np.float32, across, down)}
    if height is not None:
        steps = [_step(table, axis) for axis in ("range", "azimuth") for table in (height, across)]
        found["slope"] = combined(_angle, PIXELS, np.float32, *steps[:2])
        looks = annotation.number("Number of Azimuth Looks in 2x8 SLC", default=8)
        cell = looks * annotation.number("1x1 SLC Azimuth Pixel Spacing", default=0.6)
        far, near = _neighbours(height.sizes["azimuth"])
        along = xr.Variable("azimuth", cell * np.maximum(far - near, 1))
        found["cosine"] = combined(_cosine_of_slope, PIXELS, np.float32, *steps, along)
    return found


def _slant_ranges(annotation: Annotation, cells: int) -> NDArray[np.float64] | None:
    keys = ("Average Altitude", "Image Starting Slant Range", "1x1 SLC Range Pixel Spacing")
    altitude, kilometres, spacing = (annotation.number(key, default=0) for key in keys)
    looks = annotation.number("Number of Range Looks in 2x8 SLC", default=2)
    ranges = 1000 * kilometres + spacing * (looks * np.arange(cells) + (looks - 1) / 2)
    return ranges if altitude and kilometres and spacing else None


def _neighbours(cells: int) -> list[NDArray[np.intp]]:
    return [np.clip(np.arange(cells) + shift, 0, cells - 1) for shift in (REACH, -REACH)]


def _step(table: xr.Variable, axis: str) -> xr.Variable:
    far, near = (table.isel({axis: cells}) for cells in _neighbours(table.sizes[axis]))
    return combined(np.subtract, PIXELS, np.float64, far, near)


def _cosine_of_slope(
    rise: NDArray[Any], run: NDArray[Any], rise_along: NDArray[Any], drift: NDArray[Any], along: NDArray[Any]
) -> NDArray[Any]:
    """A line of one slant range drifts across the track as the ground rises, so part of its rise is the range slope."""
    with np.errstate(invalid="ignore", divide="ignore"):
        range_gradient = rise / run
        azimuth_gradient = (rise_along - drift * range_gradient) / along
        return 1 / np.sqrt(1 + range_gradient**2 + azimuth_gradient**2)


def _other_side(side: NDArray[Any], hypotenuse: NDArray[Any]) -> NDArray[Any]:
    with np.errstate(invalid="ignore"):
        return np.sqrt(hypotenuse**2 - side**2)


def _angle(opposite: NDArray[Any], adjacent: NDArray[Any]) -> NDArray[Any]:
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.degrees(np.arctan(opposite / adjacent))


ANNOTATION = re.compile(
    r"(?P<track>(?P<line>[^_]+_[^_]+)_.+)_(?P<band>[A-Z]\d{3})(?P<polarization>[HV]{2})_(?P<stack>\d+_[A-Z]+)\.ann"
)
REFERENCE = "z = 0 is the processing DEM, which in forest usually lies inside the canopy."
ALONG_NORMAL = " The terrain's slope is not known, so heights run along its normal, not vertically."

Track = dict[str, Path]
"""A track's annotation files by polarisation."""


def detect(path: Path) -> bool:
    return any(file.suffix == ".ann" for file in find_files(path, 1))


def read(settings: InputSettings) -> xr.Dataset:
    tracks = dict(choose_stack(_find_stacks(Path(settings.path)), settings))
    offered = sorted({name for track in tracks.values() for name in track})
    chosen = choose_polarizations(offered, settings)
    for name, track in tracks.items():
        if missing := [polarization for polarization in chosen if polarization not in track]:
            raise TomometError(f"{settings.path}: {name} has no {missing[0]} .ann file. Download it, with its .slc.")
    annotation = Annotation(next(iter(tracks.values()))[chosen[0]])
    segments = _Segments(annotation)
    channels = [joined("track", [segments.slc(track[name]) for track in tracks.values()]) for name in chosen]
    variables = {"slc": joined("polarization", channels), **segments.geometry()}
    cosine, reference = variables.pop("cosine", None), REFERENCE
    if not is_stated(settings):
        kz = variables["kz"] = segments.kz(list(tracks))
        # The .kz files measure along the terrain's normal. A user who denies that gets the whole correction later.
        if settings.kz_follows_slope is not False:
            if cosine is None:
                reference += ALONG_NORMAL
            else:
                variables["kz"] = combined(np.multiply, kz.dims, kz.dtype, kz, cosine)
    listed = takewhile(bool, (annotation.text(f"stackline{number}") for number in count(1)))
    notes = segments.notes
    if absent := [str(line) for line in listed if not any(str(line).startswith(name) for name in tracks)]:
        text = f"The annotation lists tracks that are not in the folder: {', '.join(absent)}."
        notes.append(Finding(Code.MISSING_TRACKS, text))
    attrs: dict[str, Any] = {
        "height_reference": reference,
        "vertical_datum": _datum(annotation) if "surface" in variables else None,
        "azimuth_spacing": annotation.number("1x1 SLC Azimuth Pixel Spacing", default=0) or None,
        "range_bandwidth": 1e6 * annotation.number("Bandwidth", default=0) or None,
        "kz_follows_slope": int("kz" in variables),
    }
    stack = xr.Dataset(variables, {"polarization": chosen, "track": list(tracks)}, attrs)
    add_notes(stack.attrs, notes)
    if all(times := [_time(name, track[chosen[0]]) for name, track in tracks.items()]):
        stack.coords["time"] = ("track", np.array(times, "M8[ns]"))
    update_source(stack, files=tuple(sorted(map(str, segments.used))), polarizations=tuple(offered))
    return stack


def _datum(annotation: Annotation) -> str:
    name = annotation.text("DEM Datum") or "WGS-84"
    return "WGS 84 ellipsoid" if re.fullmatch(r"WGS\W?84", name, re.IGNORECASE) else name


def _time(track: str, annotation: Path) -> datetime | None:
    for date in find_dates([Annotation(annotation).text("Start Time of Acquisition") or ""])[0]:
        return date
    with suppress(ValueError):
        return datetime.strptime(track.rpartition("_")[2], "%y%m%d")
    return None


def _find_stacks(path: Path) -> dict[str, list[tuple[str, Track]]]:
    stacks: dict[str, dict[str, Track]] = {}
    for file in sorted(find_files(path if path.is_dir() else path.parent, 1), key=natural_key):
        if match := ANNOTATION.fullmatch(file.name):
            stack = stacks.setdefault(f"{match['line']}_{match['band']}_{match['stack']}", {})
            stack.setdefault(match["track"], {})[match["polarization"]] = file
    if not stacks:
        raise TomometError(
            f"{path}: has no annotation of a UAVSAR SLC stack, named like site_line_flight_take_date_L090HV_01_BC.ann. "
            "Download the stack product: PolSAR and InSAR pair products cannot be used."
        )
    return {name: list(tracks.items()) for name, tracks in stacks.items()}


class _Segments:
    """The pieces that follow each other in azimuth, and the files that hold them."""

    def __init__(self, annotation: Annotation) -> None:
        self.annotation, self.folder = annotation, annotation.path.parent
        self.names = sorted(file.name for file in self.folder.iterdir())
        self.used, self.notes = {annotation.path}, list[Finding]()
        self.total = int(annotation.number("Number of Segments", default=1))
        # Segments are large, and users often fetch only the ones over their site.
        stack = annotation.path.stem.split("_")[:2]
        found = (re.search(r"_s(\d+)_1x1\.slc$", name) for name in self.names if name.split("_")[:2] == stack)
        present = [int(match[1]) for match in found if match] or [1]
        self.numbers = range(min(present), max(present) + 1)
        if len(self.numbers) < self.total:
            text = f"Only segments {self.numbers[0]} to {self.numbers[-1]} of {self.total} are in the folder."
            self.notes.append(Finding(Code.MISSING_SEGMENTS, text))
        self.shapes = {number: annotation.sizes(f"slc_{number}_1x1") for number in self.numbers}
        if len({shape["range"] for shape in self.shapes.values()}) > 1:
            raise TomometError(f"{annotation.path}: its segments differ in width. Keep one segment in the folder.")

    def slc(self, annotation: Path) -> xr.Variable:
        paths = {number: annotation.with_name(f"{annotation.stem}_s{number}_1x1.slc") for number in self.numbers}
        return joined("azimuth", [self._raw(path, self.shapes[number], "<c8") for number, path in paths.items()])

    def kz(self, tracks: list[str]) -> xr.Variable:
        paths = {track: [self._find(track, number, ".kz") for number in self.numbers] for track in tracks}
        lacking = [track for track in tracks if not any(paths[track])]
        if len(lacking) > 1:
            raise InputError(
                f"{self.folder}: has no .kz files for {', '.join(lacking)}. "
                f"Download them, or give input.kz: {HOW_TO_STATE}."
            )
        found = {}
        for track in (track for track in tracks if track not in lacking):
            parts = []
            for number, path in zip(self.numbers, paths[track], strict=True):
                sizes = self.annotation.sizes(f"lkv_{number}_2x8", f"llh_{number}_2x8")
                parts.append(
                    self._fine(self._raw(path or self.folder / f"{track}*_s{number}*.kz", sizes, "<f4"), number)
                )
            found[track] = joined("azimuth", parts)
        if lacking and (reference := next((track for track, kz in found.items() if is_zero(kz)), None)):
            raise TomometError(
                f"{self.folder}: has no .kz file for {lacking[0]}, which is not the reference track: the kz of "
                f"{reference} is 0. Download it, or move the rest of its track away."
            )
        if lacking:
            text = f"{lacking[0]} has no .kz file, so it is taken as the reference track, with kz = 0."
            self.notes.append(Finding(Code.REFERENCE_TRACK_ASSUMED, text))
        return joined("track", [found.get(track, zeros_like(next(iter(found.values())))) for track in tracks])

    def geometry(self) -> dict[str, xr.Variable]:
        """Positions, heights and angles, as far as the .llh and .lkv files of every segment are there."""
        layers: dict[str, list[xr.Variable]] = {}
        for number in self.numbers:
            position, look = self._vectors("llh", number), self._vectors("lkv", number)
            height = None if position is None else combined(blank_dem_voids, PIXELS, np.float32, position[..., 2])
            tables = angles(self.annotation, height, look)
            if position is not None:
                for field, name in enumerate(("latitude", "longitude")):
                    tables[name] = combined(np.asarray, PIXELS, np.float64, position[..., field])
            tables |= {} if height is None else {"surface": height}
            for name, table in tables.items():
                layers.setdefault(name, []).append(self._fine(table, number, longitude=name == "longitude"))
        found = {name: joined("azimuth", parts) for name, parts in layers.items() if len(parts) == len(self.numbers)}
        for name, layer in found.items():
            layer.attrs["units"] = {"surface": "m", "cosine": "1"}.get(name, "degrees")
        return found

    def _vectors(self, kind: str, number: int) -> xr.Variable | None:
        line = "_".join(self.annotation.path.name.split("_")[:2])
        named = self.annotation.text(f"{kind}_{number}_2x8")
        path = self.folder / named if named in self.names else self._find(line, number, f"_2x8.{kind}")
        if path is None:
            return None
        sizes = self.annotation.sizes(f"{kind}_{number}_2x8", f"llh_{number}_2x8", f"lkv_{number}_2x8")
        return self._raw(path, {**sizes, "field": 3}, "<f4")

    def _find(self, start: str, number: int, end: str) -> Path | None:
        names = [name for name in self.names if re.match(rf"{re.escape(start)}[_.]", name) and name.endswith(end)]
        if self.total > 1 or len(names) > 1:
            names = [name for name in names if re.search(rf"[_.]s{number}[_.]", name)]
        # A track can be part of several stacks, whose number follows the band in its file names.
        stack = "_".join(self.annotation.path.stem.split("_")[-2:])
        names = [name for name in names if stack in name] or names
        return self.folder / names[0] if names else None

    def _raw(self, path: Path, sizes: dict[str, int], dtype: str) -> xr.Variable:
        if not path.is_file():
            raise TomometError(f"{path}: is missing. Download it, or move the rest of its track away.")
        variable = raw(path, sizes, dtype, basis=self.annotation.path.name)
        if path.stat().st_size > variable.nbytes:
            raise TomometError(
                f"{path}: is larger than the {sizes['azimuth']} x {sizes['range']} samples of "
                f"{self.annotation.path.name}. Keep only the files of one stack together."
            )
        self.used.add(path)
        return variable

    def _fine(self, table: xr.Variable, number: int, *, longitude: bool = False) -> xr.Variable:
        """A 2x8 table on its segment's SLC grid. Each of its values belongs to the middle of its cell."""
        down = self.annotation.number("Number of Azimuth Looks in 2x8 SLC", default=8)
        across = self.annotation.number("Number of Range Looks in 2x8 SLC", default=2)
        grid = Nodes((down - 1) / 2, down, table.shape[0]), Nodes((across - 1) / 2, across, table.shape[1])
        shape = self.shapes[number]
        return interpolated(table, grid, (shape["azimuth"], shape["range"]), longitude=longitude)
