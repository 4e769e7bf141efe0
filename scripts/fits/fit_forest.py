"""Fit the constants of `tomomet/_numerics/forest/tuning.py` to simulated forests, and print them.

    python scripts/fits/fit_forest.py

The loss is the sum over the scenes of the logarithms of the ground's and the top's RMSE. The error scales then give
the 95 % intervals their coverage, over all those scenes together. No real data are used.
"""

from functools import cache, partial
from typing import Any

import jax
import numpy as np
from scipy.optimize import least_squares

from scripts.known_answers.canopies import FLAWED, RADARS, Forests, Radar, forests
from tomomet._numerics.batching.compiling import default_platform, jit_for
from tomomet._numerics.batching.pixelwise import pixelwise
from tomomet._numerics.forest.classes import forest_classes
from tomomet._numerics.forest.kernel import fit_forest
from tomomet._numerics.forest.options import ForestOptions
from tomomet._numerics.forest.quality import HEIGHTS, to_forest_maps
from tomomet._numerics.forest.tuning import Tuning

PIXELS = 640
START = {
    "loading": 0.12,
    "noise": 0.45,
    "noise_error": 0.25,
    "contrast_noise_error": 0.5,
    "speckle": 1.0,
    "phase_error": 0.16,
    "usual_misfit": 0.5,
    "doubt": 1.2,
}
PULL = 0.2
"""Holds a constant that the scenes hardly feel near its start."""


def scenes() -> list[Forests]:
    seven, three, six = (RADARS[name] for name in ("satellite, 7 tracks", "satellite, 3 tracks", "airborne, 6 tracks"))
    flight = Radar((0, 0.045, 0.1, 0.16, 0.2, 0.27, 0.33), 80, 1.5)
    near, uneven = Radar((0, 0.1, 0.22, 0.3, 0.42, 0.52), 60, 1.5), Radar((0, 0.04, 0.12, 0.15, 0.23, 0.26), 60, 1.5)
    boreal = FLAWED | {"tops": (3, 28), "ground_db": (-5, 10)}
    seeds = iter(range(100, 200))

    def draw(radar: Radar, **changes: Any) -> Forests:
        return forests(radar, PIXELS, next(seeds), **changes)

    return [
        draw(seven),
        draw(seven._replace(looks=40), **FLAWED),
        draw(seven, tops=(0, 8)),
        draw(flight),
        draw(flight._replace(looks=600)),
        draw(flight, **FLAWED),
        draw(three),
        draw(three._replace(looks=250)),
        draw(six).only("HH"),
        draw(six, **boreal).only("HH"),
        draw(near, **boreal).only("HH"),
        draw(uneven, **boreal).only("HH"),
        draw(seven).only("HV").on_known_ground(np.random.default_rng(0).normal(0, 1, PIXELS)),
        draw(flight, **FLAWED).only("HV").on_known_ground(np.random.default_rng(1).normal(0, 1, PIXELS)),
    ]


@cache
def compiled(names: tuple[str, ...], tracks: int) -> Any:
    """The kernel with its constants as an argument."""
    fit = partial(fit_forest, ForestOptions(names), forest_classes(tracks, names))
    kernel = pixelwise(lambda *args: to_forest_maps(fit(*args)), block=32)
    return jit_for(default_platform(), jax.vmap(kernel, (None, 0, 0, None, 0, None, 0)))


def estimate(scene: Forests, tuning: Tuning) -> dict[str, np.ndarray]:
    given = scene.inputs
    tracks = given["kz"].shape[-1]
    real = given["kz"], float(given["looks"]), given["system_coherence"], given["days"], given.get("ground_height")
    constants, real = jax.tree.map(np.float32, (tuning, real))
    return jax.device_get(compiled(given["polarizations"], tracks)(constants, given["covariance"], *real))


def main() -> None:
    all_scenes = scenes()

    def tuning(logarithms: np.ndarray) -> Tuning:
        constants = np.exp(logarithms - 1) * list(START.values())
        return Tuning(**dict(zip(START, constants, strict=True)), error_scales=(1.0,) * len(HEIGHTS))

    def errors(logarithms: np.ndarray) -> np.ndarray:
        """(scene, ground or top, pixel)"""
        results = ((estimate(scene, tuning(logarithms)), scene.truth) for scene in all_scenes)
        return np.nan_to_num([[maps[name] - truth[name] for name in list(HEIGHTS)[:2]] for maps, truth in results])

    def residuals(logarithms: np.ndarray, rmse: np.ndarray) -> np.ndarray:
        return np.append(errors(logarithms) / (rmse[..., None] * PIXELS**0.5), PULL * (logarithms - 1))

    best = np.ones(len(START))
    for _ in range(3):  # Least squares of errors over their last RMSE minimise the sum of the logarithms.
        rmse = np.sqrt(np.mean(errors(best) ** 2, axis=-1))
        print(f"geometric mean RMSE {np.exp(np.log(rmse).mean()):.3f} m")
        best = least_squares(residuals, best, args=(rmse,), bounds=(-1, 2), diff_step=0.03, max_nfev=4).x
    print("RMSE of ground and top:", np.sqrt(np.mean(errors(best) ** 2, axis=-1)).round(2), sep="\n")
    for name in START:
        print(f"{name} = {getattr(tuning(best), name):.2g}")

    results = [(estimate(scene, tuning(best)), scene.truth) for scene in all_scenes]
    sizes = [[abs(maps[name] - truth[name]) / maps[name + "_std"] for maps, truth in results] for name in HEIGHTS]
    print("error_scales =", tuple(round(float(np.nanquantile(size, 0.95)) / 1.96, 2) for size in sizes))


if __name__ == "__main__":
    main()
