"""Which columns of a table of points hold the place, the value and the quality."""

import re
from collections.abc import Sequence

from tomomet._errors import TomometError
from tomomet._settings.loading import did_you_mean

# Each list is in order of preference. Those with "lowestmode" and "bin0" are GEDI's.
LONGITUDE = ("lon_lowestmode", "longitude", "lon", "long", "lng", "longitude_bin0", "decimal_longitude", "x", "point_x")
LATITUDE = ("lat_lowestmode", "latitude", "lat", "latitude_bin0", "decimal_latitude", "y", "point_y")
SHAPE = ("geometry", "wkt", "geom", ".geo")
CANOPY_HEIGHT = ("rh98", "canopy_height", "height")
QUALITY = ("l4_quality_flag", "l2b_quality_flag", "quality_flag", "l2a_quality_flag", "l2_quality_flag")
DEGRADED = ("degrade_flag",)
OTHER_UNIT = re.compile(r"[\W_](cm|mm|dm|ft|feet)\W*$", re.IGNORECASE)
MOST_COPIED = 20
SHAPEFILE_NAME = 10
"""The letters that a shapefile keeps of a column's name."""


def find(columns: Sequence[str], names: Sequence[str], source: str = "", cut: int | None = None) -> int | None:
    """The column with the first of `names` that any has, whatever its case, punctuation and unit."""
    keys = [_key(column) for column in columns]
    for name in names:
        found = [number for number, key in enumerate(keys) if key and key in (_key(name), _key(name[:cut]))]
        if len(found) > 1 and source:
            both = " and ".join(repr(columns[number]) for number in found[:2])
            raise TomometError(f"{source}: its columns {both} could both be {name}. Rename or remove one.")
        if found:
            return found[0]
    return None


def places_points(columns: list[str]) -> bool:
    """Whether a line of a text file is the header."""
    paired = find(columns, LONGITUDE) is not None and find(columns, LATITUDE) is not None
    return paired or (len(columns) > 1 and find(columns, SHAPE) is not None)


def value_column(columns: Sequence[str], asked: str | None, name: str, taken: set[int], source: str) -> int:
    """The column that the user named, or else the plain choice for the map `name`."""
    offered = [column for number, column in enumerate(columns) if column and number not in taken]
    listed = f"Its columns: {', '.join(offered[:30]) or 'none besides the place'}{', ...' * (len(offered) > 30)}."
    if asked:
        found = columns.index(asked) if columns.count(asked) == 1 else find(columns, [asked], source)
        if found is None:
            raise TomometError(f"{source}: has no column {asked!r}.{did_you_mean(asked, offered)} {listed}")
        return found
    usual = (name, *(CANOPY_HEIGHT if name in ("canopy_height", "mean_height") else ()))
    found = find(columns, usual, source)
    if found is None and len(offered) != 1:
        raise TomometError(
            f"{source}: it is not clear which column to compare with {name}. "
            f"Name it with output.reference_column or --reference-column. {listed}"
        )
    return columns.index(offered[0]) if found is None else found


def copied_columns(columns: Sequence[str], taken: set[int]) -> list[int]:
    """The user's own columns that go with the pairs. GEDI's 101 relative heights would crowd out the others."""
    own = [
        n for n, column in enumerate(columns) if n not in taken and column and not re.fullmatch(r"rh\d+", _key(column))
    ]
    return own[:MOST_COPIED]


def _key(name: str) -> str:
    """ "geolocation/Lat_LowestMode (deg)" is "latlowestmode"."""
    bare = re.sub(r"[(\[][^\d)\]]*[)\]]", "", name.casefold()).rpartition("/")[2]
    return re.sub(r"[\W_]", "", re.sub(r"[\W_](m|dd|deg|degrees|wgs84)$", "", bare.strip()))
