"""Fit the weights of `tomomet/_estimators/empirical_corrections.py` to simulated scenes, and print them.

    python scripts/fits/fit_allowances.py

The scenes go through a run's own steps. The neighbours' three constants are chosen from a grid, by the errors of ground
and top. The weights then make each map's errors most likely, under a distribution with long tails, and the added errors
are scaled until the intervals hold in every kind of scene. No real data are used.
"""

import warnings
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from scipy.optimize import minimize

from scripts.known_answers.scenes import AIRBORNE, FADING, SATELLITE, Scene, scores, simulate
from tomomet._config.campaign import Campaign
from tomomet._estimators.empirical_corrections import FOREST, MOMENTS, Allowances, forest_causes, moment_causes
from tomomet._jit.devices import cpu
from tomomet._pipeline.device import run_on_device
from tomomet._pipeline.patches import PatchReader
from tomomet._pipeline.plan import plan_run, prepare_inputs
from tomomet._pipeline.tile import finish_maps, pixel_inputs, tile_input, viewing_geometry
from tomomet._readers.stack.layout import conform
from tomomet._simulation.landscape import Landscape

SHAPE, PHASE_ERROR = (28, 32), 0.07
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
    "faded",
)
CAUSES = {
    "mean_height": (("faded",), MOMENT_ERRORS),
    "spread": (("faded", "uneven_offset"), MOMENT_ERRORS),
    "ground_height": (("uneven_ground", "blur"), ("uneven_ground", "uneven_smear", "rise", "tilted", "shrunk")),
} | dict.fromkeys(FOREST[1:], (CANOPY_SHIFTS, CANOPY_ERRORS))
"""Which may shift each map, and which may add to its error."""
FREEDOM, PULL, SMALLEST, HELD = 7, 0.002, 0.015, 0.9
"""Of the Student distribution; towards shifts of 0; the least weight kept; the least coverage of any kind of scene."""


def scenes() -> dict[tuple[str, str], list[Scene]]:
    seeds, found = iter(range(100, 200)), {}
    for (title, radar), (kind, lands) in product(
        {"satellite": SATELLITE, "fading": FADING, "airborne": AIRBORNE}.items(), LANDS.items()
    ):
        if title != "fading" or kind == "forest":
            found[title, kind] = [simulate(replace(land, seed=next(seeds)), radar, SHAPE) for land in lands]
    rng = np.random.default_rng(0)
    for stack in (scene.stack for group in found.values() for scene in group):
        stack["slc"].values *= np.exp(1j * PHASE_ERROR * rng.normal(size=(stack.sizes["track"], 1, 1))).astype("c8")
    return found


def from_device(scene: Scene, faster: float = 0) -> tuple[Any, ...]:
    """The arguments of `finish_maps`, for the scene as one tile. Any fading is raised by `faster` standard errors."""
    stack, paths = conform(scene.stack, "The scene"), {"input": {"path": "none"}, "output": {"path": "none"}}
    campaign = Campaign.model_validate(paths | {"multilook": {"window": scene.window}, "forest": {}})
    inputs = prepare_inputs(stack, campaign, 1)
    plan, _ = plan_run(inputs._replace(grid=inputs.grid.with_tile(inputs.grid.shape)), campaign)
    if found := plan.decorrelation:
        plan = replace(plan, decorrelation=found._replace(rate=found.rate + faster * found.error))
    patch = PatchReader(stack, plan.grid).read_tile((0, 0))
    maps = run_on_device(tile_input(patch, pixel_inputs(patch, plan), plan), plan, cpu())
    maps = {name: maps[name][: SHAPE[0], : SHAPE[1]].astype("u2" if "flags" in name else "f4") for name in plan.outputs}
    return maps, patch._replace(data=None), plan


def by_blur(scenes: list[Scene]) -> dict[str, float]:
    """How far each map moves with the blur that is allowed for. That is the weight of the blur's error."""
    moved = []
    for given, faster in ((from_device(scene), from_device(scene, 1)) for scene in scenes):
        sight, fades = viewing_geometry(*given[1:])
        each = {name: sight.blur_error * (fades[0] if name in MOMENTS else fades.mean(0)) for name in CAUSES}
        moved.append([np.nanmedian(abs(faster[0][name] - given[0][name]) / each[name]) for name in CAUSES])
    return {name: float(f"{weight:.2g}") for name, weight in zip(CAUSES, np.nanmedian(moved, axis=0), strict=True)}


