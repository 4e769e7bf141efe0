"""kz that the campaign file states, as numbers or as baselines."""

import numpy as np
import xarray as xr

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
    across = np.linspace(0, 1, data.sizes.get("range", 1))
    (near, far), angles = np.broadcast_to(kz.slant_range, 2), np.radians(np.broadcast_to(kz.incidence, 2))
    slant_range = near + (far - near) * across
    if near == far or angles[0] == angles[1]:
        incidence = np.interp(across, (0, 1), angles)
    else:
        # Over flat ground, range times the cosine of incidence is the altitude. On a sphere it drifts almost linearly.
        incidence = np.arccos(np.interp(across, (0, 1), np.cos(angles) * (near, far)) / slant_range)
    scale = (2 if kz.bistatic else 4) * np.pi / (kz.wavelength * slant_range * np.sin(incidence))
    if np.ptp(scale) == 0:
        return xr.Variable("track", values * scale[0])
    return xr.Variable(("track", "range"), np.outer(values, scale))
