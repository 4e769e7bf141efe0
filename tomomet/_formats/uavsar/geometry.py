"""The incidence and the terrain's slope on the 2x8 grid."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._files.lazy import combined
from tomomet._formats.uavsar.annotation import Annotation
from tomomet._maps import PIXELS

REACH = 4
"""Cells on either side over which the slope is measured: about 40 m in all, as the DEM has a value every 30 m."""


def angles(annotation: Annotation, height: xr.Variable | None, look: xr.Variable | None) -> dict[str, xr.Variable]:
    """What the DEM's `height` and the `look` vectors (east, north, up) give, as far as they are there.

    That is the incidence and the range slope in degrees, and the cosine of the terrain's steepest slope.
    """
    if look is not None:
        across = combined(np.hypot, PIXELS, np.float64, look[..., 0], look[..., 1])
        down = combined(np.abs, PIXELS, np.float64, look[..., 2])
    elif height is not None and (ranges := _slant_ranges(annotation, height.sizes["range"])) is not None:
        down = combined(partial(np.subtract, annotation.number("Average Altitude")), PIXELS, np.float64, height)
        across = combined(_other_side, PIXELS, np.float64, down, xr.Variable("range", ranges))
    else:
        return {}
    found = {"incidence": combined(_angle, PIXELS, np.float32, across, down)}
    if height is not None:
        steps = [_step(table, axis) for axis in ("range", "azimuth") for table in (height, across)]
        found["slope"] = combined(_angle, PIXELS, np.float32, *steps[:2])
        looks = annotation.number("Number of Azimuth Looks in 2x8 SLC", default=8)
        cell = looks * annotation.number("1x1 SLC Azimuth Pixel Spacing", default=0.6)
        far, near = _neighbours(height.sizes["azimuth"])
        along = xr.Variable("azimuth", cell * np.maximum(far - near, 1))
        found["cosine"] = combined(_cosine_of_slope, PIXELS, np.float32, *steps, along)
    return found


def _slant_ranges(annotation: Annotation, cells: int) -> NDArray[np.float64] | None:
    keys = ("Average Altitude", "Image Starting Slant Range", "1x1 SLC Range Pixel Spacing")
    altitude, kilometres, spacing = (annotation.number(key, default=0) for key in keys)
    looks = annotation.number("Number of Range Looks in 2x8 SLC", default=2)
    ranges = 1000 * kilometres + spacing * (looks * np.arange(cells) + (looks - 1) / 2)
    return ranges if altitude and kilometres and spacing else None


def _neighbours(cells: int) -> list[NDArray[np.intp]]:
    return [np.clip(np.arange(cells) + shift, 0, cells - 1) for shift in (REACH, -REACH)]


def _step(table: xr.Variable, axis: str) -> xr.Variable:
    far, near = (table.isel({axis: cells}) for cells in _neighbours(table.sizes[axis]))
    return combined(np.subtract, PIXELS, np.float64, far, near)


def _cosine_of_slope(
    rise: NDArray[Any], run: NDArray[Any], rise_along: NDArray[Any], drift: NDArray[Any], along: NDArray[Any]
) -> NDArray[Any]:
    """A line of one slant range drifts across the track as the ground rises, so part of its rise is the range slope."""
    with np.errstate(invalid="ignore", divide="ignore"):
        range_gradient = rise / run
        azimuth_gradient = (rise_along - drift * range_gradient) / along
        return 1 / np.sqrt(1 + range_gradient**2 + azimuth_gradient**2)


def _other_side(side: NDArray[Any], hypotenuse: NDArray[Any]) -> NDArray[Any]:
    with np.errstate(invalid="ignore"):
        return np.sqrt(hypotenuse**2 - side**2)


def _angle(opposite: NDArray[Any], adjacent: NDArray[Any]) -> NDArray[Any]:
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.degrees(np.arctan(opposite / adjacent))
