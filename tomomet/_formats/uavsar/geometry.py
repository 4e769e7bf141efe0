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
    """In degrees, from the DEM's `height` and the `look` vectors (east, north, up), as far as they are there."""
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
        found["slope"] = combined(_angle, PIXELS, np.float32, _step(height), _step(across))
    return found


def _slant_ranges(annotation: Annotation, cells: int) -> NDArray[np.float64] | None:
    keys = ("Average Altitude", "Image Starting Slant Range", "1x1 SLC Range Pixel Spacing")
    altitude, kilometres, spacing = (annotation.number(key, default=0) for key in keys)
    looks = annotation.number("Number of Range Looks in 2x8 SLC", default=2)
    ranges = 1000 * kilometres + spacing * (looks * np.arange(cells) + (looks - 1) / 2)
    return ranges if altitude and kilometres and spacing else None


def _step(table: xr.Variable) -> xr.Variable:
    cells = np.arange(table.sizes["range"])
    far, near = (table.isel(range=np.clip(cells + shift, 0, cells[-1])) for shift in (REACH, -REACH))
    return combined(np.subtract, PIXELS, np.float64, far, near)


def _other_side(side: NDArray[Any], hypotenuse: NDArray[Any]) -> NDArray[Any]:
    with np.errstate(invalid="ignore"):
        return np.sqrt(hypotenuse**2 - side**2)


def _angle(opposite: NDArray[Any], adjacent: NDArray[Any]) -> NDArray[Any]:
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.degrees(np.arctan(opposite / adjacent))
