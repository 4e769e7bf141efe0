"""Overlapping stacks of one landscape, flown in both directions."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from tomomet._errors import TomometError
from tomomet._paths import is_url
from tomomet._simulation.recipe import SPACING, Recipe
from tomomet._simulation.scene import write_scene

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
