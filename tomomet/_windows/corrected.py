"""Covariances and kz as the estimators get them, in NumPy, for all that looks at a few pixels."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tomomet._numerics.instrument import Instrument, view_pixel
from tomomet._windows.covariances import Windows


class Corrected(NamedTuple):
    covariance: NDArray[np.complex64]
    """(polarization, ..., track, track), NaN in layover and shadow."""
    kz: NDArray[Any]
    system_coherence: NDArray[np.float32] | None


def correct_windows(
    windows: Windows, instrument: Instrument, phase: NDArray[Any] | None = None, gain: NDArray[Any] | None = None
) -> Corrected:
    """`phase` (..., track) and `gain` (track,) are those of self-calibration."""
    covariance = windows.covariance
    if phase is not None and gain is not None:
        each = (np.exp(-1j * phase) / gain).astype("c8")
        covariance = covariance * each[..., :, None] * each[..., None, :].conj()
    if "incidence" not in windows.terrain:
        return Corrected(covariance, windows.kz, None)
    with np.errstate(all="ignore"):
        view: Any = view_pixel(windows.kz, windows.terrain, instrument, np)
    covariance = np.where(view.layover_or_shadow[..., None, None], np.complex64(np.nan), covariance)
    return Corrected(covariance, view.kz, None if view.system_coherence is None else view.system_coherence.astype("f4"))
