"""Fit the weights of `tomomet/_estimators/empirical_corrections.py` to simulated scenes, and print them.

    python scripts/fits/fit_empirical_corrections.py

The scenes go through a run's own steps. The neighbours' three constants are chosen from a grid, by the errors of ground
and top. The weights then make each map's errors most likely, under a distribution with long tails, and the added errors
are scaled until the coverage is enough in every kind of scene. No real data are used.
"""

import warnings
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from scripts.known_answers.scenes import AIRBORNE, DECORRELATING, SATELLITE, Scene, scores, simulate
from tomomet._config.campaign import Campaign
from tomomet._estimators.empirical_corrections import (
    FOREST,
    MOMENTS,
    EmpiricalWeights,
    forest_predictors,
    moment_predictors,
)
from tomomet._jit.devices import cpu
from tomomet._maps import Flag
from tomomet._pipeline.device import Maps, run_on_device
from tomomet._pipeline.patches import Patch, PatchReader
from tomomet._pipeline.plan import RunPlan, plan_run, prepare_inputs
from tomomet._pipeline.tile import finish_maps, pixel_inputs, tile_input, viewing_geometry
from tomomet._readers.stack.layout import conform
from tomomet._simulation.landscape import Landscape

SHAPE = (28, 32)
"""The size of each scene, in windows."""
PHASE_ERROR = 0.07
"""Each track gets a constant phase error of this many radians RMS."""
RADARS = {"satellite": SATELLITE, "decorrelating": DECORRELATING, "airborne": AIRBORNE}
LANDS = {
    "forest": [
        Landscape(slope=2, heights=(25, 48), clearings=False),
        Landscape(slope=4, heights=(15, 45), ground_db=-3, surface_share=0),
        Landscape(slope=7, hills=500, heights=(20, 42), surface_blur=40, uneven=0.3, clearings=False),
        Landscape(slope=9, hills=200, heights=(20, 45), surface_blur=40, surface_share=0.85, clearings=False),
        Landscape(slope=7, hills=2500, ground_db=3, uneven=0.5),
    ],
    "woodland": [
        Landscape(slope=5, heights=(8, 28), cover=0.4, ground_db=5),
        Landscape(slope=8, hills=600, heights=(8, 30), cover=0.6, ground_db=8),
    ],
    "mountains": [
        Landscape(slope=22, heights=(20, 45), clearings=False),
        Landscape(slope=20, hills=400, heights=(20, 45), surface_blur=45, clearings=False),
    ],
}
CANOPY_SHIFTS = ("blurred_top", "blur")
CANOPY_ERRORS = (
    "mixed_stands",
    "low_canopy",
    "uneven_smear",
    "uneven_ground",
    "uneven_top",
    "rise",
    "tilted",
    "tilt_error",
)
MOMENT_ERRORS = (
    "mixed_stands",
    "rough_ground",
    "uneven_offset",
    "uneven_spread",
    "uneven_smear",
    "decorrelated",
)
PREDICTORS = {
    "mean_height": (("decorrelated",), MOMENT_ERRORS),
    "spread": (("decorrelated", "uneven_offset"), MOMENT_ERRORS),
    "ground_height": (("uneven_ground", "blur"), ("uneven_ground", "uneven_smear", "rise", "tilted", "shrunk")),
} | dict.fromkeys(FOREST[1:], (CANOPY_SHIFTS, CANOPY_ERRORS))
"""For each map, the predictors that may shift it, and those that may add to its error."""
DEGREES_OF_FREEDOM = 7
"""The errors are taken to follow Student's distribution with these degrees of freedom."""
SHIFT_PENALTY = 0.002
"""This times the squared weights of the shifts is added to the cost, which pulls them towards 0."""
MIN_WEIGHT = 0.015
"""A predictor with a smaller weight is dropped."""
MIN_COVERAGE = 0.9
"""The 95 % intervals must have this coverage in every kind of scene."""


class DeviceResult(NamedTuple):
    """The arguments of `finish_maps`, for a scene as one tile."""

    maps: Maps
    patch: Patch
    plan: RunPlan


class MapFit(NamedTuple):
    """The weights of one map, by predictor."""

    coverage_error: float
    """How far the coverage in the kinds of scene is from 95 %."""
    shifts: dict[str, float]
    errors: dict[str, float]


Groups = dict[tuple[str, str], list[tuple[DeviceResult, dict]]]
"""For each radar and kind of landscape, the result and the truth of each scene."""


