"""Covariances of a few pixels, outside the tiles: the survey of a stack before the work starts."""

import math
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import islice
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._errors import TomometError, UnreadableError
from tomomet._estimators.arithmetic import Complex
from tomomet._estimators.instrument import Instrument, remove_screens, view_pixel
from tomomet._estimators.multilook import Samples, is_cube, unpack, window_covariances
from tomomet._estimators.polar import Polar, to_complex
from tomomet._jit.cache import call
from tomomet._jit.devices import cpu
from tomomet._lazy import load
from tomomet._maps import Pair
from tomomet._pipeline.grid import Grid
from tomomet._pipeline.patches import Patch, PatchReader
from tomomet._readers.stack.layout import data_name
from tomomet._readers.stack.sampling import even_places


class Windows(NamedTuple):
    """A rectangle of pixels, with the mask applied and no correction made."""

    covariance: NDArray[np.complex64]
    """(polarization, azimuth, range, track, track), NaN where no sample is valid."""
    count: NDArray[np.int32]  # type: ignore[assignment]
    """(polarization, azimuth, range): the valid samples in each."""
    kz: NDArray[np.float64]
    """(azimuth, range, track)"""
    terrain: dict[str, NDArray[np.float64]]
    """Those of the incidence, the slope and the ground height that the stack has, at the window centres."""


def read_windows(stack: xr.Dataset, grid: Grid, pixels: Sequence[slice]) -> Windows:
    """Read the pixels at these slices of the maps, which may have steps."""
    samples, part = grid.part(pixels)
    reader = PatchReader(stack.isel(samples), part, keep_blocks=False)
    return average_patch(reader.read(part.pixels_of((0, 0)), part.shape), part)


def average_patch(patch: Patch, grid: Grid) -> Windows:
    rows, columns = patch.shape
    averages = call(_average, cpu(), patch.data, window=grid.window, stride=grid.stride)
    covariance, count = (np.asarray(values)[:, :rows, :columns] for values in averages)
    kz = np.broadcast_to(patch.kz, (rows, columns, patch.kz.shape[-1]))
    terrain = {name: np.broadcast_to(values, patch.shape) for name, values in patch.terrain.items()}
    return Windows(covariance, count, kz, terrain)


def count_looks(count: Any, looks_per_sample: Any) -> Any:
    """For NumPy and JAX arrays alike."""
    return (count.astype("f4") * looks_per_sample).clip(min=1)


def has_enough_samples(count: Any, window_samples: Any) -> Any:
    """At least half of a window's. For NumPy and JAX arrays alike."""
    return 2 * count >= window_samples


def _average(samples: Samples, *, window: Pair, stride: Pair) -> tuple[jax.Array, jax.Array]:
    covariance, count = window_covariances(samples, window, stride, platform="cpu")
    return jax.lax.complex(*unpack(covariance)), count


class Corrected(NamedTuple):
    covariance: NDArray[np.complex64]
    """(polarization, ..., track, track), NaN in layover and shadow."""
    kz: NDArray[Any]
    system_coherence: NDArray[np.float32] | None


def correct_windows(
    windows: Windows, instrument: Instrument, phase: NDArray[Any] | None = None, gain: NDArray[Any] | None = None
) -> Corrected:
    """`phase` (..., track) and `gain` (track,) are those of self-calibration."""
    covariance: Any = windows.covariance
    if phase is not None and gain is not None:
        real, imag = remove_screens(Complex(covariance.real, covariance.imag), phase, gain, np)
        covariance = np.asarray(real + 1j * imag, np.complex64)
    if "incidence" not in windows.terrain:
        return Corrected(covariance, windows.kz, None)
    with np.errstate(all="ignore"):
        view: Any = view_pixel(windows.kz, windows.terrain, instrument, np)
    covariance = np.where(view.layover_or_shadow[..., None, None], np.complex64(np.nan), covariance)
    return Corrected(covariance, view.kz, None if view.system_coherence is None else view.system_coherence.astype("f4"))


PATCHES = 5
TRIES = 48
PIXELS_PER_PATCH = 64
SWATH_POSITIONS = 64


class Survey(NamedTuple):
    """Some pixels of the first polarisation, along the first axis of each array."""

    covariance: NDArray[np.complex64]
    kz: NDArray[np.float64]
    valid_samples: NDArray[np.int32]
    patch: NDArray[np.intp]
    """Which of the patches each pixel is from."""
    pixels: NDArray[np.intp]
    """(pixel, 2): where in the maps they lie."""
    terrain: dict[str, NDArray[np.float64]]
    images: list[NDArray[np.complex64]]
    """The patches (track, azimuth, range), if the stack is one of SLCs."""
    swath_kz: xr.DataArray

    @property
    def windows(self) -> Windows:
        return Windows(self.covariance[None], self.valid_samples[None], self.kz, self.terrain)


