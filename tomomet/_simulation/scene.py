"""A BIOMASS-like stack with its true maps, written to zarr block by block."""

import math
import os
import shutil
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass, fields
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Literal

import numpy as np
import zarr
from numpy.typing import NDArray

from tomomet._errors import TomometError
from tomomet._maps import MAPS, PIXELS
from tomomet._paths import is_url
from tomomet._simulation.acquisition import KZ, footprints, locate, swath_kz
from tomomet._simulation.forest import Truth, true_covariance, true_moments
from tomomet._simulation.landscape import Cover, land_cover
from tomomet._simulation.speckle import draw_covariance, draw_slc
from tomomet._version import __version__

SPACING = {"slc": (6.7, 40.0), "covariance": (120.0, 120.0)}
"""Metres on the ground from one sample to the next, azimuth by range."""
BLOCK = {"slc": (512, 256), "covariance": (128, 128)}
"""The storage chunk, which is also what is simulated at once. Speckle is independent from block to block."""
HEIGHT_STEP, SHARE_STEP = 0.25, 0.01
"""The cover is rounded to these, so that pixels of one column share a covariance and its factorisation."""


@dataclass(frozen=True)
class Recipe:
    """All that decides a scene's pixels."""

    shape: tuple[int, int]
    kind: Literal["slc", "covariance"]
    seed: int
    looks: int
    oversampling: float

    def __post_init__(self) -> None:
        if self.kind not in BLOCK:
            raise TomometError(f"The kind of scene must be slc or covariance, not {self.kind!r}.")
        if len(self.shape) != 2 or min(self.shape) < 1:
            raise TomometError(f"The shape must be two positive sizes, azimuth and range, not {self.shape}.")
        if self.seed < 0:
            raise TomometError(f"The seed must be 0 or more, not {self.seed}.")
        if not 1 <= self.looks <= 1_000_000:
            raise TomometError(f"The number of looks must be from 1 to 1,000,000, not {self.looks}.")
        if not self.oversampling >= 1 or (self.oversampling != 1 and self.kind != "slc"):
            raise TomometError(f"Oversampling must be 1 or more, and is for SLCs only: got {self.oversampling}.")


def write_scene(
    path: str | os.PathLike[str],
    *,
    shape: tuple[int, int],
    kind: Literal["slc", "covariance"] = "slc",
    seed: int = 0,
    looks: int = 50,
    oversampling: float = 1.0,
    overwrite: bool = False,
    progress: Callable[[int, int], object] = lambda done, total: None,
) -> Path:
    """Write a stack of `shape` (azimuth, range) with ``true_mean_height``, ``true_spread`` and ``true_power``.

    `looks` is for covariances. `oversampling`, the samples to an independent look, is for SLCs. `overwrite` replaces
    only an earlier simulated scene. `progress` is told the blocks done and their total. The store appears when whole.
    """
    if is_url(path):
        raise TomometError(f"{path} is a URL. Simulate into a local folder, then copy it.")
    recipe = Recipe(shape, kind, seed, looks, oversampling)
    target = Path(path).expanduser().resolve()
    _check_target(target, overwrite)
    _check_room(target, recipe)
    target.parent.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(prefix=f"{target.name}.partial-", dir=target.parent) as scratch:
        _write_store(Path(scratch, "new"), recipe, progress)
        _check_target(target, overwrite)
        if target.exists():
            target.rename(Path(scratch, "old"))
        Path(scratch, "new").rename(target)
    return target


def read_recipe(path: Path) -> Recipe | None:
    """How the scene at `path` was simulated, or None if anything else is there."""
    try:
        stored: Any = zarr.open_group(path, mode="r", zarr_format=2).attrs
        shape, *others = (stored[f"simulation_{field.name}"] for field in fields(Recipe))
        return Recipe(tuple(shape), *others)
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _check_target(target: Path, overwrite: bool) -> None:
    if not target.exists() or (target.is_dir() and not any(target.iterdir())):
        return
    # Maps inherit the attributes of their stack, so the truth has to be there as well.
    if read_recipe(target) is None or not (target / "true_mean_height").is_dir():
        raise TomometError(f"{target} exists and is not a simulated scene, so it is left alone. Choose another path.")
    if not overwrite:
        raise TomometError(f"{target} already holds a scene. Choose another path, or add --overwrite to replace it.")


def _check_room(target: Path, recipe: Recipe) -> None:
    needed = math.prod(recipe.shape) * (8 * KZ.size ** (1 if recipe.kind == "slc" else 2) + 28)
    free = shutil.disk_usage(next(folder for folder in target.parents if folder.exists())).free
    if needed > free:
        raise TomometError(
            f"{target} would take up to {needed // 10**6:,} MB, and the disk has {free // 10**6:,} MB free. "
            "Choose a smaller shape or another disk."
        )


