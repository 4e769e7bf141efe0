"""The incidence and the terrain's slope, in degrees whatever unit they were stored in."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from tomomet._errors import TomometError
from tomomet._files.lazy import arranged, combined
from tomomet._maps import PIXELS
from tomomet._stack.sampling import patches

LIMITS = {"incidence": (0, 90), "slope": (-90, 90)}


def in_degrees(angles: Mapping[str, xr.Variable], source: str) -> tuple[dict[str, xr.Variable], list[str]]:
    """The angles as float32 with the attribute ``units``, and a note if their unit had to be guessed."""
    result, guessed = {}, list[str]()
    for name, variable in angles.items():
        units = str(variable.attrs.get("units", "")).lower()
        if not units and (name == "incidence" or guessed):
            values = _sample(variable)
            # No radar looks within 2 degrees of the vertical. A slope is judged only beside such an incidence.
            if values.size and np.abs(values).max() < np.pi / 2:
                units = "radians"
                guessed.append(name)
        dims = [axis for axis in PIXELS if axis in variable.dims]
        if variable.ndim < 2:
            variable = variable.compute()
        if not units.startswith("rad"):
            angle = arranged(variable, dims, np.float32).copy(deep=False)
        elif variable._in_memory:
            angle = arranged(variable * (180 / np.pi), dims, np.float32)
        else:
            angle = combined(np.degrees, dims, np.float32, variable)
        angle.attrs = {"units": "degrees"}
        result[name] = angle
    return result, [f"{' and '.join(guessed)}: no value is over 1.6, so radians are assumed."] if guessed else []


def check_angle(variable: xr.Variable, name: str, source: str) -> None:
    values, (low, high) = _sample(variable), LIMITS[name]
    if values.size and not low < (typical := np.median(values)) < high:
        raise TomometError(f"{source}: {name} is about {typical:.4g}. Give it in degrees, from {low} to {high}.")


def _sample(variable: xr.Variable) -> np.ndarray:
    for patch in patches(variable, 4):
        if (values := patch[np.isfinite(patch) & (patch != 0)]).size:
            return values
    return np.empty(0)
