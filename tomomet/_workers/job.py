"""The work on one tile: read it, compute it, write it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import xarray as xr

from tomomet._device.compute import compile_for, compute_maps
from tomomet._maps import Pair
from tomomet._planning.memory import check_estimator_fits
from tomomet._planning.recipe import Setup
from tomomet._report.kept import keep_pixels
from tomomet._store.map_store import TileWriter
from tomomet._windows.patches import Source
from tomomet._windows.tiling import Grid

NAMED_FAILURES = 20


class Outcome(NamedTuple):
    tile: Pair
    failure: str | None = None


class Pass(Protocol):
    """Work on each tile of a stack. Its results have a tile and a failure, as `Outcome` has."""

    def make_tile(self, tile: Pair, source: Source) -> Any: ...

    def make_tiles(self, tiles: Sequence[Pair]) -> list[Any]: ...


@dataclass(frozen=True)
class Job:
    """All that a worker needs. It holds paths and settings, and no pixels."""

    stack: xr.Dataset
    setup: Setup
    writer: TileWriter

    def compile(self) -> int:
        """Returns the bytes that the compiled functions work in, and refuses if this machine has fewer."""
        try:
            patch = Source(self.stack, self.setup.grid, []).blank_tile()
        except Exception:  # It reads tables. The tiles that need an unreadable one will fail and be named.
            return 0
        needed = compile_for(patch, self.setup)
        check_estimator_fits(needed, self.stack.sizes["track"])
        return needed

    def make_tile(self, tile: Pair, source: Source) -> Outcome:
        """Input that cannot be read fails this tile alone. Any other error, such as a full disk, stops the run."""
        try:
            patch = source.read_tile(tile)
        except Exception as error:  # Each format's library has exceptions of its own.
            return Outcome(tile, str(error) or type(error).__name__)
        grid = self.setup.grid
        maps, covariance, places = compute_maps(patch, self.setup, grid.pixels_of(tile))
        for_report = {} if covariance is None else keep_pixels(grid, tile, covariance, places)
        self.writer.write(tile, maps, patch.checksum(), for_report)
        return Outcome(tile)

    def make_tiles(self, tiles: Sequence[Pair]) -> list[Outcome]:
        source = Source(self.stack, self.setup.grid, tiles)
        return [self.make_tile(tile, source) for tile in tiles]


def describe_failures(failures: Sequence[Outcome], grid: Grid, stack: xr.Dataset, store: str) -> str:
    lines = [f"{len(failures)} of {len(grid.tiles())} tiles of {stack.attrs.get('source')} failed:"]
    for tile, cause in sorted(failures)[:NAMED_FAILURES]:
        rows, columns = (axis.samples_of(part) for axis, part in zip(grid, grid.pixels_of(tile), strict=True))
        where = f"azimuth {rows.start}:{rows.stop}, range {columns.start}:{columns.stop}"
        lines.append(f"  tile {tile}, samples {where}: {cause}")
    if len(failures) > NAMED_FAILURES:
        lines.append(f"  and {len(failures) - NAMED_FAILURES} more")
    lines.append(f"{store} keeps the others and is not complete. Mend the cause and run the same command again.")
    return "\n".join(lines)
