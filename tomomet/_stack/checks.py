"""Values that cannot give heights, which are refused before a run starts."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._errors import InputError, TomometError
from tomomet._stack.sampling import patches

MIN_TRACKS, MAX_TRACKS = 3, 128
"""The largest published campaigns have about 30 tracks."""

BYTE_ORDER = "Change the byte order in its header (ENVI: byte order = 1 for big-endian, as GAMMA and SNAP write)."


def check_track_count(count: int, source: str) -> None:
    if count < MIN_TRACKS:
        raise TomometError(f"{source}: tomography needs at least {MIN_TRACKS} tracks, not {count}. Add more tracks.")
    if count > MAX_TRACKS:
        raise InputError(
            f"{source}: has {count} tracks, over the limit of {MAX_TRACKS}. "
            "Choose some with input.tracks, or check that input.axes names the right axis as track."
        )


def check_wavenumbers(kz: xr.Variable, source: str) -> None:
    equal = False
    for patch in patches(kz, 4):
        sizes = np.abs(patch[np.isfinite(patch) & (patch != 0)])
        if sizes.size and (np.mean(sizes > 1e6) > 0.1 or np.mean(sizes < 1e-20) > 0.3):
            raise TomometError(
                f"{source}: kz ranges from {sizes.min():.0e} to {sizes.max():.0e} rad/m in size, as if it were read in "
                f"the wrong byte order or as the wrong type. {BYTE_ORDER}"
            )
        span = np.ptp(patch, axis=0)
        if (span > 0).any():
            return
        equal |= bool((span == 0).any())
    if equal:
        raise TomometError(f"{source}: kz is the same for all tracks, so they hold no height. Give each its own kz.")
    if kz.ndim == 1:
        raise TomometError(f"{source}: kz is not finite for every track. Give 0 for the reference track.")


def check_images(patch: NDArray[np.complex64], names: Sequence[str], source: str) -> None:
    """Refuse a patch (track, azimuth, range) that is no radar image."""
    if swapped := [name for name, image in zip(names, patch, strict=True) if _is_swapped(image)]:
        raise TomometError(
            f"{source}: {'the images have' if len(swapped) == len(names) else ', '.join(swapped) + ' has'} values "
            f"like those of a file that is read in the wrong byte order, or as the wrong type. {BYTE_ORDER}"
        )
    values = patch[np.isfinite(patch) & (patch != 0)]
    if np.unique(values).size > len(patch):
        if not values.imag.any():
            raise TomometError(f"{source}: the images have no imaginary part. Give complex images, not amplitudes.")
        if not values.real.any() or (values.real == values.imag).all():
            raise TomometError(f"{source}: every sample has the same phase. Give the real and the imaginary part.")


def _is_swapped(image: NDArray[np.complex64]) -> bool:
    if image.shape[-1] > 8 and np.diff(np.isinf(image.real)).mean() > 0.2:
        return True  # Swapped doubles overflow here and there.
    values = np.unique(image.real[np.isfinite(image.real) & (image.real != 0)])
    if values.size < 16:
        return False
    low, high = np.percentile(np.log10(np.abs(values).astype(float)), [10, 90])
    # Swapping makes the exponent of a float random, or 0 if it was a whole number.
    if high - low > 20 or high < -37:
        return True
    if np.abs(values).max() > 32768 or (values != np.rint(values)).any() or not (values % 256).any():
        return False
    return bool(np.abs(values.astype(np.int16).byteswap().astype(float)).mean() < np.abs(values).mean() / 3)


def check_matrices(patch: NDArray[np.complex64], kz: NDArray[Any], source: str) -> None:
    """Refuse a patch (azimuth, range, track, track) that holds no whole covariance matrices."""
    matrices = patch.reshape(-1, *patch.shape[-2:])
    if _is_swapped(matrices):
        raise TomometError(f"{source}: the covariances have values like those read in the wrong byte order.")
    filled = np.isfinite(matrices) & (matrices != 0)
    _check_filled(filled.any(axis=0), np.isnan(matrices[filled.any(axis=(1, 2))]).any(), kz, source)
    matrices = matrices[np.isfinite(matrices).all(axis=(1, 2)) & filled.any(axis=(1, 2))]
    error = np.abs(matrices - matrices.conj().swapaxes(1, 2)).max(axis=(1, 2))
    if matrices.size and np.mean(error > 1e-3 * np.abs(matrices).max(axis=(1, 2))) > 0.5:
        raise TomometError(
            f"{source}: the covariance matrices are not Hermitian. Store both triangles of mean(s_i conj(s_j)), one "
            "the conjugate of the other, and check which axes are track_i and track_j."
        )
    with np.errstate(all="ignore"):
        coherence = matrices[:, 0, 1] / np.sqrt(matrices[:, 0, 0] * matrices[:, 1, 1])
    # A model of scatterers at 0 m has no phase either, but it lacks the speckle of measured matrices.
    if not matrices.imag.any() and np.unique(coherence.real.round(6)).size > max(3, len(matrices) / 4):
        raise TomometError(
            f"{source}: the covariance matrices have no phase, as if they were magnitudes of coherence. "
            "Heights come from phases: give the complex values."
        )


def _check_filled(filled: NDArray[np.bool_], has_nan: bool, kz: NDArray[Any], source: str) -> None:
    """`filled` says which entries have a value in any matrix. A track with no value at all is merely missing."""
    tracks = filled.any(axis=0) | filled.any(axis=1)
    filled, lags = filled[np.ix_(tracks, tracks)], np.abs(np.subtract.outer(kz[tracks], kz[tracks]))
    pairs = ~np.eye(len(filled), dtype=bool)
    if filled.all() or not filled[pairs].any():
        return
    if not filled.diagonal().all():
        problem = "their diagonal is empty"
    elif (filled != filled.T).any():
        problem = "they hold only one triangle, and so are not Hermitian"
    # In a model, the longest lags may have no coherence at all.
    elif (has_nan and tracks.all()) or lags[~filled].min() < 0.99 * lags[filled].max():
        problem = f"{(~filled).sum() // 2} of the {pairs.sum() // 2} pairs of tracks are empty"
    else:
        return
    raise TomometError(
        f"{source}: the covariance matrices are half filled: {problem}. Store every entry of mean(s_i conj(s_j))."
    )
