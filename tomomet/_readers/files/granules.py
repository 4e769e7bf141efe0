"""Lidar shots in HDF5 and netCDF files: granules of GEDI and ICESat-2 ATL08, whole or subsetted, and plain lists."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import h5py
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._errors import TomometError
from tomomet._readers.files.netcdf_grids import find_axes, open_netcdf
from tomomet._readers.files.sources import TOO_MANY, Source
from tomomet._readers.files.tables import Table, as_numbers, as_text

BEAM = re.compile(r"BEAM[01]{4}|gt[123][lr]")
GROUPS = ("", "geolocation/", "canopy/", "terrain/", "land_cover_data/")
"""Where in a beam the columns are looked for. The first of a name is taken."""
PLACES = (("lon_lowestmode", "lat_lowestmode"), ("longitude", "latitude"), ("longitude_bin0", "latitude_bin0"))
KEPT = ("beam", "shot_number", "segment_id_beg", "delta_time", "sensitivity", "solar_elevation", "night_flag")
CENTIMETRES = re.compile(r"rh100|geolocation/rh_a\d+")
"""L2B's top height and L2A's other algorithms. L2A's own ``rh`` is in metres."""
MOST_SHOTS = 5_000_000
"""In one granule. A quarter orbit of GEDI has up to 3 million."""
SUBSEGMENTS = 5


def is_granule(source: Source) -> bool:
    if not h5py.is_hdf5(source.path):
        return False
    with _opened(source) as file:
        return any(map(BEAM.fullmatch, file))


class Granule(Table):
    """The shots of all beams near a scene. ATL08 has a record for each 100 m, or with `fine` for each 20 m."""

    kept = KEPT

    def __init__(self, source: Source, near: Sequence[float] | None, fine: bool) -> None:
        self._source, self.title, self._near, self._fine = source, source.title, near, fine
        self._beams: dict[str, dict[str, tuple[str, int | None]]] = {}
        """For each beam and column, its dataset and its place along that one's second axis."""
        self._sizes: dict[str, int] = {}
        with _opened(source) as file:
            for beam in filter(BEAM.fullmatch, file):
                self._add_beam(file, beam)
        if not self._beams:
            raise TomometError(
                f"{self.title}: no beam has shots with lon_lowestmode and lat_lowestmode, or land_segments with "
                "longitude and latitude. Give a GEDI L2A, L2B or L4A or an ATL08 granule, with those kept in a subset."
            )
        if (shots := sum(self._sizes.values())) > MOST_SHOTS:
            raise TomometError(f"{self.title}: has {shots:,} shots, and the limit is {MOST_SHOTS:,}. {TOO_MANY}")
        self.columns = list(dict.fromkeys(["beam", *(name for beam in self._beams.values() for name in beam)]))

    def _add_beam(self, file: h5py.File, beam: str) -> None:
        root = f"{beam}/land_segments/" if beam.startswith("gt") else f"{beam}/"
        arrays = {
            root + group + name: item
            for group in GROUPS
            if isinstance(items := _own(file, root + group), h5py.Group)
            for name in items
            if isinstance(item := _own(items, name), h5py.Dataset) and item.dtype.kind in "biuf" and item.shape
        }
        paths = {path.rpartition("/")[2]: path for path in reversed(arrays)}
        place = next((pair for pair in PLACES if all(name in paths for name in pair)), None)
        if not place or not (shots := len(arrays[paths[place[0]]])):
            return
        columns: dict[str, tuple[str, int | None]] = {}
        for name, path in reversed(paths.items()):
            shape = arrays[path].shape
            if shape == (shots,) or (self._fine and name.endswith("_20m") and shape == (shots, SUBSEGMENTS)):
                columns[name] = path, None
            elif shape == (shots, 101) and name.startswith("rh"):
                columns |= {f"rh{share}{name[2:]}": (path, share) for share in range(101)}
        columns = {"longitude": columns.pop(place[0]), "latitude": columns.pop(place[1])} | columns
        self._beams[beam], self._sizes[beam] = columns, shots

    @cached_property
    def _rows(self) -> dict[str, slice]:
        """In each beam, the run of shots that passes the scene."""
        rows = {beam: slice(0, size) for beam, size in self._sizes.items()}
        if self._near and self._near[1] > 90:
            return dict.fromkeys(rows, slice(0, 0))
        if self._near:
            west, south, east, north = self._near
            width = (east - west) % 360 or 360
            with _opened(self._source) as file:
                for beam, columns in self._beams.items():
                    x, y = (file[columns[name][0]][:] for name in ("longitude", "latitude"))
                    with np.errstate(invalid="ignore"):
                        hits = np.flatnonzero((y >= south) & (y <= north) & ((x - west) % 360 <= width))
                    rows[beam] = slice(hits[0], hits[-1] + 1) if hits.size else slice(0, 0)
        return rows

    @property
    def records(self) -> int:  # type: ignore[override]
        return sum(rows.stop - rows.start for rows in self._rows.values()) * (SUBSEGMENTS if self._fine else 1)

    @property
    def skipped(self) -> int:  # type: ignore[override]
        return sum(self._sizes.values()) * (SUBSEGMENTS if self._fine else 1) - self.records

    def numbers(self, columns: Sequence[int]) -> list[NDArray[np.float64]]:
        beams = list(self._read(columns))
        return [np.concatenate([beam[number] for beam in beams]).astype(float) for number in range(len(columns))]

    def texts(self, columns: Sequence[int]) -> Iterator[Sequence[Sequence[str]]]:
        return ([as_text(cells) for cells in beam] for beam in self._read(columns, as_names=True))

    def _read(self, columns: Sequence[int], as_names: bool = False) -> Iterator[list[NDArray[Any]]]:
        with _opened(self._source) as file:
            for beam in self._beams:
                yield [self._column(file, beam, self.columns[number], as_names) for number in columns]

    def _column(self, file: h5py.File, beam: str, name: str, as_names: bool) -> NDArray[Any]:
        rows, (path, place) = self._rows[beam], self._beams[beam].get(name, (None, None))
        if path is None or (name == "beam" and as_names):
            values = np.full(rows.stop - rows.start, beam if name == "beam" and as_names else np.nan)
        else:
            values = file[path][rows] if place is None else file[path][rows, place]
            if not as_names:
                values = np.where(values == np.ravel(file[path].attrs.get("_FillValue", -9999))[0], np.nan, values)
            if CENTIMETRES.fullmatch(path.partition("/")[2]):
                values = values / 100
        return values.ravel() if values.ndim > 1 else np.repeat(values, SUBSEGMENTS if self._fine else 1)