def simulate_scenes() -> dict[tuple[str, str], list[Scene]]:
    """Return the scenes of each radar and kind of landscape."""
    seeds = iter(range(100, 200))
    scenes = {}
    for (title, radar), (kind, lands) in product(RADARS.items(), LANDS.items()):
        if title != "decorrelating" or kind == "forest":
            scenes[title, kind] = [simulate(replace(land, seed=next(seeds)), radar, SHAPE) for land in lands]
    rng = np.random.default_rng(0)
    for stack in (scene.stack for group in scenes.values() for scene in group):
        stack["slc"].values *= np.exp(1j * PHASE_ERROR * rng.normal(size=(stack.sizes["track"], 1, 1))).astype("c8")
    return scenes


def run_scene(scene: Scene, rate_sigmas: float = 0) -> DeviceResult:
    """Return the device's maps of a scene. Any rate of decorrelation is raised by `rate_sigmas` standard errors."""
    stack = conform(scene.stack, "The scene")
    paths = {"input": {"path": "none"}, "output": {"path": "none"}}
    campaign = Campaign.model_validate(paths | {"multilook": {"window": scene.window}, "forest": {}})
    inputs = prepare_inputs(stack, campaign, 1)
    plan, _ = plan_run(inputs._replace(grid=inputs.grid.with_tile(inputs.grid.shape)), campaign)
    if plan.decorrelation is not None:
        rate = plan.decorrelation.rate + rate_sigmas * plan.decorrelation.error
        plan = replace(plan, decorrelation=plan.decorrelation._replace(rate=rate))
    patch = PatchReader(stack, plan.grid).read_tile((0, 0))
    maps = run_on_device(tile_input(patch, pixel_inputs(patch, plan), plan), plan, cpu())
    maps = {name: maps[name][: SHAPE[0], : SHAPE[1]].astype("u2" if "flags" in name else "f4") for name in plan.outputs}
    return DeviceResult(maps, patch._replace(data=None), plan)


def measure_blur_weights(scenes: list[Scene]) -> dict[str, float]:
    """Return how far each map moves with the blur that is allowed for. That is the weight of the blur's error."""
    sensitivities = {name: [] for name in PREDICTORS}
    for scene in scenes:
        usual = run_scene(scene)
        faster = run_scene(scene, rate_sigmas=1)
        geometry, decorrelating = viewing_geometry(usual.patch, usual.plan)
        for name in PREDICTORS:
            blur_error = geometry.blur_error * (decorrelating[0] if name in MOMENTS else decorrelating.mean(0))
            sensitivities[name].append(np.nanmedian(abs(faster.maps[name] - usual.maps[name]) / blur_error))
    return {name: two_digits(np.nanmedian(values)) for name, values in sensitivities.items()}


def usable_pixels(name: str, result: DeviceResult, truth: dict, constants: EmpiricalWeights) -> np.ndarray:
    """Return a map's true error, its standard error and its predictors (row, pixel), at the pixels with no flag."""
    maps = finish_maps(*result, constants)
    geometry, decorrelating = viewing_geometry(result.patch, result.plan)
    if name in MOMENTS:
        predictors = moment_predictors(result.maps, geometry, decorrelating[0])
        flags = maps["flags"] & ~np.uint16(Flag.NEGATIVE_VARIANCE)
    else:
        _, predictors = forest_predictors(result.maps, geometry, decorrelating.mean(0), constants)
        flags = maps["forest_flags"]
    shift_names, error_names = PREDICTORS[name]
    rows = [maps[name] - truth[name], maps[f"{name}_std"], *(predictors[key] for key in shift_names + error_names)]
    usable = (flags == 0) & np.isfinite(sum(rows))
    return np.array([row[usable] for row in rows], float)


