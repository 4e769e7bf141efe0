"""Measure the accuracy figures of docs/accuracy.md on simulated forests. Each part takes a few minutes of one core.

python scripts/studies/accuracy.py [orders] [errors] [flags] [methods] [--tracks 3 7 25]
"""

import argparse

import numpy as np
from numpy.polynomial import chebyshev

import tomomet
from scripts.known_answers.forests import Forests, biomass_forests, coverage, forests, plain_capon, rmse, speckle
from scripts.known_answers.paper import IRREGULAR, gaussian, regular
from tomomet._estimators.estimate import Estimate
from tomomet._maps import Flag

# Ambiguity, looks, and how far the tracks stray from even steps.
STACKS = [(80, 50, 0.0), (80, 200, 0.15), (110, 100, 0.3), (140, 50, 0.15), (140, 200, 0.0)]
SEED = 1000
PIXELS = 10_000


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


def errors(result: Estimate, scene: Forests, answered: float = 0.999) -> np.ndarray:
    """Over the pixels that have a height. Only a stack far too coarse for its forest leaves a few without."""
    has = np.isfinite(result.mean_height)
    assert has.mean() > answered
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


def estimate(scene: Forests, looks: int, **options: object) -> Estimate:
    return tomomet.estimate(scene.covariance, scene.kz, looks=looks, system_coherence=scene.system_coherence, **options)


def usable(result: Estimate) -> np.ndarray:
    return result.flags | Flag.NEGATIVE_VARIANCE == Flag.NEGATIVE_VARIANCE


def error_bars() -> None:
    print("\n| case | RMSE of height, spread | bias of spread, power | misfit | usable | coverage: short | tall |")
    cases = {
        "BIOMASS": (biomass_forests, IRREGULAR, 100, {}, {}),
        "BIOMASS, 30 looks": (biomass_forests, IRREGULAR, 30, {}, {}),
        "BIOMASS, phase errors of 0.2 rad": (biomass_forests, IRREGULAR, 100, {"phase_error": 0.2}, {}),
        "BIOMASS, inverse weighting": (biomass_forests, IRREGULAR, 100, {}, {"weighting": "inverse"}),
        "BIOMASS, 3 tracks": (biomass_forests, IRREGULAR[2:5], 100, {}, {}),
        "ideal": (forests, IRREGULAR, 50, {}, {}),
        "ideal, 200 looks": (forests, IRREGULAR, 200, {}, {}),
        "ideal, inverse weighting": (forests, IRREGULAR, 50, {}, {"weighting": "inverse"}),
        "ideal, signal-to-noise ratio 0 dB": (forests, IRREGULAR, 50, {"snr_db": 0}, {}),
        "phase errors of 0.1 rad, 10 % decorrelation": (
            forests, IRREGULAR, 50, {"phase_error": 0.1, "decorrelation": 0.1}, {},
        ),
        "ideal, ambiguity 80 m, 200 looks": (forests, IRREGULAR * 118 / 80, 200, {}, {}),
        "ideal, 3 tracks, ambiguity 80 m": (forests, regular(3, 80), 50, {}, {}),
    }  # fmt: skip
    for name, (simulate, kz, looks, faults, options) in cases.items():
        scene = simulate(kz, PIXELS, looks, SEED, **faults)
        result = estimate(scene, looks, **options)
        short, tall = (", ".join(f"{100 * share:.0f}" for share in row) + " %" for row in coverage(result, scene))
        height, spread = errors(result, scene)
        bias = f"{np.nanmean(result.spread - scene.spread):+.2f} m, {np.nanmean(result.power) - 1:+.0%}"
        quality = f"{np.nanmedian(result.misfit):.1f} | {usable(result).mean():.0%}"
        print(f"| {name} | {height:.2f}, {spread:.2f} m | {bias} | {quality} | {short} | {tall} |", flush=True)
    flagged = result.flags & Flag.TOO_WIDE > 0
    covered = abs(result.spread - scene.spread) < 1.96 * result.spread_std
    print(f"\nIn the last, too_wide flags {flagged[scene.top > 30].mean():.0%} of the tall forest.", end=" ")
    print(f"The coverage of the other pixels' spreads is {covered[~flagged].mean():.0%}.")


