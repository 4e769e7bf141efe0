"""Units of length, as files spell them."""

import re

FOOT, SURVEY_FOOT = 0.3048, 1200 / 3937
METRES = {
    r"m|met(er|re)s?": 1.0,
    r"dm|decimet(er|re)s?": 0.1,
    r"cm|centimet(er|re)s?": 0.01,
    r"mm|millimet(er|re)s?": 0.001,
    r"km|kilomet(er|re)s?": 1000.0,
    r"(international|intl?)?(ft|foot|feet)(international|intl?)?": FOOT,
    r"(us|ussurvey|survey)(ft|foot|feet)|(ft|foot|feet)(us|ussurvey|survey)": SURVEY_FOOT,
}


def metres_in(unit: str | None) -> float | None:
    """The length of a unit, or None for text that names none."""
    word = re.sub(r"[\W_]", "", (unit or "").lower())
    return next((metres for spelling, metres in METRES.items() if re.fullmatch(spelling, word)), None)
