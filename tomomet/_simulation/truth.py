"""The true maps of a realistic scene: those of the scatterers whose range falls in each window."""

from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter

from tomomet._maps import Pair
from tomomet._numerics.forest.prior import TOP_SHARE
from tomomet._simulation.echoes import Echoes
from tomomet._simulation.lattice import Values

LEVEL = 1.0
"""The metres between the levels on which the canopy's power is counted."""


def true_maps(echoes: Echoes, window: Pair, around: Pair = (1, 1)) -> dict[str, Values]:
    """For windows that do not overlap. The moments have the polarisations on their first axis.

    The canopy's height is that of `around` windows about each, since a single sample holds too few trees to have one.
    """
    rows, columns = (size // side for size, side in zip(echoes.angle.shape, window, strict=True))
    row, column = np.arange(len(echoes.angle))[:, None] // window[0], (echoes.sample + 0.5) // window[1]
    inside = (row < rows) & (column >= 0) & (column < columns)
    pixel = np.where(inside, row * columns + column, rows * columns).astype(int)

    def total(layers: slice, values: Any, bins: Any = 0, count: int = 1) -> Values:
        index = pixel[layers] * count + bins
        sums = np.bincount(index.ravel(), np.broadcast_to(values, index.shape).ravel(), (rows * columns + 1) * count)
        return np.asarray(sums[:-count], float).reshape(rows, columns, count)

    def summed(layers: slice, signature: Any) -> Values:
        return np.trace(signature).real * total(layers, echoes.power[layers])[..., 0] / (window[0] * window[1])

    ground, canopy = np.s_[:1], np.s_[1:]
    above = echoes.ground + echoes.height
    power, first, second = (
        sum(
            np.diag(signature).real * total(layers, echoes.power[layers] * above[layers] ** order)
            for layers, signature in zip((ground, canopy), echoes.signatures, strict=True)
        ).transpose(2, 0, 1)  # type: ignore[union-attr]
        for order in range(3)
    )
    height, wood = echoes.height[canopy], echoes.power[canopy]
    own = [total(canopy, wood * height**order)[..., 0] for order in range(3)]
    levels = (height / LEVEL).astype(int)
    profile = total(canopy, wood, levels, levels.max() + 1).astype("f4")
    with np.errstate(invalid="ignore", divide="ignore"):
        return {
            "mean_height": first / power,
            "spread": np.sqrt(np.maximum(second / power - (first / power) ** 2, 0)),
            "power": power / (window[0] * window[1]),
            "ground_height": (total(ground, echoes.ground) / total(ground, 1))[..., 0],
            "canopy_height": _top(uniform_filter(profile, (*around, 1))),
            "ground_power": summed(ground, echoes.signatures[0]),
            "canopy_power": summed(canopy, echoes.signatures[1]),
            "canopy_mean_height": np.nan_to_num(own[1] / own[0]),
            "canopy_spread": np.nan_to_num(np.sqrt(np.maximum(own[2] / own[0] - (own[1] / own[0]) ** 2, 0))),
        }


def _top(profile: Any) -> Values:
    """The height with `TOP_SHARE` of a profile (..., level) below it, or 0 if it has no power."""
    below = profile.cumsum(-1)
    wanted = TOP_SHARE * below[..., -1:]
    level = (below >= wanted).argmax(-1)[..., None]
    excess = (np.take_along_axis(below, level, -1) - wanted) / np.take_along_axis(profile, level, -1)
    return np.where(wanted > 1e-7, LEVEL * (level + 1 - excess), 0)[..., 0]
