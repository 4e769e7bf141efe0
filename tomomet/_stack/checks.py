"""Checks on a few of a stack's values, which catch the usual mistakes before a run starts."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._errors import TomometError

MIN_TRACKS, MAX_TRACKS = 3, 128
"""The largest published campaigns have about 30 tracks."""

PLACES = ((0.5, 0.5), (0.25, 0.25), (0.75, 0.75), (0.25, 0.75), (0.75, 0.25))


def check_track_count(count: int, source: str) -> None:
    if count < MIN_TRACKS:
        raise TomometError(f"{source}: tomography needs at least {MIN_TRACKS} tracks, not {count}. Add more tracks.")
    if count > MAX_TRACKS:
        raise TomometError(
            f"{source}: has {count} tracks, over the limit of {MAX_TRACKS}. "
            "Choose some with input.tracks, or check that input.axes names the right axis as track."
        )


def patches(variable: xr.Variable, size: int) -> Iterator[NDArray[Any]]:
    """Small squares of the first polarisation from several places, the middle first."""
    for place in PLACES:
        window: dict[str, Any] = {"polarization": 0}
        for axis, share in zip(("azimuth", "range"), place, strict=True):
            length = variable.sizes.get(axis, 1)
            start = max(0, min(int(share * length), length - size))
            window[axis] = slice(start, start + size)
        # A damaged block spoils only its own tiles, and the run names them.
        with suppress(Exception):
            yield variable.isel(window, missing_dims="ignore").values


def check_wavenumbers(kz: xr.Variable, source: str) -> None:
    equal = False
    for patch in patches(kz, 4):
        span = np.ptp(patch, axis=0)
        if (span > 0).any():
            return
        equal |= bool((span == 0).any())
    if equal:
        raise TomometError(f"{source}: kz is the same for all tracks, so they hold no height. Give each its own kz.")
    if kz.ndim == 1:
        raise TomometError(f"{source}: kz is not finite for every track. Give 0 for the reference track.")


def check_images(data: xr.Variable, source: str) -> None:
    for patch in patches(data, 4):
        values = patch[np.isfinite(patch) & (patch != 0)]
        if not values.size:
            continue
        if "track" in data.dims and not values.imag.any() and np.unique(values).size > data.sizes["track"]:
            raise TomometError(f"{source}: the images have no imaginary part. Give complex images, not amplitudes.")
        if "track_i" in data.dims:
            _check_hermitian(patch.reshape(-1, *patch.shape[-2:]), source)
        return


def _check_hermitian(matrices: NDArray[Any], source: str) -> None:
    matrices = matrices[np.isfinite(matrices).all(axis=(1, 2))]
    error = np.abs(matrices - matrices.conj().swapaxes(1, 2)).max(axis=(1, 2))
    if matrices.size and np.mean(error > 1e-3 * np.abs(matrices).max(axis=(1, 2))) > 0.5:
        raise TomometError(
            f"{source}: the covariance matrices are not Hermitian. "
            "Store both triangles of mean(s_i conj(s_j)), and check which axes are track_i and track_j."
        )
