"""Covariances and kz as the tile function hands them to the estimators, for those that look at a few pixels."""

import math
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from tomomet._numerics.corrections import Place, correct_pixel
from tomomet._numerics.instrument import Instrument
from tomomet._windows.covariances import Windows
from tomomet._windows.devices import cpu

BATCH = 512
"""Pixels are padded to a multiple of this, so that few shapes are compiled."""


class Corrected(NamedTuple):
    covariance: NDArray[np.complex64]
    """(polarization, ..., track, track), NaN in layover and shadow."""
    kz: NDArray[Any]
    system_coherence: NDArray[np.float32] | None


def correct_windows(
    windows: Windows, instrument: Instrument, phase: NDArray[Any] | None = None, gain: NDArray[Any] | None = None
) -> Corrected:
    """`phase` (..., track) and `gain` (track,) are those of self-calibration."""
    if phase is None and not instrument.slope and instrument.range_bandwidth is None:
        return Corrected(windows.covariance, windows.kz, None)
    shape = windows.covariance.shape[:-2]
    size = math.prod(shape)

    def flat(values: NDArray[Any], own: int = 1, dtype: str = "f4") -> NDArray[Any]:
        entry = values.shape[values.ndim - own :]
        values = np.broadcast_to(values, shape + entry).reshape(size, *entry).astype(dtype)
        return np.pad(values, [(0, -size % BATCH)] + [(0, 0)] * own)

    terrain = {name: flat(values, 0) for name, values in windows.terrain.items()}
    place = Place(flat(windows.kz), terrain, None if phase is None else flat(phase))
    with jax.default_device(cpu()):
        found = _corrector(instrument)(
            flat(windows.covariance, 2, "c8"), place, gain if gain is None else gain.astype("f4")
        )
    (real, imag), view = jax.tree.map(lambda values: np.asarray(values)[:size].reshape(shape + values.shape[1:]), found)
    covariance = np.where(view.layover_or_shadow[..., None, None], np.nan, real + 1j * imag).astype("c8")
    return Corrected(covariance, view.kz[0], None if view.system_coherence is None else view.system_coherence[0])


@cache
def _corrector(instrument: Instrument) -> Any:
    return jax.jit(jax.vmap(partial(correct_pixel, instrument=instrument), (0, 0, None)))
