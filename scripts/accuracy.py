"""Measure the accuracy figures of docs/accuracy.md on simulated forests. It takes about five minutes of one core.

python scripts/accuracy.py [--tracks 3 7 25]
"""

import argparse

import numpy as np
from numpy.polynomial import chebyshev

import tomomet
from known_answers.forests import Forests, coverage, forests, rmse
from known_answers.paper import IRREGULAR, regular

# Ambiguity, looks, and how far the tracks stray from even steps.
STACKS = [(80, 50, 0.0), (80, 200, 0.15), (110, 100, 0.3), (140, 50, 0.15), (140, 200, 0.0)]
SEED = 1000  # Not among the seeds that the automatic order was fitted on.


def fixed_order_errors(scene: Forests, kz: np.ndarray, order: int, ambiguity: float) -> list[float]:
    """The paper's unweighted estimator in float64 on a fine grid, which needs no compiling for each order."""
    first, second = np.triu_indices(len(kz), 1)
    lag, pairs = kz[first] - kz[second], scene.covariance[:, first, second]
    x = lag / np.ptp(kz)
    powers = chebyshev.chebvander(x, order)
    even, triangle = np.linalg.qr(powers[:, ::2])
    odd = np.linalg.qr(powers[:, 1 : order - 1 : 2] * x[:, None] ** 2)[0]
    heights = np.linspace(-ambiguity / 3, 2 * ambiguity / 3, 500)
    turns = np.exp(-1j * np.outer(lag, heights))
    real, imag = (np.tensordot(pairs, turns[..., None] * basis[:, None], 1) for basis in (even, odd))
    real, imag = real.real, imag.imag
    at_zero = [chebyshev.chebval(0, chebyshev.chebder(np.eye(order + 1)[:, ::2], n)) for n in (0, 2)]
    power, bend = np.moveaxis(real @ np.linalg.solve(triangle.T, np.transpose(at_zero)), -1, 0)
    best = np.where(power > 0, (real**2).sum(-1) + (imag**2).sum(-1), -1).argmax(1)
    variance = -(bend / power)[np.arange(len(best)), best] / np.ptp(kz) ** 2
    return [rmse(heights[best], scene.mean_height), rmse(np.sqrt(np.maximum(variance, 0)), scene.spread)]


def errors(result: object, scene: Forests) -> np.ndarray:
    """Over the pixels that have a height. Only a stack far too coarse for its forest leaves a few without."""
    has = np.isfinite(result.mean_height)
    assert has.mean() > 0.999
    return np.array([rmse(getattr(result, name)[has], getattr(scene, name)[has]) for name in ("mean_height", "spread")])


def span(values: np.ndarray, form: str = ".2f") -> str:
    return f"{values.min():{form}} to {values.max():{form}}"


def against_fixed_orders(track_counts: list[int]) -> None:
    print("| tracks | height RMSE, m | spread RMSE, m | height, over the best order's | spread, likewise |")
    for tracks in track_counts:
        ours, best = [], []
        for number, (ambiguity, looks, stray) in enumerate(STACKS):
            offsets = stray * np.random.default_rng([SEED, number]).uniform(-1, 1, tracks - 2)
            kz = regular(tracks, ambiguity) + np.pad(offsets, 1) * 2 * np.pi / ambiguity
            scene = forests(kz, 1000 if tracks < 15 else 400, looks, SEED + number)
            highest = min(2 * tracks - 3 + 2 * (stray > 0), tracks * (tracks - 1) - 1)
            orders = range(2, highest + 1) if tracks < 15 else range(9, highest + 1, 2)
            best.append(np.min([fixed_order_errors(scene, kz, order, ambiguity) for order in orders], axis=0))
            ours.append(errors(tomomet.estimate(scene.covariance, kz, looks=looks), scene))
        columns = *np.transpose(ours), *np.divide(ours, best).T
        print(f"| {tracks} | {' | '.join(map(span, columns))} |", flush=True)


def error_bars() -> None:
    print("\n| case | RMSE of height, spread | power bias | held, short forest | held, tall forest |")
    cases = {
        "default": (IRREGULAR, 50, {}, {}),
        "200 looks": (IRREGULAR, 200, {}, {}),
        "inverse weighting": (IRREGULAR, 50, {}, {"weighting": "inverse"}),
        "signal-to-noise ratio 0 dB": (IRREGULAR, 50, {"snr_db": 0}, {}),
        "phase errors of 0.1 rad, 10 % decorrelation": (IRREGULAR, 50, {"phase_error": 0.1, "decorrelation": 0.1}, {}),
        "ambiguity 80 m, 200 looks": (IRREGULAR * 118 / 80, 200, {}, {}),
        "3 tracks, ambiguity 80 m": (regular(3, 80), 50, {}, {}),
    }
    for name, (kz, looks, faults, options) in cases.items():
        scene = forests(kz, 10_000, looks, SEED, **faults)
        result = tomomet.estimate(scene.covariance, kz, looks=looks, **options)
        short, tall = (", ".join(f"{100 * share:.0f}" for share in row) + " %" for row in coverage(result, scene))
        height, spread = errors(result, scene)
        print(f"| {name} | {height:.2f}, {spread:.2f} m | {result.power.mean() - 1:+.1%} | {short} | {tall} |")


def competitors() -> None:
    print("\n| method | height RMSE | spread RMSE | power RMSE |")
    scene = forests(IRREGULAR, 10_000, 50, SEED)
    for method in ("momet", "gaussian_ml", "decoupled", "capon", "beamforming"):
        result = tomomet.estimate(scene.covariance, IRREGULAR, looks=50, method=method)
        height, spread = errors(result, scene)
        print(f"| `{method}` | {height:.2f} m | {spread:.2f} m | {rmse(result.power, 1):.0%} |")

    heights = np.linspace(-39, 78, 400)
    steering = np.exp(1j * np.outer(IRREGULAR, heights))
    profile = 1 / ((np.linalg.inv(scene.covariance) @ steering) * steering.conj()).sum(1).real
    floors = {f"{share} x the lowest point": share * profile.min(1) for share in (1, 1.5, 2, 3)}
    for name, floor in (floors | {"the median": np.median(profile, 1)}).items():
        excess = np.maximum(profile - floor[:, None], 0)
        mean, square = (excess @ heights**n / excess.sum(1) for n in (1, 2))
        spread = rmse(np.sqrt(square - mean**2), scene.spread)
        print(f"| Capon cut at {name} | {rmse(mean, scene.mean_height):.2f} m | {spread:.2f} m | |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tracks", type=int, nargs="*", default=[3, 4, 5, 7, 10, 15, 25])
    against_fixed_orders(parser.parse_args().tracks)
    error_bars()
    competitors()
