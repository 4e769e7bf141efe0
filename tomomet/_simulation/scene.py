"""Simulated stacks with their true maps, written to zarr block by block: one stack, or the stacks of a site."""

import math
import os
import shutil
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Literal

import numpy as np
import zarr

from tomomet._errors import TomometError
from tomomet._maps import FOREST_MAPS, MAPS, PIXELS
from tomomet._paths import is_url
from tomomet._simulation.blocks import (
    BLOCK,
    RADAR,
    SPACING,
    TRUE_MAPS,
    Recipe,
    Truth,
    read_recipe,
    simulate_block,
    swath,
)
from tomomet._simulation.echoes import POLARIZATIONS
from tomomet._simulation.radar import CYCLE, FIRST_PASS, HAMMING, KZ
from tomomet._version import __version__


def write_scene(
    path: str | os.PathLike[str],
    *,
    shape: tuple[int, int],
    kind: Literal["slc", "covariance"] = "slc",
    seed: int = 0,
    looks: int = 50,
    oversampling: float = 1.0,
    realistic: bool = False,
    phase_screens: float = 0.0,
    origin: tuple[float, float] = (0.0, 0.0),
    turn: float = 0.0,
    visit: int = 0,
    overwrite: bool = False,
    progress: Callable[[int, int], object] = lambda done, total: None,
) -> Path:
    """Write a stack of `shape` (azimuth, range) with ``true_mean_height``, ``true_spread`` and ``true_power``.

    `looks` is for covariances. `oversampling`, the samples to an independent look, is for SLCs. A `realistic` scene
    is made of point scatterers on a `Landscape`, in three polarisations, and has the true forest maps too. `origin`,
    `turn` and `visit` give other views of the same land: see `Recipe`.
    `phase_screens` is the RMS of each track's screen, in radians. `overwrite` replaces only an earlier simulated scene.
    `progress` is told the blocks done and their total. The store appears when whole.
    """
    if is_url(path):
        raise TomometError(f"{path} is a URL. Simulate into a local folder, then copy it.")
    recipe = Recipe(shape, kind, seed, looks, oversampling, realistic, phase_screens, origin, turn, visit)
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


def _check_target(target: Path, overwrite: bool) -> None:
    if not target.exists() or (target.is_dir() and not any(target.iterdir())):
        return
    # Maps inherit the attributes of their stack, so the truth has to be there as well.
    if read_recipe(target) is None or not (target / "true_mean_height").is_dir():
        raise TomometError(f"{target} exists and is not a simulated scene, so it is left alone. Choose another path.")
    if not overwrite:
        raise TomometError(f"{target} already holds a scene. Choose another path, or add --overwrite to replace it.")


def _check_room(target: Path, recipe: Recipe) -> None:
    sizes = _sizes(recipe)
    needed = sum(
        math.prod(map(sizes.__getitem__, dims)) * np.dtype(kind).itemsize for dims, kind, _ in _layout(recipe).values()
    )
    free = shutil.disk_usage(next(folder for folder in target.parents if folder.exists())).free
    if needed > free:
        raise TomometError(
            f"{target} would take up to {needed // 10**6:,} MB, and the disk has {free // 10**6:,} MB free. "
            "Choose a smaller shape or another disk."
        )


def _sizes(recipe: Recipe) -> dict[str, int]:
    tracks = dict.fromkeys(("track", "track_i", "track_j"), KZ.size)
    return {**dict(zip(PIXELS, recipe.shape, strict=True)), **tracks, "polarization": len(POLARIZATIONS)}


def _layout(recipe: Recipe) -> dict[str, tuple[tuple[str, ...], type, dict[str, Any]]]:
    """The dimensions, type and attributes of each array that is written block by block."""
    channel = ("polarization",) if recipe.realistic else ()
    layout: dict[str, tuple[tuple[str, ...], type, dict[str, Any]]] = {
        "latitude": (PIXELS, np.float64, {"units": "degrees_north"}),
        "longitude": (PIXELS, np.float64, {"units": "degrees_east"}),
        **{f"true_{name}": ((*channel, *PIXELS), np.float32, MAPS[name]._asdict()) for name in Truth._fields},
    }
    if recipe.kind == "slc":
        layout["slc"] = (*channel, "track", *PIXELS), np.complex64, {}
    else:
        layout["covariance"] = (*channel, *PIXELS, "track_i", "track_j"), np.complex64, {"looks": recipe.looks}
    if recipe.realistic:
        layout["slope"] = PIXELS, np.float32, {"units": "degrees"}
        layout["surface"] = PIXELS, np.float32, {"units": "m"}
        for name in TRUE_MAPS[3:]:
            layout[f"true_{name}"] = PIXELS, np.float32, FOREST_MAPS[name]._asdict()
    if recipe.phase_screens:
        layout["true_phase"] = ("track", *PIXELS), np.float32, {"units": "rad"}
    return layout