def fit_map(name: str, groups: Groups, constants: EmpiricalWeights) -> MapFit:
    """Return the weights that make one map's errors most likely. Each kind of scene counts the same."""
    shift_names, error_names = PREDICTORS[name]
    shift_count = len(shift_names)
    tables = [np.hstack([usable_pixels(name, *scene, constants) for scene in group]) for group in groups.values()]
    group_of_pixel = np.repeat(np.arange(len(tables)), [table.shape[1] for table in tables])
    group_sizes = np.bincount(group_of_pixel)
    pixel_weights = 1 / group_sizes[group_of_pixel] / len(groups)
    true_error, std, *predictors = np.hstack(tables)
    shifting = np.array(predictors[:shift_count])
    widening = np.array(predictors[shift_count:])

    def residuals(weights: np.ndarray, scale: float = 1) -> tuple[np.ndarray, np.ndarray]:
        """Return each pixel's error after the shifts, and its variance with the added errors times `scale`."""
        residual = true_error + weights[:shift_count] @ shifting
        variance = std**2 + (scale * weights[shift_count:]) ** 2 @ widening**2
        return residual, variance

    def cost(weights: np.ndarray) -> float:
        """Return the negative logarithm of the likelihood, with the penalty on the shifts."""
        residual, variance = residuals(weights)
        tail = (DEGREES_OF_FREEDOM + 1) * np.log1p(residual**2 / (variance * (DEGREES_OF_FREEDOM - 2)))
        shifts = weights[:shift_count]
        return float(pixel_weights @ (np.log(variance) + tail) / 2 + SHIFT_PENALTY * shifts @ shifts)

    start = np.r_[np.zeros(shift_count), np.full(len(error_names), 0.1)]
    weights = minimize(cost, start, method="L-BFGS-B").x
    for scale in np.arange(1, 2, 0.05):
        residual, variance = residuals(weights, scale)
        coverage = np.bincount(group_of_pixel, residual**2 < 1.96**2 * variance) / group_sizes
        if coverage.min() >= MIN_COVERAGE:
            break
    return MapFit(
        coverage_error=np.std(coverage - 0.95) + abs(coverage.mean() - 0.95),
        shifts=weights_by_name(shift_names, weights[:shift_count]),
        errors=weights_by_name(error_names, scale * abs(weights[shift_count:])),
    )


def weights_by_name(names: tuple[str, ...], weights: np.ndarray) -> dict[str, float]:
    """Return the weights that are large enough to keep, rounded."""
    return {name: two_digits(weight) for name, weight in zip(names, weights, strict=True) if abs(weight) >= MIN_WEIGHT}


def two_digits(value: float) -> float:
    return float(f"{value:.2g}")


def fit_all(groups: Groups, blur_weights: dict[str, float]) -> EmpiricalWeights:
    """Return the neighbours' constants and the weights of all maps."""
    no_shifts = {name: {} for name in PREDICTORS}
    blur_errors = {name: {"blur_error": blur_weights[name]} for name in PREDICTORS}

    def typical_error(constants: EmpiricalWeights) -> float:
        """Return the sum of the logarithms of the mean errors of ground and top, over the kinds of scene."""
        total = 0
        for group, name in product(groups.values(), FOREST[:2]):
            errors = [abs(finish_maps(*result, constants)[name] - truth[name]) for result, truth in group]
            total += np.log(np.nanmean(errors))
        return total

    candidates = [
        EmpiricalWeights(wander, tilt, reach, 1.0, no_shifts, blur_errors)
        for wander, tilt, reach in product((1.0, 1.5, 2.5), (0.1, 0.15, 0.2, 0.3), (50.0, 80.0, 150.0))
    ]
    constants = min(candidates, key=typical_error)
    candidates = [constants._replace(smoothed_error_scale=factor) for factor in (0.7, 0.75, 0.8, 0.85, 0.9, 1.0)]
    constants = min(candidates, key=lambda candidate: fit_map("ground_height", groups, candidate).coverage_error)
    fits = {name: fit_map(name, groups, constants) for name in PREDICTORS}
    return constants._replace(
        shifts={name: fit.shifts for name, fit in fits.items()},
        errors={name: fit.errors | blur_errors[name] for name, fit in fits.items()},
    )


def print_scores(groups: Groups, fitted: EmpiricalWeights) -> None:
    """Print a line for each kind of scene, with the scores of its main maps."""
    for title, group in groups.items():
        pairs = [(finish_maps(*result, fitted), truth) for result, truth in group]
        cells = list(title)
        for name in MOMENTS + FOREST[:2]:
            cells += ["|", name, *(f"{value:.2f}" for value in scores(pairs, name).values())]
        print(*cells)


def main() -> None:
    warnings.simplefilter("ignore")
    scenes = simulate_scenes()
    groups = {title: [(run_scene(scene), scene.truth) for scene in group] for title, group in scenes.items()}
    fitted = fit_all(groups, measure_blur_weights(scenes["decorrelating", "forest"]))
    print("FITTED =", fitted)
    print_scores(groups, fitted)


if __name__ == "__main__":
    main()