def _write_store(path: Path, recipe: Recipe, progress: Callable[[int, int], object]) -> None:
    group = zarr.open_group(path, mode="w-", zarr_format=2)
    sizes = dict(zip(PIXELS, recipe.shape, strict=True))
    block = dict(zip(PIXELS, map(min, BLOCK[recipe.kind], recipe.shape), strict=True))

    def create(name: str, dimensions: tuple[str, ...], dtype: type, **attributes: Any) -> Any:
        return group.create_array(
            name,
            shape=[sizes.get(dimension, KZ.size) for dimension in dimensions],
            chunks=tuple(block.get(dimension, KZ.size) for dimension in dimensions),
            dtype=dtype,
            fill_value=np.nan,
            attributes={"_ARRAY_DIMENSIONS": dimensions, **attributes},
        )

    arrays = {
        "latitude": create("latitude", PIXELS, np.float64, units="degrees_north"),
        "longitude": create("longitude", PIXELS, np.float64, units="degrees_east"),
        **{name: create(f"true_{name}", PIXELS, np.float32, **MAPS[name]._asdict()) for name in Truth._fields},
        recipe.kind: create("slc", ("track", *PIXELS), np.complex64)
        if recipe.kind == "slc"
        else create("covariance", (*PIXELS, "track_i", "track_j"), np.complex64, looks=recipe.looks),
    }

    def write_block(corner: tuple[int, ...]) -> None:
        window = [
            slice(start, min(start + block[axis], sizes[axis])) for start, axis in zip(corner, PIXELS, strict=True)
        ]
        for name, values in _simulate_block(recipe, *window).items():
            arrays[name][(..., *window) if name == "slc" else (*window, ...)] = values

    corners = list(product(*(range(0, sizes[axis], block[axis]) for axis in PIXELS)))
    pool = ThreadPoolExecutor(min(os.cpu_count() or 1, 4))
    try:
        for done, _ in enumerate(pool.map(write_block, corners), start=1):
            progress(done, len(corners))
    finally:
        pool.shutdown(cancel_futures=True)

    # kz comes last: without it, what a killed run leaves behind does not open as a stack.
    width = sizes["range"]
    create("kz", ("track", "range"), np.float64, units="rad/m")[:] = swath_kz(np.arange(width), width).T
    group.attrs.update(
        azimuth_spacing=SPACING[recipe.kind][0],
        range_spacing=SPACING[recipe.kind][1],
        height_reference="Heights are above the simulated ground.",
        simulated_by=f"tomomet {__version__}",
        **{f"simulation_{key}": value for key, value in asdict(recipe).items()},
    )
    zarr.consolidate_metadata(path, zarr_format=2)


def _simulate_block(recipe: Recipe, azimuth: slice, range_: slice) -> dict[str, NDArray[Any]]:
    rows, columns = np.r_[azimuth], np.r_[range_]
    along, across = rows * SPACING[recipe.kind][0], columns * SPACING[recipe.kind][1]
    exact = land_cover(along, across, recipe.seed)
    steps = np.rint(exact.height / HEIGHT_STEP).astype(int), np.rint(exact.ground_share / SHARE_STEP).astype(int)
    cases = np.ravel_multi_index((*steps, columns - columns[0]), (steps[0].max() + 1, steps[1].max() + 1, columns.size))
    _, first, case = np.unique(cases, return_index=True, return_inverse=True)
    cover = Cover(steps[0].flat[first] * HEIGHT_STEP, steps[1].flat[first] * SHARE_STEP)
    kz = swath_kz(columns[first % columns.size], recipe.shape[1])
    factor = np.linalg.cholesky(true_covariance(cover, kz)).astype(np.complex64)[case]

    random = np.random.default_rng([recipe.seed, 5, azimuth.start, range_.start])
    seen = footprints(rows, columns, recipe.shape)
    missing = ~seen.all(axis=0)
    if recipe.kind == "slc":
        data = draw_slc(factor, recipe.oversampling, random)
        data[~seen] = np.nan
    else:
        data = draw_covariance(factor, recipe.looks, random)
        data[missing] = np.nan
    latitude, longitude = locate(along, across)
    truth = {name: np.where(missing, np.nan, values[case]) for name, values in true_moments(cover)._asdict().items()}
    return {recipe.kind: data, "latitude": latitude, "longitude": longitude, **truth}
