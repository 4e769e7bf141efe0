"""How maps are coloured: alike in figures, in the report and in QGIS."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.colors import Colormap, ListedColormap
from numpy.typing import NDArray

from tomomet._maps import ADJUSTED, PIXELS
from tomomet._store.contents import DIAGNOSTIC, HARMLESS, flags_of, info_of, is_usable

MISSING = "#dce6f0"
"""Pale blue, which none of the scales holds, the grey one included."""
FLAGGED, VEIL = "#f0b6d8", 0.85
"""Flagged pixels lie under a veil of this pink and this opacity."""
GOOD = "#a6d9a0"
CAUSES = (
    *(MISSING, "#7f7f7f", "#8c564b", "#d62728", "#9467bd", "#e377c2", "#1f77b4", "#ff7f0e", "#17becf", "#8c1d40"),
    *("#000000", "#3b2a78", "#ffe14d", "#bcbd22", "#0b6b4f", "#c49c94"),
)
"""For each bit of a map of flags."""
RAMPS = {
    **dict.fromkeys(("ground_height", "ground_elevation", "surface"), ("gist_earth", 0.12, 0.76)),
    "skewness": ("BrBG", 0, 1),
    "coherence": ("inferno", 0, 1),
    **dict.fromkeys(("stack_count", "forest_stack_count"), ("YlGnBu", 0.05, 1)),
}
"""Matplotlib's name, and the part that is used."""
FEWEST_USABLE = 20


class Shown(NamedTuple):
    """A map (azimuth, range) as pictures show it. Powers are in dB."""

    values: NDArray[Any]
    units: str
    flagged: NDArray[np.bool_]
    """Where a flag casts doubt on a value."""
    limits: tuple[float, float]


def show(maps: xr.Dataset, name: str) -> Shown:
    def read(key: str) -> NDArray[Any]:
        return maps.variables[key].compute().transpose(*PIXELS).values

    values, units, flags = read(name), info_of(maps[name]).units, flags_of(name)
    if name.endswith("power"):
        values, units = 10 * np.log10(np.where(values > 0, values, np.nan)), "dB"
    elif name == "power_std" and "power" in maps:
        power = read("power")
        values, units = 10 / np.log(10) * values / np.where(power > 0, power, np.nan), "\N{PLUS-MINUS SIGN} dB"
    known = np.isfinite(values)
    flagged = known & ~is_usable(read(flags), flags) if flags in maps else np.zeros_like(known)
    # Maps such as the coherence are looked at to learn why pixels are flagged.
    counted = known if name in DIAGNOSTIC or np.count_nonzero(known & ~flagged) < FEWEST_USABLE else known & ~flagged
    return Shown(values, "" if units == "1" else units, flagged, _limits(values[counted]))


def needed_for(maps: xr.Dataset, name: str) -> list[str]:
    """The maps that `show` reads."""
    return [key for key in dict.fromkeys([name, flags_of(name), *["power"] * (name == "power_std")]) if key in maps]


def ramp_of(name: str) -> Colormap:
    name = name.removesuffix(ADJUSTED)
    if name in RAMPS:
        known, low, high = RAMPS[name]
    elif name.endswith(("_std", "misfit", "disagreement")):
        known, low, high = "YlOrBr", 0.15, 1
    else:
        known, low, high = "gray" if name.endswith("power") else "viridis" if "height" in name else "cividis", 0, 1
    return ListedColormap(colormaps[known](np.linspace(low, high, 256))).with_extremes(bad=MISSING)


def hex_ramp(name: str, count: int) -> list[str]:
    return [f"#{bytes(colour[:3]).hex()}" for colour in ramp_of(name)(np.linspace(0, 1, count), bytes=True)]


def main_flag(flags: NDArray[Any], name: str) -> NDArray[np.int64]:
    """Each pixel's lowest flag. A harmless one counts only where it is alone."""
    flags = np.nan_to_num(flags, nan=1).astype(np.int64)
    flags = np.where(flags & ~HARMLESS[name], flags & ~HARMLESS[name], flags)
    return flags & -flags


def flag_colour(bit: int) -> str:
    return CAUSES[int(bit).bit_length() - 1] if bit else GOOD


def _limits(values: NDArray[Any]) -> tuple[float, float]:
    """The middle 98 %, unless wild values are so many that this is over twice as wide as the middle 80 %."""
    if not values.size:
        return 0, 1
    least, low, high, most = np.percentile(values[:: values.size // 50_000 + 1].astype(float), [1, 10, 90, 99]).tolist()
    if high > low:
        least, most = max(least, low - (high - low) / 2), min(most, high + (high - low) / 2)
    margin = 0.05 * (abs(least) or 1) if most - least <= 1e-4 * abs(least) else 0
    return least - margin, most + margin
