"""Physical constants in SI units, units of length as files spell them, and the numbers that mean no data."""

import re

LIGHT_SPEED = 299_792_458.0
EARTH_RADIUS = 6_371_000.0
"""This is the mean radius."""

COMMON_FILL_VALUES = (-9999, -32768, -99999)
"""Files of every kind use these for no data, often without saying so. `_readers.no_data` has the rules."""
MAX_MAGNITUDE = 1e30
"""A larger number is a fill value. The defaults of netCDF and GDAL are 9.97e36 and 3.4e38."""

FOOT = 0.3048
SURVEY_FOOT = 1200 / 3937
METRES_BY_SPELLING = {
    r"m|met(er|re)s?": 1.0,
    r"dm|decimet(er|re)s?": 0.1,
    r"cm|centimet(er|re)s?": 0.01,
    r"mm|millimet(er|re)s?": 0.001,
    r"km|kilomet(er|re)s?": 1000.0,
    r"(international|intl?)?(ft|foot|feet)(international|intl?)?": FOOT,
    r"(us|ussurvey|survey)(ft|foot|feet)|(ft|foot|feet)(us|ussurvey|survey)": SURVEY_FOOT,
}


def metres_in(unit: str | None) -> float | None:
    """Return the length of a unit in metres, or None for text that names no unit of length."""
    word = re.sub(r"[\W_]", "", (unit or "").lower())
    return next((metres for spelling, metres in METRES_BY_SPELLING.items() if re.fullmatch(spelling, word)), None)