def fit_weights(name: str, groups: Any, constants: Allowances) -> tuple[float, dict[str, float], dict[str, float]]:
    """How far the coverage in the kinds of scene is from 95 %, the shifts and the errors."""
    shifts, errors = CAUSES[name]
    columns = []
    for number, group in enumerate(groups.values()):
        for given, truth in group:
            maps, (sight, fades) = finish_maps(*given, constants), viewing_geometry(*given[1:])
            if name in MOMENTS:
                causes, flags = moment_causes(given[0], sight, fades[0]), maps["flags"] & ~np.uint16(64)
            else:
                causes, flags = forest_causes(given[0], sight, fades.mean(0), constants)[1], maps["forest_flags"]
            rows = [maps[name] - truth[name], maps[f"{name}_std"], *(causes[cause] for cause in shifts + errors)]
            usable = (flags == 0) & np.isfinite(sum(rows))
            columns.append([np.full(usable.sum(), number), *(row[usable] for row in rows)])
    group, wrong, std, *causes = np.hstack(columns)
    group, shifting, widening = group.astype(int), np.array(causes[: len(shifts)]), np.array(causes[len(shifts) :])
    share = 1 / np.bincount(group)[group] / len(groups)

    def residuals(weights: np.ndarray, scale: float = 1) -> tuple[np.ndarray, np.ndarray]:
        return wrong + weights[: len(shifts)] @ shifting, std**2 + (scale * weights[len(shifts) :]) ** 2 @ widening**2

    def unlikelihood(weights: np.ndarray) -> float:
        residual, variance = residuals(weights)
        likely = np.log(variance) + (FREEDOM + 1) * np.log1p(residual**2 / (variance * (FREEDOM - 2)))
        return float(share @ likely / 2 + PULL * weights[: len(shifts)] @ weights[: len(shifts)])

    weights = minimize(unlikelihood, np.r_[np.zeros(len(shifts)), np.full(len(errors), 0.1)], method="L-BFGS-B").x
    for scale in np.arange(1, 2, 0.05):
        residual, variance = residuals(weights, scale)
        held = np.bincount(group, residual**2 < 1.96**2 * variance) / np.bincount(group)
        if held.min() >= HELD:
            break
    found = zip(shifts, weights, strict=False), zip(errors, scale * abs(weights[len(shifts) :]), strict=True)
    return np.std(held - 0.95) + abs(held.mean() - 0.95), *(
        {cause: float(f"{weight:.2g}") for cause, weight in part if abs(weight) >= SMALLEST} for part in found
    )


def fit(groups: Any, blur_errors: dict[str, float]) -> None:
    nothing, known = {name: {} for name in CAUSES}, {name: {"blur_error": blur_errors[name]} for name in CAUSES}

    def typical_error(constants: Allowances) -> float:
        errors = (
            [abs(finish_maps(*given, constants)[name] - truth[name]) for given, truth in group]
            for group, name in product(groups.values(), FOREST[:2])
        )
        return sum(np.log(np.nanmean(each)) for each in errors)

    grid = product((1.0, 1.5, 2.5), (0.1, 0.15, 0.2, 0.3), (50.0, 80.0, 150.0))
    constants = min((Allowances(*each, 1.0, nothing, known) for each in grid), key=typical_error)
    options = [constants._replace(steadied=factor) for factor in (0.7, 0.75, 0.8, 0.85, 0.9, 1.0)]
    constants = min(options, key=lambda each: fit_weights("ground_height", groups, each)[0])
    weights = {name: fit_weights(name, groups, constants)[1:] for name in CAUSES}
    fitted = constants._replace(
        shifts={n: weights[n][0] for n in weights}, errors={n: weights[n][1] | known[n] for n in weights}
    )
    print("FITTED =", fitted)
    for title, group in groups.items():
        pairs = [(finish_maps(*given, fitted), truth) for given, truth in group]
        found = {name: scores(pairs, name) for name in MOMENTS + FOREST[:2]}
        print(
            *title,
            *(f"| {name} " + " ".join(f"{value:.2f}" for value in each.values()) for name, each in found.items()),
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    simulated = scenes()
    seen = {title: [(from_device(scene), scene.truth) for scene in group] for title, group in simulated.items()}
    fit(seen, by_blur(simulated["fading", "forest"]))
