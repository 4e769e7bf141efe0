"""The public estimator: check the arguments, run the kernel, and name its results."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike, NDArray

from tomomet._errors import TomometError
from tomomet._estimators.kernel import height_range, kernel
from tomomet._estimators.options import Options, check_geometry
from tomomet._jit.batches import Each, batch_size, is_traced, map_pixels
from tomomet._jit.compiling import default_platform

_MATRIX_AXES = ("track_i", "track_j")


class Arguments:
    """A covariance (..., N, N), and the other arguments brought into line with its pixels.

    Labelled arrays, such as xarray's, are aligned by the names of their axes.
    """

    def __init__(self, covariance: Any) -> None:
        self._labelled = self._pixel_axes = None
        if hasattr(covariance, "dims"):
            if set(_MATRIX_AXES) <= set(covariance.dims):
                covariance = covariance.transpose(..., *_MATRIX_AXES)
            self._labelled, self._pixel_axes = covariance, tuple(covariance.dims[:-2])
        self.covariance = _plain(covariance)
        shape = self.covariance.shape
        if len(shape) < 2 or shape[-1] != shape[-2] or self.covariance.dtype.kind not in "cfiu":
            raise TomometError(
                f"covariance has the shape {shape} and the type {self.covariance.dtype}: it must be numbers "
                "(..., M, M), with the tracks last."
            )
        self.shape: tuple[int, ...] = shape[:-2]

    def real(self, name: str, given: Any, own: tuple[int, ...] = ()) -> Any:
        """A real argument, checked to broadcast to the pixels' shape plus its ``own``. None stays None."""
        if given is None:
            return None
        values = _plain(self._aligned(name, given, len(own)) if hasattr(given, "dims") else given)
        shape, wanted = values.shape, self.shape + own
        fits = len(shape) <= len(wanted) and all(a in (1, b) for a, b in zip(shape[::-1], wanted[::-1], strict=False))
        if not fits or values.dtype.kind not in "fiu":
            raise TomometError(
                f"{name} has the shape {shape} and the type {values.dtype}: it must be real, and broadcastable to "
                f"{wanted}."
            )
        return values

    def kz(self, given: Any, tracks: int) -> Any:
        """kz in float32. Only its differences matter, so they are taken first, at full precision."""
        kz = self.real("kz", given, (tracks,))
        if kz is None or kz.shape[-1:] != (tracks,):
            raise TomometError(f"kz has the shape {np.shape(kz)}: it needs a value for each of the {tracks} tracks.")
        if kz.dtype == np.float32:
            return kz
        with np.errstate(invalid="ignore"):
            return ((kz if is_traced(kz) else np.asarray(kz)) * 1.0 - kz[..., :1]).astype("f4")

    def looks(self, given: Any) -> Any:
        looks = self.real("looks", given)
        if looks is not None and not is_traced(looks) and looks.ndim == 0 and not 0 < looks < np.inf:
            raise TomometError(f"looks must be one positive number, or an array that broadcasts to {self.shape}.")
        return looks

    def system_coherence(self, given: Any, tracks: int) -> Any:
        values = self.real("system_coherence", given, (tracks, tracks))
        if values is not None and not is_traced(values) and (abs(values) > 1.001).any():
            raise TomometError("system_coherence has values beyond 1: give the coherence that a thin layer keeps.")
        return values

    def _aligned(self, name: str, given: Any, own: int) -> Any:
        """The values with the covariance's pixel axes first, in its order, and the axes of the tracks last."""
        named = [dim for dim in given.dims if str(dim).startswith("track")]
        if self._labelled is None or self._pixel_axes is None:
            return given.transpose(..., *named)
        others = [dim for dim in given.dims if dim not in self._pixel_axes]
        if len(others) > own or len(named) == own != len(others):
            if all(str(dim).startswith("dim_") for dim in given.dims):  # xarray's names for axes that have none
                return given
            raise TomometError(
                f"{name} has the axes {given.dims}, but the pixels of covariance have {self._pixel_axes}. Rename them."
            )
        indexes = getattr(self._labelled, "indexes", {})
        for dim, index in getattr(given, "indexes", {}).items():
            wanted = indexes.get(dim if dim in indexes or dim in self._pixel_axes else self._labelled.dims[-1])
            if wanted is not None and not wanted.equals(index):
                if index.is_unique and wanted.isin(index).all():
                    given = given.sel({dim: wanted.values})
                elif dim in self._pixel_axes:
                    raise TomometError(f"{name} and covariance differ in their {dim} coordinate. Put them on one grid.")
        values = given.transpose(*(dim for dim in self._pixel_axes if dim in given.dims), *others).values
        absent = [axis for axis, dim in enumerate(self._pixel_axes) if dim not in given.dims]
        return np.expand_dims(values, absent + list(range(len(self._pixel_axes) + len(others), len(self.shape) + own)))


