"""Choose how `capon` and `beamforming` cut their profiles, on simulated forests. It prints the best three for each.

python scripts/fits/fit_profiles.py
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from scripts.known_answers.forests import forests, speckle
from tomomet._estimators.geometry import height_of_ambiguity
from tomomet._estimators.tomogram import LOADING

Values = NDArray[Any]


class Profiles(NamedTuple):
    heights: Values
    measured: Values
    thin: Values
    """What a thin layer at the peak would give."""
    mean_height: Values
    spread: Values


def profile(covariance: Values, kz: Values, heights: Values, method: str) -> Values:
    steering = np.exp(1j * kz[:, None] * heights[..., None, :])
    matrix = covariance if method == "beamforming" else np.linalg.inv(covariance + LOADING * np.eye(len(kz)))
    steered = (steering.conj() * (matrix @ steering)).sum(-2).real
    return steered / len(kz) ** 2 if method == "beamforming" else 1 / steered


def stacks(method: str, reach: float) -> Iterator[Profiles]:
    rng = np.random.default_rng(11)
    for tracks in (3, 4, 5, 6, 7, 7, 8, 10, 15) * 3:
        kz = (np.arange(tracks) + rng.uniform(-0.25, 0.25, tracks)) * 2 * np.pi / rng.uniform(90, 150)
        snr_db, smear = rng.uniform(5, 20), rng.choice([0, 0, 22])
        scene = forests(kz, 80, 4000 // tracks, rng.integers(10**6), snr_db=snr_db, phase_error=rng.uniform(0, 0.1))
        system = np.maximum(1 - abs(kz[:, None] - kz) * smear / (2 * np.pi), 0)
        covariance = speckle(scene.covariance * system, int(rng.uniform(40, 150)), rng)
        covariance *= tracks / np.einsum("pii->p", covariance).real[:, None, None]

        ambiguity = height_of_ambiguity(kz)
        search = ambiguity * np.linspace(-1 / 3, 2 / 3, 16 * tracks)
        whole = profile(covariance, kz, search, method)
        offsets = ambiguity * np.linspace(-reach, reach, 24 * tracks)
        heights = search[whole.argmax(1), None] + offsets
        noise = np.clip(tracks * whole.min(1) - LOADING * (method == "capon"), 0, 1)[:, None, None]
        thin = profile((1 - noise) * system + noise * np.eye(tracks), kz, offsets, method)
        yield Profiles(heights, profile(covariance, kz, heights, method), thin, scene.mean_height, scene.spread)


def moments(heights: Values, values: Values, cut: float) -> tuple[Values, Values]:
    floor, peak = values.min(1, keepdims=True), values.max(1, keepdims=True)
    weights = np.maximum(values - floor - cut * (peak - floor), 0)
    mean = np.average(heights, 1, weights)
    return mean, np.average((heights - mean[:, None]) ** 2, 1, weights)


def errors(cases: list[Profiles], cut: float) -> tuple[float, float, float]:
    """The RMSE of height and of spread, and the stretch that gives the least of the latter."""
    misses, spreads = [], []
    for case in cases:
        mean, variance = moments(case.heights, case.measured, cut)
        misses.append(mean - case.mean_height)
        spreads.append(np.sqrt(np.maximum(variance - moments(case.heights, case.thin, cut)[1], 0)))
    spread, truth = np.concatenate(spreads), np.concatenate([case.spread for case in cases])
    stretch = spread @ truth / (spread @ spread)
    return np.sqrt(np.mean(np.square(misses))), np.sqrt(np.mean((stretch * spread - truth) ** 2)), stretch


if __name__ == "__main__":
    for method in ("beamforming", "capon"):
        table = {}
        for reach in (0.3, 0.4, 0.5):
            cases = list(stacks(method, reach))
            table |= {(reach, cut): errors(cases, cut) for cut in (0, 0.02, 0.05, 0.1, 0.2, 0.3, 0.5)}
        for (reach, cut), (height, spread, stretch) in sorted(table.items(), key=lambda row: row[1][0] * row[1][1])[:3]:
            print(f"{method}: REACH {reach}, CUT {cut}, STRETCH {stretch:.2f}: RMSE {height:.2f} m and {spread:.2f} m")
