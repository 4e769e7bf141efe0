"""Redraw the studies of the MoMET paper into docs/images. It takes about three minutes.

The setting is the paper's: a regular array of 7 sensors, a source at 1 rad with a power of 100, and a noise of 10.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import tomomet
from scripts.known_answers.forests import speckle
from tomomet._estimators.momet.theory import cost_curve

ROOT = Path(__file__).parents[2]
KZ = np.arange(7.0)
SPREAD, POWER, NOISE = 0.1 * np.pi, 100, 10
ORDERS = (2, 3, 4, 6, 10)
LOOKS = np.array([10, 30, 100, 300, 1000, 3000])
RUNS = 1000
QUANTITIES = ("mean", "spread", "power")
LEVELS = (np.arange(2000) + 0.5) / 2000
SHAPES = {"Gaussian": np.exp(-0.5 * (16 * LEVELS - 8) ** 2), "uniform": LEVELS**0, "exponential": np.exp(-25 * LEVELS)}
RIVALS = {
    "MoMET, order 2": {"order": 2},
    "MoMET, order 10": {"order": 10},
    "MoMET, auto": {},
    "Gaussian ML": {"method": "gaussian_ml"},
    "decoupled": {"method": "decoupled"},
    "Capon": {"method": "capon"},
    "beamforming": {"method": "beamforming"},
}


def source(shape: str, spread: float) -> tuple[np.ndarray, np.ndarray]:
    """Positions, and the power at each."""
    weights = SHAPES[shape] / SHAPES[shape].sum()
    centred = LEVELS - weights @ LEVELS
    return 1 + spread * centred / np.sqrt(weights @ centred**2), POWER * weights


def exact(kz: np.ndarray, shape: str, spread: float) -> np.ndarray:
    positions, powers = source(shape, spread)
    steering = np.exp(1j * np.outer(kz, positions))
    return (steering * powers) @ steering.conj().T + NOISE * np.eye(len(kz))


def theory(shape: str, spread: float, order: int) -> tuple[np.ndarray, np.ndarray]:
    """The size of the bias, and the standard deviation for one look, as shares of the true values."""
    bias, covariance = tomomet.predict_errors(KZ, *source(shape, spread), noise_power=NOISE, looks=1, order=order)
    return abs(bias) / [1, spread, POWER], np.sqrt(np.diag(covariance)) / [1, spread, POWER]


def draws(shape: str, spread: float) -> np.ndarray:
    random = np.random.default_rng(0)
    return np.array([speckle(np.tile(exact(KZ, shape, spread), (RUNS, 1, 1)), looks, random) for looks in LOOKS])


def relative_rmse(covariance: np.ndarray, spread: float, options: dict) -> np.ndarray:
    """(quantity, looks)"""
    result = tomomet.estimate(covariance, KZ, looks=LOOKS[:, None], height_range=(1 - np.pi, 1 + np.pi), **options)
    ratios = np.array([result.mean_height, result.spread / spread, result.power / POWER])
    return np.sqrt(np.nanmean((ratios - 1) ** 2, axis=-1))


def panels(rows: int, columns: int, **options: object) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(3.4 * columns, 2.5 * rows + 0.9), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def save(figure: Figure, name: str, title: str) -> None:
    figure.suptitle(title)
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(ROOT / "docs" / "images" / f"{name}.png", dpi=85)


def cost_curves() -> None:
    figure, axes = panels(1, 2, sharey=True)
    positions = np.linspace(1 - 1.2, 1 + 4.2, 700)
    cases = [
        ("uniform, 7 regular sensors", KZ, "uniform", 11),
        ("Gaussian, 3 irregular", [0, 1.1, 1.93], "Gaussian", 5),
    ]
    for axis, (title, kz, shape, highest) in zip(axes[0], cases, strict=True):
        kz = np.array(kz)
        for order in (n for n in (2, 3, 4, 5, 8, 11) if n <= highest):
            axis.semilogy(positions, cost_curve(kz, exact(kz, shape, SPREAD), order, positions), label=f"order {order}")
        axis.set(title=title, xlabel="trial position (rad)", ylim=(1e-2, 1e6))
    axes[0, 0].set_ylabel("cost")
    save(figure, "cost", "The cost with many looks; the source is at 1 rad")


def biases() -> None:
    figure, axes = panels(3, 3, sharex=True, sharey=True)
    spreads = np.geomspace(0.02, 0.5, 12)
    for row, shape in zip(axes, SHAPES, strict=True):
        for order in ORDERS:
            bias = np.transpose([theory(shape, spread, order)[0] for spread in spreads])
            for axis, values, name in zip(row, bias, QUANTITIES, strict=True):
                axis.loglog(spreads, np.maximum(values, 1.5e-10), label=f"order {order}")
                axis.set(title=f"{name}, {shape}", ylim=(1e-10, 1))
    for axis in axes[-1]:
        axis.set_xlabel("spread (rad)")
        axis.set_xticks([0.02, 0.05, 0.1, 0.2, 0.5], ["0.02", "0.05", "0.1", "0.2", "0.5"])
        axis.minorticks_off()
    save(figure, "bias", "Relative bias with many looks; lines on the floor are zero, and order 3 can hide order 2")


def rmse_against_looks() -> None:
    figure, axes = panels(3, 3, sharex=True, sharey="col")
    for row, shape in zip(axes, SHAPES, strict=True):
        covariance = draws(shape, SPREAD)
        for colour, order in enumerate(ORDERS):
            measured = relative_rmse(covariance, SPREAD, {"order": order})
            for axis, values, bias, deviation, name in zip(
                row, measured, *theory(shape, SPREAD, order), QUANTITIES, strict=True
            ):
                axis.loglog(LOOKS, values, "o", ms=4, color=f"C{colour}", label=f"order {order}")
                axis.loglog(LOOKS, np.sqrt(bias**2 + deviation**2 / LOOKS), lw=1, color=f"C{colour}")
                axis.set_title(f"{name}, {shape}")
    for axis in axes[-1]:
        axis.set_xlabel("looks")
    save(figure, "rmse", f"Relative RMSE: {RUNS:,} runs (dots) and the theory (lines)")


def competitors() -> None:
    for shape in SHAPES:
        figure, axes = panels(3, 3, sharex=True)
        for row, share in zip(axes, (10, 5, 3), strict=True):
            spread = 2 * np.pi / len(KZ) / share
            covariance = draws(shape, spread)
            for label, options in RIVALS.items():
                style = {"lw": 2.5, "color": "black"} if not options else {"ls": "-" if "order" in options else "--"}
                for axis, values, name in zip(row, relative_rmse(covariance, spread, options), QUANTITIES, strict=True):
                    axis.loglog(LOOKS, values, label=label, **style)
                    axis.set_title(f"{name}, resolution / {share}")
        for axis in axes[-1]:
            axis.set_xlabel("looks")
        save(
            figure,
            f"competitors-{shape.lower()}",
            f"Relative RMSE over {RUNS:,} runs: {shape} sources of three spreads",
        )


if __name__ == "__main__":
    (ROOT / "docs" / "images").mkdir(exist_ok=True)
    for study in (cost_curves, biases, rmse_against_looks, competitors):
        study()
