"""Take one simulated tile through the tile function on two devices, and compare their results and speeds."""

import math
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from tomomet._config.campaign import Campaign
from tomomet._findings import TomometWarning
from tomomet._pipeline.device import TileInput, run_on_device
from tomomet._pipeline.patches import PatchReader
from tomomet._pipeline.plan import RunPlan, open_inputs, plan_run
from tomomet._pipeline.tile import pixel_inputs, tile_input
from tomomet._simulation.scene import write_scene

CASES: dict[str, dict[str, Any]] = {
    "default": {},
    "order 7 and a tomogram": {"estimator": {"order": 7}, "tomogram": {"proxies": True}},
    "inverse weighting": {"estimator": {"weighting": "inverse"}},
    "forest maps": {"forest": {}},
}
"""Sections of a campaign file."""
HEIGHTS = ("mean_height", "spread", "ground_height", "canopy_height")
POWERS = ("power", "tomogram", "layer_power", "ground_cancelled_power")
HEIGHT_TOLERANCE, POWER_TOLERANCE, ERROR_TOLERANCE = 0.02, 0.002, 0.1
"""In metres, as a share of the power, and as a share of the standard error. A pixel is granted the largest.

Where a fit is poorly determined, rounding moves it further, but by little of its error.
"""


class Comparison(NamedTuple):
    case: str
    reference_speed: float
    speed: float
    """Pixels a second, from samples in the host's memory to maps there."""
    differing: float
    """The share of pixels in which a height, spread or power differs by more than its tolerance."""

    @property
    def agrees(self) -> bool:
        """Rounding may tip a few pixels between two equally good heights, but no more."""
        return self.differing <= 0.001


def compare_devices(
    reference: jax.Device,
    device: jax.Device,
    cases: dict[str, dict[str, Any]] = CASES,
    side: int = 128,
    realistic: bool = True,
) -> Iterator[Comparison]:
    """One comparison a case, on a forest of ``side`` by ``side`` windows of 7 x 7: about a default tile."""
    with TemporaryDirectory() as folder:
        path = Path(folder, "stack.zarr")
        write_scene(path, shape=(7 * side, 7 * side), realistic=realistic)
        places = {"input": {"path": str(path)}, "output": {"path": folder}}
        for case, sections in cases.items():
            tile, plan = scene_as_tile(Campaign.model_validate(places | sections))
            (expected, reference_speed), (found, speed) = (_run(tile, plan, on) for on in (reference, device))
            yield Comparison(case, reference_speed, speed, share_differing(expected, found))


def share_differing(expected: dict[str, NDArray[Any]], found: dict[str, NDArray[Any]]) -> float:
    same = np.ones(found["power"].shape, bool)
    for name in found.keys() & {*HEIGHTS, *POWERS}:
        least = HEIGHT_TOLERANCE if name in HEIGHTS else POWER_TOLERANCE * abs(expected[name])
        tolerance = np.fmax(least, ERROR_TOLERANCE * expected.get(f"{name}_std", 0))
        close = (abs(found[name] - expected[name]) <= tolerance) | (np.isnan(found[name]) & np.isnan(expected[name]))
        same &= close.reshape(-1, *same.shape).all(axis=0)
    return float(1 - same.mean())


def scene_as_tile(campaign: Campaign) -> tuple[TileInput, RunPlan]:
    """Return what the device is given for the campaign's whole stack as one tile, and the plan."""
    with warnings.catch_warnings(action="ignore", category=TomometWarning):
        inputs = open_inputs(campaign)
        inputs = inputs._replace(grid=inputs.grid.with_tile(inputs.grid.shape))
        plan, _ = plan_run(inputs, campaign)
    patch = PatchReader(inputs.stack, plan.grid).read_tile((0, 0))
    return tile_input(patch, pixel_inputs(patch, plan), plan), plan


def _run(tile: TileInput, plan: RunPlan, device: jax.Device) -> tuple[dict[str, NDArray[Any]], float]:
    seconds = []
    for _ in range(3):  # The first time compiles.
        start = time.perf_counter()
        maps = run_on_device(tile, plan, device)
        seconds.append(time.perf_counter() - start)
    return maps, math.prod(tile.shape) / min(seconds)
