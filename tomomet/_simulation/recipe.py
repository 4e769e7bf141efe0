"""All that decides a simulated scene."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Literal

import zarr

from tomomet._errors import TomometError
from tomomet._simulation.radar import Radar

RADAR = Radar()
"""Of the realistic scene."""
SPACING = {"slc": (6.7, 40.0), "covariance": (120.0, 120.0)}
"""Metres on the ground from one sample to the next, azimuth by range."""
BLOCK = {"slc": (512, 256), "covariance": (128, 128)}
"""The storage chunk, which is also what is simulated at once. Speckle is independent from block to block."""


@dataclass(frozen=True)
class Recipe:
    shape: tuple[int, int]
    kind: Literal["slc", "covariance"]
    seed: int
    looks: int
    oversampling: float
    realistic: bool = False
    phase_screens: float = 0.0
    origin: tuple[float, float] = (0.0, 0.0)
    turn: float = 0.0
    """Where the scene lies on the land, as for `Lattice`."""
    visit: int = 0
    """Which of several stacks of that land this is. Each has its own dates, speckle and phase screens."""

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
        if not 0 <= self.phase_screens <= 100:
            raise TomometError(f"The phase screens must be from 0 to 100 rad, not {self.phase_screens}.")


def read_recipe(path: Path) -> Recipe | None:
    """How the scene at `path` was simulated, or None if anything else is there."""
    try:
        stored: Any = zarr.open_group(path, mode="r", zarr_format=2).attrs
        given = {field.name: stored[key] for field in fields(Recipe) if (key := f"simulation_{field.name}") in stored}
        return Recipe(**{key: tuple(value) if isinstance(value, list) else value for key, value in given.items()})  # type: ignore[arg-type]
    except (OSError, ValueError, KeyError, TypeError):
        return None
