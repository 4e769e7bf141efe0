"""What the user asked the maps to be compared with, and which columns or bands hold the place and the value."""

import glob
import hashlib
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import xxhash

from tomomet._config.campaign import OutputSettings
from tomomet._config.loading import did_you_mean
from tomomet._errors import TomometError
from tomomet._readers.files.sources import files_on_disk, split_options
from tomomet._units import metres_in

READ_WHOLE = 2 * 10**9
"""Of all its files together. The rest are known by their sizes and their ends."""
NAME_PLACE = "Name the two columns in output.reference_place or --reference-place."


class Reference(NamedTuple):
    """All but the path have defaults."""

    path: str
    column: str | None = None
    map: str | None = None
    place: tuple[str, str] | None = None
    """The columns of x and y."""
    crs: str | None = None
    """For a file that has none."""

    @classmethod
    def of(cls, output: OutputSettings) -> "Reference | None":
        keys = output.reference_column, output.reference_map, output.reference_place, output.reference_crs
        return cls(output.reference, *keys) if output.reference else None

    @property
    def files(self) -> list[str]:
        """Those on disk that it is read from. A shapefile keeps its values and its CRS in files of their own."""
        found = files_on_disk(self.path)
        if len(found) == 1 and found[0].lower().endswith(".shp"):
            found += [
                side for end in ("[dD][bB][fF]", "[pP][rR][jJ]") for side in glob.glob(glob.escape(found[0][:-3]) + end)
            ]
        return [file for file in found if len(found) == 1 or not file.endswith(("_pairs.csv", ".html"))]

    def digest(self) -> list[Any]:
        """Changes with whatever the comparison depends on, but not when the files are moved."""
        files = [Path(file) for file in self.files]
        whole = sum(map(os.path.getsize, files)) <= READ_WHOLE
        choices = [self.place, self.crs, split_options(self.path)[1]]
        contents = [_digest(file, whole) for file in files] or [self.path]
        return [contents, self.column, self.map, *(choices if any(choices) else ())]


def is_in_metres(name: str) -> bool:
    return "height" in name or name in ("ground_elevation", "surface")


def is_of_canopy(name: str) -> bool:
    return name in ("canopy_height", "canopy_mean_height", "mean_height")


def describe_values(unit: str, codes: set[float]) -> str:
    converted = f"Its values are in {unit}, and are converted to metres." * (metres_in(unit) not in (None, 1))
    listed = ", ".join(f"{code:g}" for code in sorted(codes)[:8])
    return f"{converted} {f'These values are taken to mean no data: {listed}.' if codes else ''}".strip()


def _digest(path: Path, whole: bool) -> str:
    """Users edit tables in the middle."""
    with path.open("rb") as file:
        if whole:
            return hashlib.file_digest(file, xxhash.xxh3_64).hexdigest()  # type: ignore[arg-type]
        head, size = file.read(2**18), file.seek(0, os.SEEK_END)
        file.seek(max(0, size - 2**18))
        return f"{size}-{xxhash.xxh3_64_hexdigest(head + file.read())}"


# Each list is in order of preference. "lowestmode" and "bin0" are GEDI's, "20m" and "h_" ATL08's, "g" and "zg" LVIS's.
LONGITUDE = ("lon_lowestmode", "longitude", "lon", "long", "lng", "longitude_bin0", "decimal_longitude", "glon")
LATITUDE = ("lat_lowestmode", "latitude", "lat", "latitude_bin0", "decimal_latitude", "glat")
X, Y = ("x", "point_x", "easting", "utm_x", "x_utm"), ("y", "point_y", "northing", "utm_y", "y_utm")
FINE = ("longitude_20m",), ("latitude_20m",)
SHAPE = ("geometry", "wkt", "geom", ".geo")
CANOPY_HEIGHT = ("rh98", "canopy_height", "height", "h_canopy", "h_canopy_20m")
ELEVATION = ("elev_lowestmode", "h_te_best_fit", "h_te_best_fit_20m", "zg", "ground_elevation", "elevation")
BIOMASS = "agbd"
QUALITY = (
    ("l4a_quality_flag_rel3", "l4_quality_flag", "l4a_quality_flag_rel2", "l4a_quality_flag"),
    ("l2b_quality_flag_rel3", "l2b_quality_flag", "l2b_quality_flag_rel2"),
    ("l2a_quality_flag_rel3", "quality_flag", "l2a_quality_flag", "l2_quality_flag", "l2a_quality_flag_rel2"),
)
"""GEDI's flags, which are 1 for a good shot. Of each product, the newest that a file has is used."""
DEGRADED = ("degrade_flag",)
MOST_COPIED = 20
SHAPEFILE_NAME = 10
"""The letters that a shapefile keeps of a column's name."""

_PRODUCT = re.compile(r"_(l2a|l2b|l4a|l4c)$")
"""Tools that join GEDI's products add this to every name."""
_LAST_WORD = re.compile(r"(?:[(\[]([^\d)\]]*)[)\]]|[\W_]([a-z]+))\s*$")


def find(columns: Sequence[str], names: Sequence[str], source: str = "") -> int | None:
    """The column with the first of `names` that any has, whatever its case, punctuation and unit."""
    keys = [_key(column) for column in columns]
    for name in names:
        found = [number for number, key in enumerate(keys) if key and key == _key(name)]
        # Of the same thing in metres and in feet, or from several of GEDI's products, one is as good as the other.
        found = [number for number in found if metres_in(unit_of(columns[number])) in (None, 1)] or found
        if len(found) > 1 and source and not all(_PRODUCT.search(columns[number].lower()) for number in found):
            both = " and ".join(repr(columns[number]) for number in found[:2])
            raise TomometError(f"{source}: its columns {both} could both be {name}. Rename or remove one.")
        if found:
            return found[0]
    return None


