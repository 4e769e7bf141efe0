"""Choose how `capon` and `beamforming` cut their profiles, on simulated forests. It prints the best three for each.

python scripts/fits/fit_profiles.py
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from scripts.known_answers.forests import forests, speckle
from tomomet._estimators.geometry import height_of_ambiguity
from tomomet._estimators.tomogram import CAPON_LOADING

Values = NDArray[Any]


class ProfileCase(NamedTuple):
    """One simulated stack's profiles about their peaks, and the truth."""

    heights: Values
    measured: Values
    thin: Values
    """This is the profile of a thin layer at the peak."""
    mean_height: Values
    spread: Values


def profile(covariance: Values, kz: Values, heights: Values, method: str) -> Values:
    """Return the beamforming or Capon profiles (..., height) in NumPy."""
    steering = np.exp(1j * kz[:, None] * heights[..., None, :])
    matrix = covariance if method == "beamforming" else np.linalg.inv(covariance + CAPON_LOADING * np.eye(len(kz)))
    steered = (steering.conj() * (matrix @ steering)).sum(-2).real
    return steered / len(kz) ** 2 if method == "beamforming" else 1 / steered


def stacks(method: str, half_window: float) -> Iterator[ProfileCase]:
    """Yield the profiles of simulated stacks, within this many heights of ambiguity of their peaks."""
    rng = np.random.default_rng(11)
    for tracks in (3, 4, 5, 6, 7, 7, 8, 10, 15) * 3:
        kz = (np.arange(tracks) + rng.uniform(-0.25, 0.25, tracks)) * 2 * np.pi / rng.uniform(90, 150)
        snr_db = rng.uniform(5, 20)
        smear = rng.choice([0, 0, 22])
        scene = forests(kz, 80, 4000 // tracks, rng.integers(10**6), snr_db=snr_db, phase_error=rng.uniform(0, 0.1))
        system = np.maximum(1 - abs(kz[:, None] - kz) * smear / (2 * np.pi), 0)
        covariance = speckle(scene.covariance * system, int(rng.uniform(40, 150)), rng)
        covariance *= tracks / np.einsum("pii->p", covariance).real[:, None, None]

        ambiguity = height_of_ambiguity(kz)
        search = ambiguity * np.linspace(-1 / 3, 2 / 3, 16 * tracks)
        in_range = profile(covariance, kz, search, method)
        offsets = ambiguity * np.linspace(-half_window, half_window, 24 * tracks)
        heights = search[in_range.argmax(1), None] + offsets
        loading = CAPON_LOADING if method == "capon" else 0
        noise = np.clip(tracks * in_range.min(1) - loading, 0, 1)[:, None, None]
        thin = profile((1 - noise) * system + noise * np.eye(tracks), kz, offsets, method)
        yield ProfileCase(heights, profile(covariance, kz, heights, method), thin, scene.mean_height, scene.spread)


def moments(heights: Values, values: Values, cut: float) -> tuple[Values, Values]:
    """Return the mean and the variance of the part of each profile above the cut."""
    floor = values.min(1, keepdims=True)
    peak = values.max(1, keepdims=True)
    weights = np.maximum(values - floor - cut * (peak - floor), 0)
    mean = np.average(heights, 1, weights)
    return mean, np.average((heights - mean[:, None]) ** 2, 1, weights)


def errors(cases: list[ProfileCase], cut: float) -> tuple[float, float, float]:
    """Return the RMSE of height and of spread, and the factor on the spread that gives the least of the latter."""
    residuals = []
    spreads = []
    for case in cases:
        mean, variance = moments(case.heights, case.measured, cut)
        residuals.append(mean - case.mean_height)
        spreads.append(np.sqrt(np.maximum(variance - moments(case.heights, case.thin, cut)[1], 0)))
    spread = np.concatenate(spreads)
    truth = np.concatenate([case.spread for case in cases])
    spread_factor = spread @ truth / (spread @ spread)
    return (
        np.sqrt(np.mean(np.square(residuals))),
        np.sqrt(np.mean((spread_factor * spread - truth) ** 2)),
        spread_factor,
    )


def main() -> None:
    for method in ("beamforming", "capon"):
        table = {}
        for half_window in (0.3, 0.4, 0.5):
            cases = list(stacks(method, half_window))
            table |= {(half_window, cut): errors(cases, cut) for cut in (0, 0.02, 0.05, 0.1, 0.2, 0.3, 0.5)}
        ranked = sorted(table.items(), key=lambda row: row[1][0] * row[1][1])
        for (half_window, cut), (height, spread, spread_factor) in ranked[:3]:
            print(
                f"{method}: HALF_WINDOW {half_window}, CUT_LEVEL {cut}, SPREAD_FACTOR {spread_factor:.2f}: "
                f"RMSE {height:.2f} m and {spread:.2f} m"
            )


if __name__ == "__main__":
    main()