class Shots(Table):
    """A netCDF file whose latitude and longitude lie along the same axes as its values."""

    def __init__(self, source: Source) -> None:
        self._source, self.title = source, source.title
        with open_netcdf(source) as file:
            place = file[find_axes(file)[0]]
            self._dims, self.records = place.dims, place.size
            self.columns = [str(name) for name, array in file.variables.items() if set(array.dims) == set(place.dims)]
            self.units = {name: str(file[name].attrs.get("units", "")) for name in self.columns}

    def numbers(self, columns: Sequence[int]) -> list[NDArray[np.float64]]:
        return [as_numbers(self.title, name, cells) for name, cells in self._read(columns)]

    def texts(self, columns: Sequence[int]) -> Iterator[Sequence[Sequence[str]]]:
        yield [as_text(cells) for _, cells in self._read(columns)]

    def _read(self, columns: Sequence[int]) -> list[tuple[str, NDArray[Any]]]:
        with open_netcdf(self._source) as file:
            arrays: list[xr.DataArray] = [file[self.columns[number]] for number in columns]
            return [(str(array.name), array.transpose(*self._dims).values.ravel()) for array in arrays]


def _own(group: h5py.Group, name: str) -> Any:
    """A member, unless it is absent or lies in another file."""
    for part in name.strip("/").split("/"):
        if not isinstance(group, h5py.Group) or not isinstance(group.get(part, getlink=True), h5py.HardLink):
            return None
        group = group[part]
    return None if isinstance(group, h5py.Dataset) and (group.is_virtual or group.external) else group


@contextmanager
def _opened(source: Source) -> Iterator[h5py.File]:
    try:
        with h5py.File(source.path) as file:
            yield file
    except (OSError, KeyError, RuntimeError) as error:
        raise TomometError(f"{source.title}: cannot be read ({error}). Download it again.") from error
