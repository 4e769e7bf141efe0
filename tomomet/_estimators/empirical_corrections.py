"""Empirical corrections of the maps and their errors, for uneven terrain and temporal decorrelation.

Both are worked out from the finished forest maps, in NumPy, which does as well as fitting every pixel a second time.
Arrays are (azimuth, range), and neighbours are `apart` pixels away, so that their windows do not overlap.

Each *cause* is a length in metres. A map is shifted by a weighted sum of the causes, and the weighted causes add to its
standard error in quadrature. ``scripts/fits/fit_allowances.py`` reproduces the weights from simulations.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tomomet._estimators.geometry import height_of_ambiguity

Values = NDArray[np.floating[Any]]

NEIGHBOURS = 2
"""How many on either side a pixel depends on."""
BREAK = 0.1 / 40
"""The chance, per metre of height, that the ground breaks off from its neighbours': one pixel in ten, within 40 m."""
WIDEST_RATIO = 1.6


class Ground(NamedTuple):
    height: Values
    error: Values


def beside(values: Values, pixels: int) -> Values:
    """The values this many pixels further in range, and NaN where there are none."""
    padded = np.pad(values, [(0, 0), (abs(pixels), abs(pixels))], constant_values=np.nan)
    return padded[:, abs(pixels) + pixels :][:, : values.shape[1]]


