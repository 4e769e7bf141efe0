"""The multilook window that suits a stack."""

import math
from typing import NamedTuple

import xarray as xr

from tomomet._maps import PIXELS, Pair
from tomomet._numerics.looks import measure_oversampling
from tomomet._settings.input import InputSettings
from tomomet._settings.processing import LARGEST_WINDOW
from tomomet._stack.sampling import patches

ENOUGH_LOOKS = 50
TOO_FEW_LOOKS = 25
"""Covariances with fewer looks than this are averaged further. Others keep their resolution."""


class Window(NamedTuple):
    sides: Pair
    looks: float | None
    remark: str


def choose_window(stack: xr.Dataset, settings: InputSettings, stated: Pair | None = None) -> Window:
    """The `stated` window, or the smallest that is about square on the ground and holds enough looks."""
    spacing = [stack.attrs.get(f"{axis}_spacing", 0.0) for axis in PIXELS]
    own = stack.attrs.get("looks")
    if "covariance" in stack and (own is None or own >= TOO_FEW_LOOKS):
        sides = stated or (1, 1)
        return Window(sides, own and own * math.prod(sides), "These covariances are averaged already.")
    images = list(patches(stack.variables["slc"], 64)) if "slc" in stack and not settings.oversampling else []
    # Inverse weighting and the Capon profiles need clearly more looks than tracks.
    wanted = max(ENOUGH_LOOKS, 2 * stack.sizes["track"])
    steps = spacing if all(spacing) else [1.0, 1.0]
    height, width = (min(stack.sizes[axis], LARGEST_WINDOW) for axis in PIXELS)
    for count in range(1, LARGEST_WINDOW + 1):
        rows, columns = (max(1, round(count * max(steps) / step)) for step in steps)
        sides = stated or (min(rows, height), min(columns, width))
        is_last = sides in (stated, (height, width))
        looks: float = math.prod(sides) * (own or 1)
        if "slc" in stack and (looks >= wanted or is_last):
            looks /= settings.oversampling or measure_oversampling(images, sides)
        if looks >= wanted or is_last:
            break
    ground = f"{sides[0] * steps[0]:.0f} x {sides[1] * steps[1]:.0f} m on the ground and " if all(spacing) else ""
    return Window(sides, looks, f"This one is {ground}about {looks:.0f} looks.")
