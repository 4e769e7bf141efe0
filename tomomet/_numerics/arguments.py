"""What the public estimators take: lists and NumPy, masked, labelled or JAX arrays, traced ones included."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from tomomet._errors import TomometError
from tomomet._numerics.batching.batches import is_traced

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
