"""The covariances that a run keeps of some of its pixels, so that a report can show profiles without the input.

They are a lattice over the scene and a few denser lines for the slices. Each tile writes its own into one file.
"""

import io
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from tomomet._estimators.instrument import Place
from tomomet._lazy import spread_out
from tomomet._maps import Pair
from tomomet._pipeline.grid import Grid
from tomomet._store.files import Files
from tomomet._store.map_store import PROFILES

MOST_PIXELS, FEWEST_PIXELS = 16_000, 400
MOST_ENTRIES = 3_000_000
"""Of all the lattice's matrices, so that a stack of many tracks keeps fewer."""
LINES, LINE_PIXELS = 3, 500


class Kept(NamedTuple):
    """Arrays (pixel, ...) of the first polarisation, before any correction."""

    pixels: NDArray[np.intp]
    """Row and column."""
    covariance: NDArray[np.complex64]
    place: Place

    def where(self, chosen: Any) -> "Kept":
        return jax.tree.map(lambda values: values[chosen], self)


def kept_in(shape: Pair, tracks: int, rows: slice, columns: slice) -> NDArray[np.bool_]:
    """Which of these pixels are kept, in maps of this shape."""
    most = int(np.clip(MOST_ENTRIES // tracks**2, FEWEST_PIXELS, MOST_PIXELS))
    step = max(math.ceil(math.sqrt(math.prod(shape) / most)), math.ceil(max(shape) / most))
    row, column = np.ogrid[rows, columns]
    lattice = (row % step == min(step, shape[0]) // 2) & (column % step == min(step, shape[1]) // 2)
    steps = [math.ceil(size / min(LINE_PIXELS, most // 4)) for size in shape]
    across = np.isin(row, spread_out(shape[0], LINES)) & (column % steps[1] == 0)
    along = (column == shape[1] // 2) & (row % steps[0] == 0)
    return lattice | across | along


def keep_pixels(grid: Grid, tile: Pair, covariance: Any, places: Place) -> dict[str, bytes]:
    """What a tile adds to the store, by key.

    `covariance` (azimuth, range, track, track) is packed or complex, and may be padded. Each array of `places` begins
    with azimuth and range, or with a length of 1.
    """
    rows, columns = grid.pixels_of(tile)
    chosen = np.nonzero(kept_in(grid.shape, covariance.shape[-1], rows, columns))
    if not chosen[0].size:
        return {}
    matrices = np.asarray(covariance)[chosen]
    given = {"kz": places.kz, **({} if places.phase is None else {"phase": places.phase}), **places.terrain}
    with np.errstate(invalid="ignore", over="ignore"):
        arrays: dict[str, Any] = {
            name: np.broadcast_to(values, (*grid.shape_of(tile), *values.shape[2:]))[chosen].astype("f4")
            for name, values in given.items()
        }
        arrays["covariance"] = (matrices.real + matrices.imag).astype("f4")
    file = io.BytesIO()
    np.savez(file, pixels=np.stack(chosen, axis=-1) + np.array([rows.start, columns.start]), **arrays)
    return {f"{PROFILES}/{tile[0]}.{tile[1]}.npz": file.getvalue()}


def read_kept(files: Files) -> Kept | None:
    """In the order of the rows. The stores of releases before 0.3.0 have none."""
    contents = (files.read(f"{PROFILES}/{name}") for name in files.names(PROFILES) if name[0].isdigit())
    parts = [dict(np.load(io.BytesIO(content))) for content in contents if content]
    if not parts:
        return None
    arrays = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    order = np.lexsort(arrays["pixels"].T[::-1])
    arrays = {name: values[order] for name, values in arrays.items()}
    pixels, packed, kz, phase = (arrays.pop(name, None) for name in ("pixels", "covariance", "kz", "phase"))
    assert pixels is not None and packed is not None  # noqa: PT018
    return Kept(pixels, (packed + packed.mT + 1j * (packed - packed.mT)) / 2, Place(kz, arrays, phase))