def survey_input(reader: PatchReader) -> Survey:
    """The places depend on the scene and the window alone, so nothing found here depends on the tiles."""
    survey = _survey(reader)
    masks = [name for name in ("mask", "inside") if name in reader.stack]
    if not len(survey.kz) and masks:  # A few small plots in a large scene are easily missed.
        return _survey(PatchReader(reader.stack.drop_vars(masks), reader.grid, keep_blocks=False))
    return survey


def _survey(reader: PatchReader) -> Survey:
    if "polarization" in reader.stack.dims:  # Blocks of all polarisations would fill the memory before any tile starts.
        reader = PatchReader(reader.stack.isel(polarization=0), reader.grid, keep_blocks=False)
    grid, shape = reader.grid, _patch_shape(reader.grid)
    images: list[NDArray[np.complex64]] = []
    samples: list[tuple[Any, ...]] = []
    errors = []
    for (rows, columns), reading in _read_patches(reader, shape):
        try:
            patch = reading.result()
        except TomometError as error:  # The tiles there will fail and be named, and the others can still be made.
            errors.append(error)
            continue
        (covariance, *_), (count, *_), kz, terrain = average_patch(patch, grid)
        power = np.einsum("...ii", covariance).real
        valid = has_enough_samples(count, grid.window_samples) & np.isfinite(covariance).all(axis=(2, 3)) & (power > 0)
        found = np.flatnonzero(valid & np.isfinite(kz).all(axis=-1))
        chosen = np.unravel_index(found[_spread(found.size, PIXELS_PER_PATCH)], shape)
        fields = (
            covariance,
            kz,
            count,
            np.full(shape, len(samples)),
            np.moveaxis(np.mgrid[rows, columns], 0, -1),
            terrain,
        )
        samples.append(jax.tree.map(itemgetter(chosen), fields))
        if found.size and not is_cube(patch.data):
            images.append(_first_image(patch))
        if sum(len(sample[0]) > 0 for sample in samples) == PATCHES:
            break
    if not samples:
        raise unreadable(reader.stack, errors[0]) from errors[0]
    return Survey(*jax.tree.map(lambda *parts: np.concatenate(parts), *samples), images, _swath_kz(reader.stack))  # type: ignore[call-arg]


def unreadable(stack: xr.Dataset, error: TomometError) -> TomometError:
    """Return the error of a read, with the stack's name and a fix if it has only a library's words."""
    if not isinstance(error, UnreadableError):
        return error
    return TomometError(f"{stack.attrs.get('reader', 'The stack')} cannot be read: {error}. Copy or download it again.")


def _first_image(patch: Patch) -> NDArray[np.complex64]:
    return (to_complex(patch.data) if isinstance(patch.data, Polar) else patch.data)[0]


def _read_patches(reader: PatchReader, shape: Pair) -> Iterator[tuple[list[slice], Future[Patch]]]:
    """A few at a time, since each may have to decode several storage blocks."""
    places = islice(_places(reader, shape), TRIES)
    with ThreadPoolExecutor(PATCHES) as pool:
        while some := [(pixels, pool.submit(reader.read, pixels, shape)) for pixels in islice(places, PATCHES)]:
            yield from some


def _patch_shape(grid: Grid) -> Pair:
    """About 64 samples a side, and up to 256 if that makes room for 8 windows."""
    rows, columns = (
        min(axis.pixels, max(1, (min(max(64, 8 * axis.window), 256) - axis.window) // axis.stride + 1)) for axis in grid
    )
    return rows, columns


def _places(reader: PatchReader, shape: Pair) -> Iterator[list[slice]]:
    """Patches that do not overlap, from the centre of the scene on, in an order that spreads them evenly."""
    counts = np.array(reader.grid.shape) // shape
    margins = (np.array(reader.grid.shape) - counts * shape) // 2
    shares = even_places(reader.stack.variables[data_name(reader.stack)], 8 * TRIES)
    places = (shares * counts).astype(int) * shape + margins
    for place in dict.fromkeys(map(tuple, places.tolist())):
        yield [slice(start, start + size) for start, size in zip(place, shape, strict=True)]


def _spread(size: int, most: int) -> NDArray[np.intp]:
    return np.linspace(0, size - 1, min(size, most)).round().astype(np.intp)


def _swath_kz(stack: xr.Dataset) -> xr.DataArray:
    """kz across the middle of the scene. Other lines fill in where it is missing or unreadable there."""
    columns = _spread(stack.sizes["range"], SWATH_POSITIONS)
    kz = np.full((len(columns), stack.sizes["track"]), np.nan)
    for share in (0.5, 0.25, 0.75, 0.1, 0.9):
        line = {"azimuth": math.floor(share * stack.sizes["azimuth"]), "range": columns}
        try:
            values = load(stack.variables["kz"].isel(line, missing_dims="ignore")).T
        except TomometError:
            continue
        kz = np.where(np.isfinite(kz).all(axis=1, keepdims=True), kz, values)
        if np.isfinite(kz).all():
            break
    names = [str(name) for name in stack["track"].values]
    return xr.DataArray(kz, {"swath": columns, "track": names}, ("swath", "track"))
