"""Empirical corrections of the maps and their errors, for uneven terrain and temporal decorrelation.

Both are worked out from the finished forest maps, in NumPy, which does as well as fitting every pixel a second time.
Arrays are (azimuth, range), and neighbours are `apart` pixels away, so that their windows do not overlap.

Each *predictor* is a length in metres. A map is shifted by a weighted sum of the predictors, and the weighted
predictors add to its standard error in quadrature. ``scripts/fits/fit_empirical_corrections.py`` reproduces the weights
from simulations.

Before that, where slopes are corrected, `forest_predictors` smooths the ground, which narrows its error, and divides
the canopy's heights and errors by the ground's own slope factor.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tomomet._estimators.geometry import height_of_ambiguity

Values = NDArray[np.floating[Any]]

NEIGHBOURS = 2
"""A pixel depends on this many neighbours on either side."""
BREAK_DENSITY = 0.1 / 40
"""The chance, per metre of height, that the ground breaks off from its neighbours': one pixel in ten, within 40 m."""
MAX_TILT_RATIO = 1.6


class Ground(NamedTuple):
    """The ground's height and its standard error, in metres."""

    height: Values
    error: Values


def _shift_in_range(values: Values, pixels: int) -> Values:
    """Return the values this many pixels further in range, and NaN where there are none."""
    padded = np.pad(values, [(0, 0), (abs(pixels), abs(pixels))], constant_values=np.nan)
    return padded[:, abs(pixels) + pixels :][:, : values.shape[1]]


