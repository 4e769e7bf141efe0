"""The covariances that a run keeps of some of its pixels, so that a report can show profiles without the input.

They are a lattice over the scene and a few denser lines for the slices. Each tile writes its own into one file.
"""

import io
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from tomomet._estimators.instrument import PixelInputs
from tomomet._lazy import midpoint_indices
from tomomet._maps import Pair
from tomomet._pipeline.grid import Grid
from tomomet._store.files import Files
from tomomet._store.map_store import PROFILES

MAX_LATTICE_PIXELS = 16_000
MIN_LATTICE_PIXELS = 400
MAX_LATTICE_ENTRIES = 3_000_000
"""The lattice's matrices have about this many entries at most, so a stack of many tracks keeps fewer pixels."""
AZIMUTH_LINES = 3
"""This many lines run across the scene, and one more runs along its middle."""
MAX_LINE_PIXELS = 500


class CovarianceSample(NamedTuple):
    """The covariances of some pixels of the first polarisation, before any correction. Arrays are (pixel, ...)."""

    pixels: NDArray[np.intp]
    """(pixel, 2): the row and the column."""
    covariance: NDArray[np.complex64]
    place: PixelInputs
    """Their kz, terrain and phase screens."""

    def where(self, chosen: Any) -> "CovarianceSample":
        """Return the pixels at this mask or these indices."""
        return jax.tree.map(lambda values: values[chosen], self)


def is_in_sample(shape: Pair, tracks: int, rows: slice, columns: slice) -> NDArray[np.bool_]:
    """Return which of these pixels are in the sample, in maps of this shape."""
    max_pixels = int(np.clip(MAX_LATTICE_ENTRIES // tracks**2, MIN_LATTICE_PIXELS, MAX_LATTICE_PIXELS))
    step = max(math.ceil(math.sqrt(math.prod(shape) / max_pixels)), math.ceil(max(shape) / max_pixels))
    row, column = np.ogrid[rows, columns]
    on_lattice = (row % step == min(step, shape[0]) // 2) & (column % step == min(step, shape[1]) // 2)

    line_pixels = min(MAX_LINE_PIXELS, max_pixels // 4)
    row_step, column_step = (math.ceil(size / line_pixels) for size in shape)
    on_azimuth_line = np.isin(row, midpoint_indices(shape[0], AZIMUTH_LINES)) & (column % column_step == 0)
    on_middle_column = (column == shape[1] // 2) & (row % row_step == 0)
    return on_lattice | on_azimuth_line | on_middle_column


def encode_covariance_sample(grid: Grid, tile: Pair, covariance: Any, inputs: PixelInputs) -> dict[str, bytes]:
    """Return the file, by key, with a tile's part of the sample. There is none if the tile has no part in it.

    `covariance` (azimuth, range, track, track) is packed or complex, and may be padded. Each array of `inputs` begins
    with azimuth and range, or with a length of 1.
    """
    rows, columns = grid.pixels_of(tile)
    chosen = np.nonzero(is_in_sample(grid.shape, covariance.shape[-1], rows, columns))
    if not chosen[0].size:
        return {}
    layers = {"kz": inputs.kz}
    if inputs.phase is not None:
        layers["phase"] = inputs.phase
    layers |= inputs.terrain

    arrays: dict[str, Any] = {"pixels": np.stack(chosen, axis=-1) + np.array([rows.start, columns.start])}
    matrices = np.asarray(covariance)[chosen]
    with np.errstate(invalid="ignore", over="ignore"):
        for name, values in layers.items():
            arrays[name] = np.broadcast_to(values, (*grid.shape_of(tile), *values.shape[2:]))[chosen].astype("f4")
        arrays["covariance"] = (matrices.real + matrices.imag).astype("f4")  # This packs a Hermitian matrix.
    file = io.BytesIO()
    np.savez(file, **arrays)
    return {f"{PROFILES}/{tile[0]}.{tile[1]}.npz": file.getvalue()}


def read_covariance_sample(files: Files) -> CovarianceSample | None:
    """Return a store's sample, row by row, or None if it has none. Stores of releases before 0.3.0 have none."""
    contents = (files.read(f"{PROFILES}/{name}") for name in files.names(PROFILES) if name[0].isdigit())
    parts = [dict(np.load(io.BytesIO(content))) for content in contents if content]
    if not parts:
        return None
    arrays = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    rows, columns = arrays["pixels"].T
    order = np.lexsort((columns, rows))
    arrays = {name: values[order] for name, values in arrays.items()}

    packed = arrays["covariance"]
    covariance = (packed + packed.mT + 1j * (packed - packed.mT)) / 2
    terrain = {name: values for name, values in arrays.items() if name not in ("pixels", "covariance", "kz", "phase")}
    return CovarianceSample(arrays["pixels"], covariance, PixelInputs(arrays["kz"], terrain, arrays.get("phase")))
