"""Self-calibration as a pass before the tiles, on the same workers. It keeps each block's cells, so it resumes."""

import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from tomomet._errors import TomometError
from tomomet._estimators.calibration.cells import Cells
from tomomet._maps import Pair
from tomomet._pipeline.calibration import FirstPass, fit_screens
from tomomet._pipeline.grid import Grid
from tomomet._pipeline.patches import POSITIONS, TERRAIN, Source
from tomomet._pipeline.workers import Outcome, Workers, describe_failures
from tomomet._stages import Stage
from tomomet._store.files import Files

FOLDER = "run/calibration"


class Measured(NamedTuple):
    tile: Pair
    failure: str | None = None
    cells: Cells | None = None


@dataclass(frozen=True)
class CellJob:
    """What a worker needs to measure blocks. Only their cells travel back."""

    stack: xr.Dataset
    first: FirstPass

    def make_tile(self, tile: Pair, source: Source) -> Measured:
        try:
            patch = source.read_tile(tile)
        except Exception as error:  # Each format's library has exceptions of its own.
            return Measured(tile, str(error) or type(error).__name__)
        return Measured(tile, cells=self.first.measure(patch))

    def make_tiles(self, tiles: Sequence[Pair]) -> list[Measured]:
        source = Source(self.stack, self.first.grid, tiles)
        return [self.make_tile(tile, source) for tile in tiles]


def calibrate(
    stack: xr.Dataset,
    grid: Grid,
    looks_per_sample: float | None,
    height_range: tuple[float, float] | None,
    workers: Workers,
    files: Files,
    progress: Callable[[Stage, int, int], None],
) -> xr.Dataset:
    """The screens and gains of a stack. Blocks that an earlier call left in the store's `files` are not read again."""
    first = FirstPass(stack, grid, looks_per_sample)
    tiles, failures = first.grid.tiles(), []
    stored = set(files.names(FOLDER))
    blocks = {tile: _decode(files.read(f"{FOLDER}/{_name(tile)}") or b"") for tile in tiles if _name(tile) in stored}

    def report(outcome: Any) -> None:
        if outcome.failure:
            failures.append(Outcome(outcome.tile, outcome.failure))
            return
        files.write({f"{FOLDER}/{_name(outcome.tile)}": _encode(outcome.cells)})
        blocks[outcome.tile] = outcome.cells
        progress(Stage.CALIBRATING, len(blocks), len(tiles))

    progress(Stage.CALIBRATING, len(blocks), len(tiles))
    if pending := [tile for tile in tiles if tile not in blocks]:
        needed = stack.drop_vars([*POSITIONS, *TERRAIN], errors="ignore")
        workers.run(CellJob(needed, first), Source(needed, first.grid, pending), pending, report)
    if failures:
        raise TomometError(f"In self-calibration, {describe_failures(failures, first.grid, stack, files.path)}")
    return fit_screens(stack, first, blocks, height_range)


def _name(tile: Pair) -> str:
    return f"{tile[0]}.{tile[1]}.npz"


def _encode(cells: Cells) -> bytes:
    content = io.BytesIO()
    np.savez(content, *cells)
    return content.getvalue()


def _decode(content: bytes) -> Cells:
    with np.load(io.BytesIO(content)) as arrays:
        return Cells(*arrays.values())
