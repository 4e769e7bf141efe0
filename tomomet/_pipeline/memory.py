"""Tile sizes and worker counts that fit in memory."""

import math
from contextlib import suppress
from pathlib import Path

import psutil
import xarray as xr
from dask.system import CPU_COUNT

from tomomet._config.campaign import Campaign
from tomomet._errors import InputError, TomometError
from tomomet._maps import Pair
from tomomet._pipeline.grid import Axis, Grid, round_size
from tomomet._readers.stack.layout import data_name

MAX_TILE_BYTES = 256 * 2**20
"""The most that a default tile works in. Larger ones are no faster, and lose more when a run is stopped."""
MAX_TILE_PIXELS = 2**16
MAX_FOREST_BLOCK_BYTES = 128 * 2**20
"""The most that the forest maps of a block of pixels work in, unless one pixel needs more."""
FOREST_BYTES_PER_TRACK_CUBED = 165
"""What the forest maps of one pixel work in, over the cube of the tracks. It is the compiler's figure for 128."""


def available_memory() -> int:
    """Bytes free on this machine, or allowed to this container or batch job if that is less."""
    limits = [psutil.virtual_memory().available]
    root = Path("/sys/fs/cgroup")
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[2].lstrip("/"))
            for folder in (group, *group.parents):
                for file in (root / folder / "memory.max", root / "memory" / folder / "memory.limit_in_bytes"):
                    with suppress(OSError, ValueError):
                        limits.append(int(file.read_text()))
    return min(limits)


def working_bytes(stack: xr.Dataset, grid: Grid, campaign: Campaign | None = None) -> int:
    """About the memory that one tile needs: its samples, covariances and tomogram, with copies."""
    heights = len(campaign.tomogram.levels) if campaign and campaign.tomogram else 0
    data, polarizations = stack[data_name(stack)], stack.sizes.get("polarization", 1)
    sample = 8 * data.size // (stack.sizes["azimuth"] * stack.sizes["range"])
    samples = math.prod(axis.span(axis.tile) for axis in grid)
    pixel = 8 * (min(polarizations, 3) * stack.sizes["track"]) ** 2 + 4 * polarizations * heights
    return 2 * sample * samples + 4 * pixel * math.prod(grid.tile)


def default_tile(stack: xr.Dataset, grid: Grid, campaign: Campaign | None = None) -> Pair:
    """A tile that is squarish in samples and divides the scene about evenly, so that little of it is padding.

    It depends on the machine only if less than 4 GB is free, so that the same campaign gives the same store.
    """
    budget = min(MAX_TILE_BYTES, 2 ** int(math.log2(available_memory() / 16)))
    counts = [1, 1]
    while True:
        rows, columns = (
            round_size(math.ceil(pixels / count)) for pixels, count in zip(grid.shape, counts, strict=True)
        )
        tiled = grid.with_tile((rows, columns))
        if (
            rows * columns <= MAX_TILE_PIXELS and working_bytes(stack, tiled, campaign) <= budget
        ) or rows == columns == 1:
            return _evener(tiled.azimuth), _evener(tiled.range)
        is_tall = 2 * grid.azimuth.span(rows) >= grid.range.span(columns)  # Wide tiles copy in longer runs.
        longer = 0 if rows > 1 and (is_tall or columns == 1) else 1
        counts[longer] += 1 + counts[longer] // 16


def _evener(axis: Axis) -> int:
    """The tile's length, or one up to a fifth less if that saves a good deal of padding."""

    def work(size: int) -> int:
        return math.ceil(axis.pixels / size) * (round_size(size) + 2)  # Each tile has some cost of its own.

    shorter = [size for size in range(axis.tile, math.ceil(0.8 * axis.tile) - 1, -1) if round_size(size) == size]
    return min([axis.tile, *shorter], key=work)


def default_workers(stack: xr.Dataset, grid: Grid, campaign: Campaign | None = None) -> int:
    """One thread a core and one more, which computes while another waits for storage; fewer if memory is short."""
    return workers_that_fit(CPU_COUNT + 1, working_bytes(stack, grid, campaign) + _forest_bytes(stack, campaign))


def workers_that_fit(most: int, bytes_each: int) -> int:
    return max(1, min(most, available_memory() // 2 // max(bytes_each, 1)))


def check_fits(stack: xr.Dataset, grid: Grid, campaign: Campaign | None = None) -> None:
    check_estimator_fits(_forest_bytes(stack, campaign), stack.sizes["track"])
    needed, available = working_bytes(stack, grid, campaign), available_memory()
    if needed > available:
        raise TomometError(
            f"A tile of {grid.tile[0]} x {grid.tile[1]} pixels needs about {needed / 1e9:.1f} GB, and "
            f"{available / 1e9:.1f} GB is free. Set a smaller compute.tile, or leave it out."
        )


def check_estimator_fits(needed: int, tracks: int) -> None:
    if needed > (available := available_memory()):
        raise InputError(
            f"With {tracks} tracks, these maps need about {needed / 1e9:.1f} GB whatever the tile, and "
            f"{available / 1e9:.1f} GB is free. Choose fewer with input.tracks, or leave out the forest section and "
            "inverse weighting, which need the most."
        )


def forest_block(tracks: int) -> int:
    """The pixels whose forest maps a CPU makes at once: 32 for up to 29 tracks, and one for over 74."""
    return 2 ** max(0, min(5, (MAX_FOREST_BLOCK_BYTES // (FOREST_BYTES_PER_TRACK_CUBED * tracks**3)).bit_length() - 1))


def _forest_bytes(stack: xr.Dataset, campaign: Campaign | None) -> int:
    tracks = stack.sizes["track"]
    return forest_block(tracks) * FOREST_BYTES_PER_TRACK_CUBED * tracks**3 if campaign and campaign.forest else 0