def named(columns: Sequence[str], asked: str, source: str, noun: str = "column") -> int:
    found = columns.index(asked) if columns.count(asked) == 1 else find(columns, [asked], source)
    if found is None:
        raise TomometError(f"{source}: has no {noun} {asked!r}.{did_you_mean(asked, columns)} {_listed(columns, noun)}")
    return found


def unit_of(column: str) -> str:
    """The unit of length at the end of a name, as in ``Height (ft)`` or ``rh98_cm``."""
    word = _LAST_WORD.search(column.casefold())
    return unit if word and metres_in(unit := word[1] or word[2]) else ""


def place_columns(
    columns: Sequence[str],
    asked: Sequence[str] | None,
    source: str = "",
    *,
    projected: bool = False,
    fine: bool = False,
) -> list[int]:
    """Those of x and y, or the one of shapes, or none. `projected` and `fine` say which kind is likelier."""
    if asked:
        if source:
            return [named(columns, name, source) for name in asked]
        kinds = [((asked[0],), (asked[1],))]
    else:
        kinds = [FINE] * fine + [(X, Y)] * projected + [(LONGITUDE + X[:2], LATITUDE + Y[:2]), FINE, (X, Y)]  # type: ignore[assignment,list-item]
    for kind in kinds:
        if None not in (pair := [find(columns, names, source) for names in kind]):
            return pair  # type: ignore[return-value]
    shape = find(columns, SHAPE, source) if len(columns) > 1 and not asked else None
    return [] if shape is None else [shape]


def usual_names(name: str) -> tuple[str, ...]:
    """What references call the quantity in the map `name`."""
    if name in ("ground_elevation", "surface"):
        return (name, *ELEVATION)
    return (name, *(CANOPY_HEIGHT if name in ("canopy_height", "mean_height") else ()))


def value_column(columns: Sequence[str], asked: str | None, name: str, taken: set[int], source: str) -> int:
    """The column that the user named, or else the plain choice for the map `name`."""
    if asked:
        return named(columns, asked, source)
    offered = [column for number, column in enumerate(columns) if column and number not in taken]
    found = find(columns, usual_names(name), source)
    if found is None and not name.startswith(("ground_", "surface")):
        found = find(columns, ["rh100"] * (name in ("canopy_height", "mean_height")) + [BIOMASS], source)
    if found is None and len(offered) != 1:
        raise TomometError(
            f"{source}: it is not clear which column to compare with {name}. "
            f"Name it with output.reference_column or --reference-column. {_listed(offered, 'column')}"
        )
    return columns.index(offered[0]) if found is None else found


def quality_columns(columns: Sequence[str], cut: bool = False) -> dict[int, int]:
    """The flags that are known, each with the value that a good record has. `cut` names may be cut short."""
    keys, flags = [_key(column) for column in columns], dict[int, int]()
    for names, good in (*((product, 1) for product in QUALITY), (DEGRADED, 0)):
        for name in (*names, *(name[:SHAPEFILE_NAME] for name in names if cut)):
            if found := [number for number, key in enumerate(keys) if key == _key(name)]:
                flags |= dict.fromkeys(found, good)
                break
    return flags


def describe_filters(columns: Sequence[str], flags: dict[int, int], things: str) -> str:
    """Which flags were used, and which columns look like flags and were not."""
    used = " and ".join(f"{columns[number]} is {good}" for number, good in flags.items())
    others = [
        column
        for number, column in enumerate(columns)
        if number not in flags and re.search(r"qual|degrad|^sensitivit\w?$", column.lower()) and "flag_a" not in column
    ]
    first = f"Only {things} whose {used} are used." if used else "No quality flag was found, so none is applied."
    return first + (f" Not used as a filter: {', '.join(others[:5])}." if others else "")


def copied_columns(columns: Sequence[str], taken: set[int]) -> list[int]:
    """The user's own columns that go with the pairs. GEDI's 101 relative heights would crowd out the others."""
    own = [
        n for n, column in enumerate(columns) if n not in taken and column and not re.fullmatch(r"rh\d*", _key(column))
    ]
    return own[:MOST_COPIED]


def percentile_of(name: str) -> int | None:
    found = re.fullmatch(r"rh(\d\d?|100)", _key(name))
    return int(found[1]) if found else None


def _listed(columns: Sequence[str], noun: str) -> str:
    shown = [column for column in columns if column and (len(columns) < 30 or percentile_of(column) in (None, 98))]
    return f"Its {noun}s: {', '.join(shown[:30]) or 'none besides the place'}{', ...' * (len(shown) > 30)}."


def _key(name: str) -> str:
    """ "geolocation/Lat_LowestMode (deg)" is "latlowestmode", and "rh_p098_l2a" is "rh98"."""
    bare = re.sub(r"[(\[][^\d)\]]*[)\]]", "", name.casefold()).rpartition("/")[2].strip()
    bare = re.sub(r"[\W_](m|dm|cm|mm|ft|feet|dd|deg|degrees|wgs84)$", "", _PRODUCT.sub("", bare))
    return re.sub(r"^rhp?0*(?=\d)", "rh", re.sub(r"[\W_]", "", bare))
