"""The public estimator: check the arguments, run the kernel, and name its results."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tomomet._errors import TomometError
from tomomet._numerics.batching.batches import estimate_maps
from tomomet._numerics.options import Options, check_geometry

Map = NDArray[np.float32]


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """The maps, as NumPy arrays with the shape of the pixels. A map that was not made is None."""

    mean_height: Map
    spread: Map
    power: Map
    flags: NDArray[np.uint16]
    noise_power: Map | None = None
    mean_height_std: Map | None = None
    spread_std: Map | None = None
    power_std: Map | None = None
    misfit: Map | None = None
    skewness: Map | None = None
    kurtosis: Map | None = None
    order: Map | None = None
    looks: Map | None = None

    def maps(self) -> dict[str, NDArray[Any]]:
        """The maps that were made, by name."""
        return {name: values for name, values in vars(self).items() if values is not None}


def estimate(
    covariance: ArrayLike,
    kz: ArrayLike,
    *,
    order: int | Literal["auto"] = "auto",
    weighting: str = "identity",
    height_range: tuple[float, float] | None = None,
    looks: ArrayLike | None = None,
    method: str = "momet",
    higher_moments: bool = False,
) -> Estimate:
    """Estimate the mean height, spread and power of each pixel's scattering profile.

    The method is MoMET: Cros and Ferro-Famil, "Moment-Matching Array Processing Technique for diffuse source
    estimation". With an integer order and no looks, it is exactly the estimator of that paper.

    Parameters
    ----------
    covariance
        NumPy or JAX array (..., M, M), with ``R[m, n] = mean(s[m] * conj(s[n]))``.
    kz
        Vertical wavenumbers in rad/m, (M,) or broadcastable to (..., M). A scatterer at height z gives
        ``exp(+1j * kz * z)``. Only their differences matter.
    order
        The highest moment fitted. ``"auto"`` adapts to each pixel's geometry, spread and noise.
    weighting
        ``"identity"``, or ``"inverse"`` to weight by the inverse sample covariance.
    height_range
        The lowest and highest mean height, in metres. The default is one height of ambiguity, from a third of it
        below zero.
    looks
        Independent looks in each covariance, one number or one a pixel. It switches on the standard errors, the
        misfit and their flags.
    method
        ``"momet"``, or to compare with it ``"gaussian_ml"``, ``"decoupled"``, ``"beamforming"`` or ``"capon"``.
    higher_moments
        Also give the skewness and the kurtosis.

    Returns
    -------
    Estimate
        The maps as attributes, heights in metres. A pixel with no answer has NaN and a non-zero flag.
    """
    options = Options(method, order, weighting, height_range, higher_moments)
    matrices: Any = covariance if hasattr(covariance, "reshape") else np.asarray(covariance)
    if np.ma.isMaskedArray(matrices):
        matrices = np.ma.filled(matrices.astype("c8"), np.nan)
    shape, kz = matrices.shape, np.asarray(kz)
    if len(shape) < 2 or shape[-1] != shape[-2]:
        raise TomometError(f"covariance has the shape {shape}: it must be (..., M, M), with the tracks last.")
    if kz.shape[-1:] != shape[-1:] or not _broadcasts(kz.shape[:-1], shape[:-2]) or kz.dtype.kind not in "fiu":
        raise TomometError(
            f"kz has the shape {kz.shape} and the type {kz.dtype}: it must be real, and {shape[-1:]} or "
            f"broadcastable to {shape[:-1]}."
        )
    if looks is not None:
        looks = np.asarray(looks, "f4")
        if not _broadcasts(looks.shape, shape[:-2]) or (looks.ndim == 0 and not 0 < looks < np.inf):
            raise TomometError(f"looks must be one positive number, or an array that broadcasts to {shape[:-2]}.")
    check_geometry(kz, options)
    return Estimate(**estimate_maps(matrices, kz, looks, options))


def _broadcasts(small: tuple[int, ...], large: tuple[int, ...]) -> bool:
    return len(small) <= len(large) and all(a in (1, b) for a, b in zip(small[::-1], large[::-1], strict=False))
