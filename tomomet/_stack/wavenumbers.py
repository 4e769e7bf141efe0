"""kz that the campaign file states, as numbers or as baselines."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._errors import TomometError
from tomomet._settings.input import Baselines, InputSettings

HOW_TO_STATE = "one number a track, or {baselines: [...], wavelength: ..., slant_range: ..., incidence: ...}"


def is_stated(settings: InputSettings) -> bool:
    return isinstance(settings.kz, Baselines) or (isinstance(settings.kz, tuple) and isinstance(settings.kz[0], float))


def stated_kz(settings: InputSettings, data: xr.Variable) -> xr.Variable:
    """kz (track[, range]) for all tracks and range samples of `data`, before any are chosen."""
    kz, tracks = settings.kz, data.sizes.get("track", data.sizes.get("track_i"))
    values = np.asarray(kz.baselines if isinstance(kz, Baselines) else kz, float)
    if tracks is not None and len(values) != tracks:
        raise TomometError(
            f"{settings.path}: has {tracks} tracks but input.kz has {len(values)} values. "
            "Give one for every track in the files, with 0 for the reference."
        )
    if not isinstance(kz, Baselines):
        return xr.Variable("track", values)
    slant_range, incidence = across_swath(kz.slant_range, kz.incidence, data.sizes.get("range", 1))
    scale = (2 if kz.bistatic else 4) * np.pi / (kz.wavelength * slant_range * np.sin(incidence))
    if np.ptp(scale) == 0:
        return xr.Variable("track", values * scale[0])
    return xr.Variable(("track", "range"), np.outer(values, scale))


def across_swath(
    slant_range: float | tuple[float, float], incidence: float | tuple[float, float], samples: int
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The slant range and the incidence in radians at each range sample, from those at the first and the last."""
    across = np.linspace(0, 1, samples)
    (near, far), angles = np.broadcast_to(slant_range, 2), np.radians(np.broadcast_to(incidence, 2))
    if angles[0] == angles[1]:
        return near + (far - near) * across, np.full(samples, angles[0])
    # Over flat ground, range times the cosine of incidence is the altitude. On a sphere it drifts almost linearly.
    ranges = near + (far - near) * across
    if near == far:
        return ranges, np.interp(across, (0, 1), angles)
    return ranges, np.arccos(np.interp(across, (0, 1), np.cos(angles) * (near, far)) / ranges)
