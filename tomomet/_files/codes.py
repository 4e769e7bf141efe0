"""Numbers that stand for no data or for a class, in files that do not declare them."""

from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

FILLS = (-999, 9999, -9999, -32767, 32767, -32768, 65535, -99999, -999999)
"""No height, position, angle or kz has such a value."""
HIGHEST = 9000
"""No height on Earth is this many metres from 0."""
BELOW = (-1, -9, -88, -99, -100, -127, -128, -888)
ABOVE = (99, 101, 102, 103, 127, 200, *range(250, 256), 999)
"""Global canopy maps use 101 to 103 for water, snow and no data, and bytes often keep their last values for such."""
TALL = 85
"""Few trees are taller, so a file with other values above this holds something else, which may well be 101."""

Values = TypeVar("Values", bound=NDArray[np.floating])


def without_codes(values: Values, metres: float, of_canopy: bool, found: set[float]) -> Values:
    """Values in a unit of that many `metres`, as metres with NaN for codes. The codes are added to `found`.

    A number that could be a height is a code only if it stands apart from the other values.
    """
    is_code = np.isin(values, FILLS) | (np.abs(values) >= HIGHEST / metres)
    below, above = np.isin(values, BELOW), np.isin(values, ABOVE)
    others = values[~(is_code | below | above | np.isnan(values))]
    lowest = others.min(initial=0)
    if of_canopy and lowest >= 0:
        is_code |= below
    elif others.size or of_canopy:
        is_code |= below & (values < lowest - 50)
    if of_canopy and metres == 1 and others.max(initial=0) < TALL:
        is_code |= above
    found.update(np.unique(values[is_code])[:10].tolist())
    return np.where(is_code, np.nan, values * values.dtype.type(metres))  # type: ignore[return-value]