def smooth_ground(ground: Ground, apart: int, wander: float) -> Ground:
    """Return each ground, drawn towards its two neighbours' as far as it is less sure than they are.

    From one pixel to the next, the ground is taken to wander by `wander` metres about the flattening surface.
    """
    heights, errors = (np.stack([_shift_in_range(values, side * apart) for side in (-1, 1)]) for values in ground)
    weights = np.nan_to_num(1 / (errors**2 + wander**2))
    heights = np.nan_to_num(heights)
    total = weights.sum(0)
    expected = (weights * heights).sum(0) / total
    variance = ground.error**2 + (1 + (weights * (heights - expected) ** 2).sum(0) / 2) / total
    innovation = expected - ground.height
    density = np.exp(-(innovation**2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)
    gain = np.nan_to_num(ground.error**2 / variance * density / (density + BREAK_DENSITY))
    return Ground(ground.height + gain * np.nan_to_num(innovation), ground.error * np.sqrt(1 - gain))


class Tilt(NamedTuple):
    """How the ground's own slope differs from the flattening surface's."""

    ratio: Values
    """The slope factor of the ground beneath the canopy, over that of the flattening surface."""
    error: Values
    """Its standard error."""


def ground_tilt(
    ground: Ground, top: Values, surface_factor: Values, incidence: Values, apart: int, step: float, usual: float
) -> Tilt:
    """Return the ground's tilt, from the heights of each pixel's neighbours.

    `step` is the metres on the ground to the neighbour in higher columns, and `usual` the RMS of the ratio about 1.

    With Z the elevation and r the slant range, the slope factor is ``1 + cos t dZ/dr``. A crown at height h stands on
    ground that lies ``h cos t`` further in range, so the factor that counts is the one half way there.
    """
    cot = 1 / np.tan(np.radians(incidence))
    middle = np.clip(top * cot / (2 * abs(step)), 0, NEIGHBOURS - 0.5)  # in neighbours, away from the radar
    away = apart * int(np.sign(step))
    ratio = np.ones_like(top)
    ratio_error = np.zeros_like(top)
    for near in range(-1, NEIGHBOURS):
        height, error, factor = (
            np.stack([_shift_in_range(values, away * number) for number in (near, near + 1)])
            for values in (*ground, surface_factor)
        )
        between = (factor.mean(0) + cot * np.diff(height * factor, axis=0)[0] / abs(step)) / surface_factor
        noise = ((cot * error * factor / (step * surface_factor)) ** 2).sum(0)
        trust = np.nan_to_num(usual**2 / (usual**2 + noise))
        weight = np.maximum(1 - abs(middle - near - 0.5), 0)
        ratio += weight * trust * np.nan_to_num(between - 1)
        ratio_error += weight * usual * np.sqrt(1 - trust)
    return Tilt(np.clip(ratio, 1 / MAX_TILT_RATIO, MAX_TILT_RATIO), ratio_error)


MapsByName = dict[str, Any]
Weights = dict[str, dict[str, float]]

MOMENTS = ("mean_height", "spread")
FOREST = ("ground_height", "canopy_height", "canopy_mean_height", "canopy_spread")
SOFT_TOP = 4.0
"""A canopy thins out at its top over this many metres. A blur adds to that in quadrature."""
LOW_CANOPY = 15.0
"""Under about these metres, a canopy over a strong ground cannot be told from the range cell's smear."""


class EmpiricalWeights(NamedTuple):
    """The fitted constants of the empirical corrections."""

    wander: float
    """The metres by which the ground wanders from one pixel to the next: see `smooth_ground`."""
    tilt: float
    """The usual RMS of the ground's slope factor over the flattening surface's, about 1."""
    reach: float
    """The metres between neighbours at which half of the tilt between them is believed."""
    smoothed_error_scale: float
    """This multiplies a smoothed ground's error. The fit's own allows for rare jumps, which the neighbours undo."""
    shifts: Weights
    errors: Weights
    """The weights of the shifts and of the errors are by map, and then by predictor."""


FITTED = EmpiricalWeights(
    wander=1.0,
    tilt=0.2,
    reach=80.0,
    smoothed_error_scale=0.7,
    shifts={
        "mean_height": {"decorrelated": 1.8},
        "spread": {"decorrelated": -1.4, "uneven_offset": 0.13},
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
            "decorrelated": 0.11,
            "blur_error": 0.034,
        },
        "spread": {
            "mixed_stands": 0.023,
            "uneven_offset": 0.87,
            "uneven_spread": 0.42,
            "decorrelated": 0.11,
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

MAX_UNEVENNESS = 0.5
"""A more uneven window is flagged. Its slope factor then differs threefold from one part to another."""
MAX_TOP_SCATTER = 5.0
"""The forest maps are flagged too where the uneven slope factor scatters the canopy's top by this many metres."""
MIN_AMBIGUITY = 60.0
MAX_SLOPE_FACTOR = 1.25
"""A pixel is flagged if a larger slope factor than this has shrunk its height of ambiguity to under these metres."""


class ViewingGeometry(NamedTuple):
    """Each pixel's viewing geometry and temporal decorrelation. What is not known is 0, or 1 for the slope factor."""

    slopes_corrected: bool
    """Whether the slopes are known and corrected."""
    incidence: Values
    slope_factor: Values
    unevenness: Values
    """The mean slope factor and the unevenness are those of `window_slopes`."""
    smear: float
    """The range resolution, which is about the metres of height that a range cell spreads a thin layer over."""
    loss: Values
    """The fraction of the canopy's coherence that temporal decorrelation takes from one pass to the next."""
    blur: Values
    """Temporal decorrelation blurs the canopy's profile as a Lorentzian of this half width would, in metres."""
    blur_error: Values
    """The standard error of that half width."""
    neighbour_pixels: int
    neighbour_metres: float | None
    """The pixels and the metres to a neighbour in range: see `ground_tilt`."""
    has_terrain_model: bool = False


def apply_empirical_corrections(
    maps: MapsByName, geometry: ViewingGeometry, decorrelating: Values, weights: EmpiricalWeights = FITTED
) -> MapsByName:
    """Return the maps, shifted and with their final errors.

    `decorrelating` (polarization, ...) is the fraction of the power that decorrelates in time.
    """
    with np.errstate(all="ignore"):
        by_channel = decorrelating[: len(maps["spread"])] if maps["spread"].ndim == 3 else decorrelating[0]
        maps = _apply_predictors(maps, moment_predictors(maps, geometry, by_channel), MOMENTS, weights)
        if "ground_height" in maps:
            maps = _apply_predictors(
                *forest_predictors(maps, geometry, decorrelating.mean(0), weights), FOREST, weights
            )
    return maps


def moment_predictors(maps: MapsByName, geometry: ViewingGeometry, decorrelating: Values) -> MapsByName:
    """Return the predictors of the moment maps by name.

    An uneven slope factor scatters each height in proportion to its distance from z = 0. A decorrelated canopy weighs
    less.
    """
    offset = abs(maps["mean_height"])
    spread = maps["spread"]
    return {
        "mixed_stands": geometry.slopes_corrected * spread,
        "rough_ground": geometry.slopes_corrected * np.where(np.isnan(spread), spread, 1),  # One metre, everywhere.
        "uneven_offset": geometry.unevenness * offset,
        "uneven_spread": geometry.unevenness * spread,
        "uneven_smear": geometry.unevenness * geometry.smear,
        "decorrelated": geometry.loss * decorrelating * (1 - decorrelating) * spread,
        "blur_error": geometry.blur_error * decorrelating,
    }


def forest_predictors(
    maps: MapsByName, geometry: ViewingGeometry, decorrelating: Values, weights: EmpiricalWeights
) -> tuple[MapsByName, MapsByName]:
    """Return the maps on the ground that the neighbours suggest, and the predictors of the forest maps by name."""
    maps = dict(maps)
    top = maps["canopy_height"]
    ratio = 1 + 0 * top
    ratio_error = 0 * top
    rise = 0 * top
    if geometry.slopes_corrected:
        fitted_ground = Ground(maps["ground_height"], maps["ground_height_std"])
        if not geometry.has_terrain_model:  # Its errors are shared with the neighbours, so they would add nothing.
            ground = smooth_ground(fitted_ground, geometry.neighbour_pixels, weights.wander)
            maps["ground_height"] = ground.height
            maps["ground_height_std"] = weights.smoothed_error_scale * ground.error
        rises = [
            abs(_shift_in_range(fitted_ground.height, side * geometry.neighbour_pixels) - maps["ground_height"])
            for side in (-1, 1)
        ]
        rise = np.nan_to_num(np.fmin(*rises))
        ratio_error = ratio_error + weights.tilt
        if geometry.neighbour_metres:
            ratio, ratio_error = ground_tilt(
                fitted_ground,
                top,
                geometry.slope_factor,
                geometry.incidence,
                geometry.neighbour_pixels,
                geometry.neighbour_metres,
                weights.tilt,
            )
            ratio = 1 + (ratio - 1) / (1 + (geometry.neighbour_metres / weights.reach) ** 2)
        maps |= {name + suffix: maps[name + suffix] / ratio for name in FOREST[1:] for suffix in ("", "_std")}
    ground_fraction = np.nan_to_num(maps["ground_power"] / (maps["ground_power"] + maps["canopy_power"]))
    top = top / ratio
    uneven_top = scatter_of_top(maps, geometry)
    return maps, {
        "mixed_stands": geometry.slopes_corrected
        * top,  # A window holds more kinds of tree than the prior's one profile.
        "low_canopy": geometry.slopes_corrected * geometry.smear * ground_fraction * np.exp(-top / LOW_CANOPY),
        "uneven_ground": geometry.unevenness * abs(maps["ground_height"]),
        "uneven_top": uneven_top,
        "blurred_top": np.hypot(uneven_top, SOFT_TOP) - SOFT_TOP,
        "uneven_smear": geometry.unevenness * geometry.smear * ground_fraction * -np.expm1(-2 * top / LOW_CANOPY),
        "rise": rise,  # of the ground across the window
        "tilted": abs(ratio - 1) * top,  # What the ground's own slope has changed.
        "tilt_error": ratio_error * top,
        # On a steep slope, a ground far below the flattening surface lies under another part of it.
        "shrunk": np.maximum(geometry.slope_factor / MAX_SLOPE_FACTOR - 1, 0) * abs(maps["ground_height"]),
        "blur": geometry.blur * decorrelating,
        "blur_error": geometry.blur_error * decorrelating,
    }


def scatter_of_top(maps: MapsByName, geometry: ViewingGeometry) -> Values:
    """Return the metres by which the uneven slope factor scatters the canopy's top."""
    return geometry.unevenness * abs(maps["ground_height"] + maps["canopy_height"])


def _apply_predictors(
    maps: MapsByName, predictors: MapsByName, names: tuple[str, ...], weights: EmpiricalWeights
) -> MapsByName:
    """Return the maps, with those of these names shifted and their errors widened."""
    maps = dict(maps)
    for name in names:
        shifted = maps[name] + sum(weight * predictors[predictor] for predictor, weight in weights.shifts[name].items())
        if name not in ("mean_height", "ground_height"):  # A size of 0 stays 0, as `negative_variance` says.
            shifted = np.maximum(shifted, 0) * (maps[name] > 0)
        maps[name] = shifted.astype("f4")
        if f"{name}_std" in maps:
            added = sum((weight * predictors[predictor]) ** 2 for predictor, weight in weights.errors[name].items())
            maps[f"{name}_std"] = np.sqrt(maps[f"{name}_std"] ** 2 + added).astype("f4")
    return maps


def is_steep(geometry: ViewingGeometry, hidden: Values, kz: Values) -> Any:
    """Return whether part of the window is in or near layover, or the slope leaves a forest too small an ambiguity."""
    steep = (hidden > 0) | (geometry.unevenness > MAX_UNEVENNESS)
    shrunk = geometry.slope_factor > MAX_SLOPE_FACTOR
    steep[shrunk] |= height_of_ambiguity(kz[shrunk]) < MIN_AMBIGUITY
    return steep