def flags() -> None:
    print("\n| phase errors, rad | poor_fit | RMSE of height, spread in the usable pixels | coverage of heights |")
    for size in (0.1, 0.3, 0.5, 0.7):
        scene = forests(IRREGULAR, PIXELS, 50, SEED, phase_error=size)
        result = estimate(scene, 50)
        is_usable, poor = usable(result), result.flags & Flag.POOR_FIT > 0
        height, spread = (
            rmse(getattr(result, n)[is_usable], getattr(scene, n)[is_usable]) for n in ("mean_height", "spread")
        )
        covered = abs(result.mean_height - scene.mean_height) < 1.96 * result.mean_height_std
        print(f"| {size} | {poor.mean():.0%} | {height:.1f}, {spread:.1f} m | {covered[is_usable].mean():.0%} |")

    print(
        "\n| coherence | phase errors, rad | no answer | ambiguous | outliers in those | usable | outliers in those |"
    )
    kz = IRREGULAR[[0, 1, 1, 3, 3, 4, 6]] + 0.003 * np.arange(7)
    for coherence, size in [(0.2, 0), (0.2, 0.5), (0.4, 0.5), (0.4, 0.8)]:
        rng = np.random.default_rng(SEED)
        turns = np.exp(1j * size * rng.standard_normal((PIXELS, 7, 1)))
        thin = gaussian(kz, 0, 0, coherence, 1 - coherence) * turns * turns.conj().swapaxes(1, 2)
        result = tomomet.estimate(speckle(thin, 30, rng), kz, looks=30)
        outlier, none = abs(result.mean_height) > 25, np.isnan(result.mean_height)
        groups = result.flags & Flag.AMBIGUOUS > 0, usable(result)
        shares = " | ".join(
            f"{group.mean():.0%} | {outlier[group].sum() / max(group.sum(), 1):.1%}" for group in groups
        )
        print(f"| {coherence} | {size} | {none.mean():.0%} | {shares} |")


def competitors() -> None:
    print("\n| method | BIOMASS: RMSE of height, spread, power | ideal: likewise |")
    scenes = [(biomass_forests(IRREGULAR, PIXELS, 100, SEED), 100), (forests(IRREGULAR, PIXELS, 50, SEED), 50)]
    for method in ("momet", "gaussian_ml", "decoupled", "capon", "beamforming"):
        cells = []
        for scene, looks in scenes:
            result = estimate(scene, looks, method=method)
            height, spread = errors(result, scene, answered=0)
            power, none = np.sqrt(np.nanmean((result.power - 1) ** 2)), np.isnan(result.mean_height).mean()
            cells.append(f"{height:.2f} m, {spread:.2f} m, {power:.0%} (no answer {none:.1%})")
        print(f"| `{method}` | {' | '.join(cells)} |", flush=True)
    plain = [map(rmse, plain_capon(s.covariance, s.kz), (s.mean_height, s.spread)) for s, _ in scenes]
    print("| Capon above its lower quartile |", " | ".join("{:.2f} m, {:.2f} m".format(*both) for both in plain), "|")

    scene, looks = scenes[0]
    fixed = {order: errors(estimate(scene, looks, order=order), scene, 0.99) for order in (3, 4, 5, 6)}
    print("\nBIOMASS, by order:", "; ".join(f"{order}: {a:.2f} m, {b:.2f} m" for order, (a, b) in fixed.items()))
    print("BIOMASS, with no system coherence: {:.2f} m, {:.2f} m".format(
        *errors(estimate(scene._replace(system_coherence=None), looks), scene)
    ))  # fmt: skip


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", help="all of them, if none is named")
    parser.add_argument("--tracks", type=int, nargs="*", default=[3, 4, 5, 7, 10, 15, 25])
    arguments = parser.parse_args()
    parts = {"orders": lambda: against_fixed_orders(arguments.tracks), "errors": error_bars, "flags": flags}
    parts |= {"methods": competitors}
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"there is no part {', '.join(unknown)}: choose from {', '.join(parts)}")
    for part in arguments.parts or parts:
        parts[part]()