def _plain(values: Any) -> Any:
    if np.ma.isMaskedArray(values):
        return np.ma.filled(values.astype(np.result_type(values, "f4")), np.nan)
    if isinstance(values, jnp.ndarray):
        return values
    return jnp.asarray(values) if isinstance(values, list | tuple) and is_traced(values) else np.asarray(values)


Map = NDArray[np.float32]

UNKNOWN_RANGE = 2
"""If kz is traced, the search has room for a height range of this many ambiguities."""


@jax.tree_util.register_dataclass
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
    system_coherence: ArrayLike | None = None,
) -> Estimate:
    """Estimate the mean height, spread and power of each pixel's scattering profile.

    The method is MoMET: Cros and Ferro-Famil, "Moment-Matching Array Processing Technique for diffuse source
    estimation". With an integer order and no looks or system coherence, it is exactly the estimator of
    that paper.

    It works inside `jax.jit` and `jax.vmap`, and there returns a pytree of JAX arrays.

    Parameters
    ----------
    covariance
        NumPy, JAX or xarray array (..., M, M), with ``R[m, n] = mean(s[m] * conj(s[n]))``. DataArrays are aligned
        by the names of their axes.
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
    system_coherence
        The coherence that a thin layer would keep between tracks, real and broadcastable to (..., M, M). It
        multiplies the model, so that the instrument's own loss does not pass for spread. Its diagonal counts as 1.

    Returns
    -------
    Estimate
        The maps as attributes, heights in metres. A pixel with no answer has NaN and a non-zero flag.
    """
    options = Options(method, order, weighting, height_range, higher_moments)
    given = Arguments(covariance)
    tracks = given.covariance.shape[-1]
    kz = given.kz(kz, tracks)
    check_geometry(np.full(tracks, np.nan) if is_traced(kz) else kz, options)
    system_coherence = given.system_coherence(system_coherence, tracks)
    return Estimate(**estimate_maps(given.covariance, kz, given.looks(looks), options, system_coherence))


def estimate_maps(
    covariance: Any, kz: Any, looks: Any, options: Options, system_coherence: Any = None
) -> dict[str, Any]:
    """The maps for covariances (..., M, M), with the other arrays broadcast to them. Nothing is checked."""
    shape, tracks = covariance.shape[:-2], covariance.shape[-1]
    if not is_traced(kz):
        options = options.sized_for(kz)
    elif options.height_range is not None:
        options = replace(options, cells=UNKNOWN_RANGE * (tracks - 1), ambiguities=UNKNOWN_RANGE)
    args = (
        Each(covariance, (tracks, tracks), "c8"),
        Each(kz, (tracks,)),
        None if looks is None else Each(looks, ()),
        None if system_coherence is None else Each(system_coherence, (tracks, tracks)),
        height_range(options),
    )
    # Inverse weighting holds a matrix for each parameter.
    entries = tracks**2 * (max(tracks // 8, 1) if options.weighting == "inverse" else 1)
    return map_pixels(kernel(options, tracks), shape, args, batch_size(entries, default_platform()))