def steady_ground(ground: Ground, apart: int, wander: float) -> Ground:
    """Each ground, drawn towards its two neighbours' as far as it is less sure than they are.

    From one pixel to the next, the ground is taken to wander by `wander` metres about the flattening surface.
    """
    heights, errors = (np.stack([beside(values, side * apart) for side in (-1, 1)]) for values in ground)
    weights, heights = np.nan_to_num(1 / (errors**2 + wander**2)), np.nan_to_num(heights)
    total = weights.sum(0)
    expected = (weights * heights).sum(0) / total
    variance = ground.error**2 + (1 + (weights * (heights - expected) ** 2).sum(0) / 2) / total
    surprise = expected - ground.height
    density = np.exp(-(surprise**2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)
    gain = np.nan_to_num(ground.error**2 / variance * density / (density + BREAK))
    return Ground(ground.height + gain * np.nan_to_num(surprise), ground.error * np.sqrt(1 - gain))


class Tilt(NamedTuple):
    ratio: Values
    """The stretch of the ground beneath the canopy, over that of the flattening surface."""
    doubt: Values
    """Its standard error."""


def ground_tilt(
    ground: Ground, top: Values, stretch: Values, incidence: Values, apart: int, step: float, usual: float
) -> Tilt:
    """`step` is the metres on the ground to the neighbour in higher columns, and `usual` the RMS of the ratio about 1.

    With Z the elevation and r the slant range, the stretch is ``1 + cos t dZ/dr``. A crown at height h stands on
    ground that lies ``h cos t`` further in range, so the stretch that counts is the one half way there.
    """
    cot = 1 / np.tan(np.radians(incidence))
    middle = np.clip(top * cot / (2 * abs(step)), 0, NEIGHBOURS - 0.5)  # in neighbours, away from the radar
    away = apart * int(np.sign(step))
    ratio, doubt = np.ones_like(top), np.zeros_like(top)
    for near in range(-1, NEIGHBOURS):
        height, error, slope = (
            np.stack([beside(values, away * number) for number in (near, near + 1)]) for values in (*ground, stretch)
        )
        between = (slope.mean(0) + cot * np.diff(height * slope, axis=0)[0] / abs(step)) / stretch
        noise = ((cot * error * slope / (step * stretch)) ** 2).sum(0)
        trust = np.nan_to_num(usual**2 / (usual**2 + noise))
        weight = np.maximum(1 - abs(middle - near - 0.5), 0)
        ratio += weight * trust * np.nan_to_num(between - 1)
        doubt += weight * usual * np.sqrt(1 - trust)
    return Tilt(np.clip(ratio, 1 / WIDEST_RATIO, WIDEST_RATIO), doubt)


MapsByName = dict[str, Any]
Weights = dict[str, dict[str, float]]

MOMENTS, FOREST = ("mean_height", "spread"), ("ground_height", "canopy_height", "canopy_mean_height", "canopy_spread")
SOFT_TOP = 4.0
"""The metres over which a canopy thins out at its top. A blur adds to that in quadrature."""
LOW_CANOPY = 15.0
"""Under about these metres, a canopy over a strong ground cannot be told from the range cell's smear."""


class Allowances(NamedTuple):
    wander: float
    """See `steady_ground`."""
    tilt: float
    """The usual RMS of the ground's stretch over the flattening surface's, about 1."""
    reach: float
    """The metres between neighbours at which half of the tilt between them is believed."""
    steadied: float
    """Multiplies the error of a steadied ground. The fit's own allows for rare jumps, which the neighbours undo."""
    shifts: Weights
    errors: Weights
    """By map, and then by cause."""


FITTED = Allowances(
    wander=1.0,
    tilt=0.2,
    reach=80.0,
    steadied=0.7,
    shifts={
        "mean_height": {"faded": 1.8},
        "spread": {"faded": -1.4, "uneven_offset": 0.13},
        "ground_height": {"uneven_ground": 0.16, "blur": -0.23},
        "canopy_height": {"blurred_top": -0.53, "blur": -0.53},
        "canopy_mean_height": {"blurred_top": -0.19, "blur": -0.043},
        "canopy_spread": {"blurred_top": -0.72, "blur": -0.47},
    },
    errors={
        "mean_height": {
            "mixed_stands": 0.04,
            "rough_ground": 0.32,
            "uneven_offset": 1.3,
            "uneven_spread": 0.39,
            "faded": 0.11,
            "blur_error": 0.034,
        },
        "spread": {
            "mixed_stands": 0.023,
            "uneven_offset": 0.87,
            "uneven_spread": 0.42,
            "faded": 0.11,
            "blur_error": 0.67,
        },
        "ground_height": {
            "uneven_ground": 1.1,
            "uneven_smear": 0.12,
            "rise": 0.29,
            "tilted": 0.18,
            "shrunk": 0.44,
            "blur_error": 0.55,
        },
        "canopy_height": {
            "mixed_stands": 0.03,
            "low_canopy": 0.36,
            "uneven_smear": 0.69,
            "uneven_ground": 0.11,
            "uneven_top": 1.2,
            "rise": 0.61,
            "tilted": 0.25,
            "tilt_error": 0.38,
            "blur_error": 1.9,
        },
        "canopy_mean_height": {
            "low_canopy": 0.16,
            "uneven_smear": 0.64,
            "uneven_ground": 0.51,
            "rise": 0.57,
            "tilted": 0.26,
            "tilt_error": 0.37,
            "blur_error": 0.51,
        },
        "canopy_spread": {
            "mixed_stands": 0.02,
            "low_canopy": 0.099,
            "uneven_smear": 0.21,
            "uneven_top": 0.17,
            "rise": 0.29,
            "tilted": 0.11,
            "tilt_error": 0.13,
            "blur_error": 0.55,
        },
    },
)

STEEPEST = 0.5
"""The unevenness from which a window is flagged. Its stretch then differs threefold from one part to another."""
BROKEN_TOP = 5.0
"""The forest maps are flagged too where the uneven stretch scatters the canopy's top by this many metres."""
SMALLEST_AMBIGUITY, SHRUNK = 60.0, 1.25
"""A pixel is flagged if its slope has shrunk its height of ambiguity by this factor, to under these metres."""


class Sight(NamedTuple):
    """How the radar sees each pixel. What is not known is 0, or 1 for the stretch."""

    is_known: bool
    """Whether the slopes are known and corrected."""
    incidence: Values
    stretch: Values
    unevenness: Values
    """Those of `window_slopes`."""
    smear: float
    """The range resolution, which is about the metres of height that a range cell spreads a thin layer over."""
    loss: Values
    """The share of the canopy's coherence that fading takes from one pass to the next."""
    blur: Values
    blur_error: Values
    """Fading blurs the canopy's profile as a Lorentzian of this half width would, in metres; and its standard error."""
    apart: int
    step: float | None
    """The pixels and the metres to a neighbour in range: see `ground_tilt`."""
    has_terrain_model: bool = False


def allow_for(maps: MapsByName, sight: Sight, fades: Values, allowances: Allowances = FITTED) -> MapsByName:
    """The maps, shifted and with wider errors. `fades` (polarization, ...) is the share of the power that fades."""
    with np.errstate(all="ignore"):
        each = fades[: len(maps["spread"])] if maps["spread"].ndim == 3 else fades[0]
        maps = _apply(maps, moment_causes(maps, sight, each), MOMENTS, allowances)
        if "ground_height" in maps:
            maps = _apply(*forest_causes(maps, sight, fades.mean(0), allowances), FOREST, allowances)
    return maps


def moment_causes(maps: MapsByName, sight: Sight, fades: Values) -> MapsByName:
    """An uneven stretch scatters each height in proportion to its distance from z = 0. A faded canopy weighs less."""
    offset, spread = abs(maps["mean_height"]), maps["spread"]
    return {
        "mixed_stands": sight.is_known * spread,
        "rough_ground": sight.is_known * (0 * spread + 1),
        "uneven_offset": sight.unevenness * offset,
        "uneven_spread": sight.unevenness * spread,
        "uneven_smear": sight.unevenness * sight.smear,
        "faded": sight.loss * fades * (1 - fades) * spread,
        "blur_error": sight.blur_error * fades,
    }


def forest_causes(
    maps: MapsByName, sight: Sight, fades: Values, allowances: Allowances
) -> tuple[MapsByName, MapsByName]:
    """The maps on the ground that the neighbours suggest, and the causes."""
    maps, top = dict(maps), maps["canopy_height"]
    ratio, doubt, rise = 1 + 0 * top, 0 * top, 0 * top
    if sight.is_known:
        found = Ground(maps["ground_height"], maps["ground_height_std"])
        if not sight.has_terrain_model:  # Its errors are shared with the neighbours, so they would add nothing.
            ground = steady_ground(found, sight.apart, allowances.wander)
            maps["ground_height"], maps["ground_height_std"] = ground.height, allowances.steadied * ground.error
        rises = [abs(beside(found.height, side * sight.apart) - maps["ground_height"]) for side in (-1, 1)]
        rise, doubt = np.nan_to_num(np.fmin(*rises)), doubt + allowances.tilt
        if sight.step:
            geometry = sight.stretch, sight.incidence, sight.apart, sight.step
            ratio, doubt = ground_tilt(found, top, *geometry, allowances.tilt)
            ratio = 1 + (ratio - 1) / (1 + (sight.step / allowances.reach) ** 2)
        maps |= {name + end: maps[name + end] / ratio for name in FOREST[1:] for end in ("", "_std")}
    share, top = np.nan_to_num(maps["ground_power"] / (maps["ground_power"] + maps["canopy_power"])), top / ratio
    uneven_top = scatter_of_top(maps, sight)
    return maps, {
        "mixed_stands": sight.is_known * top,  # A window holds more kinds of tree than the prior's one profile.
        "low_canopy": sight.is_known * sight.smear * share * np.exp(-top / LOW_CANOPY),
        "uneven_ground": sight.unevenness * abs(maps["ground_height"]),
        "uneven_top": uneven_top,
        "blurred_top": np.hypot(uneven_top, SOFT_TOP) - SOFT_TOP,
        "uneven_smear": sight.unevenness * sight.smear * share * -np.expm1(-2 * top / LOW_CANOPY),
        "rise": rise,  # of the ground across the window
        "tilted": abs(ratio - 1) * top,  # What the ground's own slope has changed.
        "tilt_error": doubt * top,
        # On a steep slope, a ground far below the flattening surface lies under another part of it.
        "shrunk": np.maximum(sight.stretch / SHRUNK - 1, 0) * abs(maps["ground_height"]),
        "blur": sight.blur * fades,
        "blur_error": sight.blur_error * fades,
    }


def scatter_of_top(maps: MapsByName, sight: Sight) -> Values:
    return sight.unevenness * abs(maps["ground_height"] + maps["canopy_height"])


def _apply(maps: MapsByName, causes: MapsByName, names: tuple[str, ...], allowances: Allowances) -> MapsByName:
    maps = dict(maps)
    for name in names:
        shifted = maps[name] + sum(weight * causes[cause] for cause, weight in allowances.shifts[name].items())
        if name not in ("mean_height", "ground_height"):  # A size of 0 stays 0, as `negative_variance` says.
            shifted = np.maximum(shifted, 0) * (maps[name] > 0)
        maps[name] = shifted.astype("f4")
        if f"{name}_std" in maps:
            added = sum((weight * causes[cause]) ** 2 for cause, weight in allowances.errors[name].items())
            maps[f"{name}_std"] = np.sqrt(maps[f"{name}_std"] ** 2 + added).astype("f4")
    return maps


def is_steep(sight: Sight, hidden: Values, kz: Values) -> Any:
    """Whether part of the window is in or near layover, or the slope leaves too small an ambiguity for a forest."""
    steep, shrunk = (hidden > 0) | (sight.unevenness > STEEPEST), sight.stretch > SHRUNK
    steep[shrunk] |= height_of_ambiguity(kz[shrunk]) < SMALLEST_AMBIGUITY
    return steep