def _write_store(path: Path, recipe: Recipe, progress: Callable[[int, int], object]) -> None:
    group = zarr.open_group(path, mode="w-", zarr_format=2)
    sizes, layout = _sizes(recipe), _layout(recipe)
    block = sizes | dict(zip(PIXELS, map(min, BLOCK[recipe.kind], recipe.shape), strict=True)) | {"polarization": 1}

    def create(name: str, dimensions: tuple[str, ...], dtype: Any, attributes: dict[str, Any]) -> Any:
        return group.create_array(
            name,
            shape=[sizes[dimension] for dimension in dimensions],
            chunks=tuple(block[dimension] for dimension in dimensions),
            dtype=dtype,
            fill_value=np.nan if np.dtype(dtype).kind in "fc" else None,
            attributes={"_ARRAY_DIMENSIONS": dimensions, **attributes},
        )

    arrays = {name: create(name, *description) for name, description in layout.items()}

    def write_block(corner: tuple[int, ...]) -> None:
        window = {
            axis: slice(start, min(start + block[axis], sizes[axis]))
            for start, axis in zip(corner, PIXELS, strict=True)
        }
        for name, values in simulate_block(recipe, *window.values()).items():
            arrays[name][tuple(window.get(dimension, slice(None)) for dimension in layout[name][0])] = values

    corners = list(product(*(range(0, sizes[axis], block[axis]) for axis in PIXELS)))
    pool = ThreadPoolExecutor(min(os.cpu_count() or 1, 4))
    try:
        for done, _ in enumerate(pool.map(write_block, corners), start=1):
            progress(done, len(corners))
    finally:
        pool.shutdown(cancel_futures=True)

    kz, incidence = swath(recipe)
    if recipe.realistic:
        create("polarization", ("polarization",), "<U2", {})[:] = np.array(POLARIZATIONS)
        create("incidence", ("range",), np.float32, {"units": "degrees"})[:] = incidence
        create("time", ("track",), np.float64, {"units": f"days since {FIRST_PASS}"})[:] = (
            RADAR.days + CYCLE * recipe.visit
        )
        group.attrs.update(range_bandwidth=RADAR.bandwidth, range_window=f"hamming {HAMMING}", coordinates="time")
        group.attrs.update(vertical_datum="the simulation's zero")
    else:  # Its samples are 40 m apart, yet it has no range response, which a run would otherwise ask for.
        group.attrs.update(range_bandwidth=1e9)
    # kz comes last: without it, what a killed run leaves behind does not open as a stack.
    create("kz", ("track", "range"), np.float64, {"units": "rad/m"})[:] = kz
    group.attrs.update(
        azimuth_spacing=SPACING[recipe.kind][0],
        range_spacing=SPACING[recipe.kind][1],
        height_reference=f"Heights are above the simulated {'terrain model' if recipe.realistic else 'ground'}.",
        simulated_by=f"tomomet {__version__}",
        **{f"simulation_{key}": value for key, value in asdict(recipe).items()},
    )
    zarr.consolidate_metadata(path, zarr_format=2)


DESCENDING = 204.0
"""Degrees from the ascending heading: as for BIOMASS, the two lie 12 degrees either side of the meridian."""
ACROSS, ALONG = 0.25, 0.15
"""From one stack to the next, as shares of a stack's width and of its length."""
MOST_STACKS = 999


def view_of(number: int, size: tuple[float, float]) -> tuple[tuple[float, float], float]:
    """The origin and the turn of a stack of this length and width. Every other one is descending."""
    turn = DESCENDING * (number % 2)
    cos, sin = np.cos(np.radians(turn)), np.sin(np.radians(turn))
    centre = np.array([0.5 + ALONG * (number % 3 == 2), 0.5 + ACROSS * number]) * size
    y, x = centre - np.array([[cos, -sin], [sin, cos]]) @ size / 2
    return (float(y), float(x)), turn


def write_site(
    folder: str | os.PathLike[str],
    stacks: int,
    *,
    shape: tuple[int, int],
    kind: Any = "slc",
    progress: Callable[[int, int], object] = lambda done, total: None,
    **scene: Any,
) -> list[Path]:
    """Write ``stack_1.zarr`` and so on into a folder. The other arguments are those of `write_scene`."""
    if is_url(folder):
        raise TomometError(f"{folder} is a URL. Simulate into a local folder, then copy it.")
    if not 1 <= stacks <= MOST_STACKS:
        raise TomometError(f"The number of stacks must be from 1 to {MOST_STACKS}, not {stacks}.")
    if Path(folder).expanduser().is_file() or Path(folder, ".zgroup").expanduser().exists():
        raise TomometError(f"{folder} is a file or a zarr store. Several stacks need a folder: choose another path.")
    Recipe(shape, kind, 0, 1, 1)  # It refuses an unknown kind.
    size = shape[0] * SPACING[kind][0], shape[1] * SPACING[kind][1]
    written = []
    for number in range(stacks):
        origin, turn = view_of(number, size)

        def report(done: int, total: int, before: int = number) -> None:
            progress(before * total + done, stacks * total)

        path = Path(folder, f"stack_{number + 1}.zarr")
        view: dict[str, Any] = {"origin": origin, "turn": turn, "visit": number + 1}
        written.append(write_scene(path, shape=shape, kind=kind, progress=report, **view, **scene))
    return written
