"""kz that the campaign file states, as numbers or as baselines."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._errors import InputError
from tomomet._findings import Code, Finding
from tomomet._numerics.geometry import height_of_ambiguity, vertical_resolution
from tomomet._settings.input import Baselines, InputSettings
from tomomet._stack.sampling import patches

HOW_TO_STATE = "one number a track, or {baselines: [...], wavelength: ..., slant_range: ..., incidence: ...}"
LEAST_AMBIGUITY, COARSEST = 10, 500
"""Metres. Campaigns over forest have heights of ambiguity from about 30 m, and resolutions up to about 100 m."""
LONGEST_WAVE = 15
"""Metres, at the low end of VHF."""


def is_stated(settings: InputSettings) -> bool:
    return isinstance(settings.kz, Baselines) or (isinstance(settings.kz, tuple) and isinstance(settings.kz[0], float))


def stated_kz(settings: InputSettings, data: xr.Variable) -> xr.Variable:
    """kz (track[, range]) for all tracks and range samples of `data`, before any are chosen."""
    kz, tracks = settings.kz, data.sizes.get("track", data.sizes.get("track_i"))
    values = np.asarray(kz.baselines if isinstance(kz, Baselines) else kz, float)
    if tracks is not None and len(values) != tracks:
        raise InputError(
            f"{settings.path}: has {tracks} tracks but input.kz has {len(values)} values. "
            "Give one for every track in the files, with 0 for the reference."
        )
    if not isinstance(kz, Baselines):
        return xr.Variable("track", values)
    slant_range, incidence = across_swath(kz.slant_range, kz.incidence, data.sizes.get("range", 1))
    scale = (2 if kz.bistatic else 4) * np.pi / (kz.wavelength * slant_range * np.sin(incidence))
    _check_units(kz, values * scale.max(), settings.path)
    if np.ptp(scale) == 0:
        return xr.Variable("track", values * scale[0])
    return xr.Variable(("track", "range"), np.outer(values, scale))


def _check_units(geometry: Baselines, kz: NDArray[np.float64], source: str) -> None:
    """Refuse lengths that cannot be in metres. A radar on a tower has a short range too, but short baselines."""
    span, nearest = np.ptp(geometry.baselines), np.min(geometry.slant_range)
    if geometry.wavelength > LONGEST_WAVE:
        raise InputError(
            f"{source}: input.kz.wavelength is {geometry.wavelength:g}, and no imaging radar has one over "
            f"{LONGEST_WAVE} m. Give it in metres, such as 0.69 for P band, and not in centimetres or as a frequency."
        )
    if span > nearest / 4 and (ambiguity := height_of_ambiguity(kz)) < LEAST_AMBIGUITY:
        raise InputError(
            f"{source}: input.kz.slant_range is {nearest:g} m, with baselines that span {span:,.0f} m, so the height "
            f"of ambiguity would be {ambiguity:.2g} m. Give both in metres: {nearest:g} km is {1000 * nearest:.0f}."
        )


def check_scale(kz: xr.Variable) -> list[Finding]:
    """A note if kz as a whole cannot be that of a stack over forest, whichever of its factors is in a wrong unit."""
    for patch in patches(kz, 4):
        columns = patch.reshape(len(patch), -1).T
        if (columns := columns[np.isfinite(columns).all(axis=1) & (np.ptp(columns, axis=1) > 0)]).size:
            ambiguity, resolution = (np.median(scale(columns)) for scale in (height_of_ambiguity, vertical_resolution))
            if ambiguity < LEAST_AMBIGUITY:
                fault = f"a height of ambiguity of {ambiguity:.2g} m"
            elif resolution > COARSEST:
                fault = f"a vertical resolution of {resolution:,.0f} m"
            else:
                return []
            text = (
                f"kz gives {fault}, so this is no stack that can measure a forest. kz must be in rad/m, and the "
                "baselines, wavelength and slant_range that it is made from in metres."
            )
            return [Finding(Code.IMPLAUSIBLE_KZ, text)]
    return []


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
