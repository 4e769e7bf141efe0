"""What a pixel's neighbours in range tell of its ground: where it is likely to lie, and how it slopes.

Both are worked out from the finished forest maps, in NumPy, which does as well as fitting every pixel a second time.
Arrays are (azimuth, range), and neighbours are `apart` pixels away, so that their windows do not overlap.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Values = NDArray[np.floating[Any]]

NEIGHBOURS = 2
"""How many on either side a pixel depends on."""
BREAK = 0.1 / 40
"""The chance, per metre of height, that the ground breaks off from its neighbours': one pixel in ten, within 40 m."""
WIDEST_RATIO = 1.6


class Ground(NamedTuple):
    height: Values
    error: Values


def beside(values: Values, pixels: int) -> Values:
    """The values this many pixels further in range, and NaN where there are none."""
    padded = np.pad(values, [(0, 0), (abs(pixels), abs(pixels))], constant_values=np.nan)
    return padded[:, abs(pixels) + pixels :][:, : values.shape[1]]


def steady_ground(ground: Ground, apart: int, wander: float) -> Ground:
    """Each ground, drawn towards its two neighbours' as far as it is less sure than they are.

    From one pixel to the next, the ground is taken to wander by `wander` metres about the flattening surface.
    """
    heights, errors = (np.stack([beside(values, side * apart) for side in (-1, 1)]) for values in ground)
    weights, heights = np.nan_to_num(1 / (errors**2 + wander**2)), np.nan_to_num(heights)
    total = weights.sum(0)
    expected = (weights * heights).sum(0) / total
    variance = ground.error**2 + (1 + (weights * (heights - expected) ** 2).sum(0) / 2) / total
    surprise = expected - ground.height
    density = np.exp(-(surprise**2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)
    gain = np.nan_to_num(ground.error**2 / variance * density / (density + BREAK))
    return Ground(ground.height + gain * np.nan_to_num(surprise), ground.error * np.sqrt(1 - gain))


class Tilt(NamedTuple):
    ratio: Values
    """The stretch of the ground beneath the canopy, over that of the flattening surface."""
    doubt: Values
    """Its standard error."""


def ground_tilt(
    ground: Ground, top: Values, stretch: Values, incidence: Values, apart: int, step: float, usual: float
) -> Tilt:
    """`step` is the metres on the ground to the neighbour in higher columns, and `usual` the RMS of the ratio about 1.

    With Z the elevation and r the slant range, the stretch is ``1 + cos t dZ/dr``. A crown at height h stands on
    ground that lies ``h cos t`` further in range, so the stretch that counts is the one half way there.
    """
    cot = 1 / np.tan(np.radians(incidence))
    middle = np.clip(top * cot / (2 * abs(step)), 0, NEIGHBOURS - 0.5)  # in neighbours, away from the radar
    away = apart * int(np.sign(step))
    ratio, doubt = np.ones_like(top), np.zeros_like(top)
    for near in range(-1, NEIGHBOURS):
        height, error, slope = (
            np.stack([beside(values, away * number) for number in (near, near + 1)]) for values in (*ground, stretch)
        )
        between = (slope.mean(0) + cot * np.diff(height * slope, axis=0)[0] / abs(step)) / stretch
        noise = ((cot * error * slope / (step * stretch)) ** 2).sum(0)
        trust = np.nan_to_num(usual**2 / (usual**2 + noise))
        weight = np.maximum(1 - abs(middle - near - 0.5), 0)
        ratio += weight * trust * np.nan_to_num(between - 1)
        doubt += weight * usual * np.sqrt(1 - trust)
    return Tilt(np.clip(ratio, 1 / WIDEST_RATIO, WIDEST_RATIO), doubt)
