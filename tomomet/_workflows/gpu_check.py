"""What ``tomomet check-gpu`` does: make one simulated tile's maps on two devices, and compare results and speeds."""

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
"""The sections of a campaign file that each case sets."""
WINDOW_SIDE = 7
"""The side of the default window, in samples."""
HEIGHT_MAPS = ("mean_height", "spread", "ground_height", "canopy_height")
POWER_MAPS = ("power", "tomogram", "layer_power", "ground_cancelled_power")

HEIGHT_TOLERANCE = 0.02
"""Heights may differ by this many metres."""
POWER_TOLERANCE = 0.002
"""Powers may differ by this share."""
ERROR_TOLERANCE = 0.1
"""Either may also differ by this share of its standard error, if that is more.

Where a fit is poorly determined, rounding moves it further, but by little of its error.
"""
MAX_DIFFERING_SHARE = 0.001
"""Rounding may tip this share of the pixels between two equally good heights, but no more."""


class DeviceComparison(NamedTuple):
    """How two devices compare in one case. Speeds are in pixels a second, from samples on the host to maps there."""

    case: str
    reference_speed: float
    speed: float
    differing: float
    """The share of pixels in which a height, spread or power differs by more than its tolerance."""

    @property
    def agrees(self) -> bool:
        """Return whether rounding explains the differences."""
        return self.differing <= MAX_DIFFERING_SHARE


def compare_devices(
    reference: jax.Device,
    device: jax.Device,
    cases: dict[str, dict[str, Any]] = CASES,
    side: int = 128,
    realistic: bool = True,
) -> Iterator[DeviceComparison]:
    """Yield a comparison for each case, on a simulated forest of `side` by `side` pixels: about a default tile."""
    with TemporaryDirectory() as folder:
        path = Path(folder, "stack.zarr")
        write_scene(path, shape=(WINDOW_SIDE * side, WINDOW_SIDE * side), realistic=realistic)
        paths = {"input": {"path": str(path)}, "output": {"path": folder}}
        for case, sections in cases.items():
            tile, plan = scene_as_tile(Campaign.model_validate(paths | sections))
            expected, reference_speed = _time_tile(tile, plan, reference)
            actual, speed = _time_tile(tile, plan, device)
            yield DeviceComparison(case, reference_speed, speed, share_differing(expected, actual))


def share_differing(expected: dict[str, NDArray[Any]], actual: dict[str, NDArray[Any]]) -> float:
    """Return the share of the pixels in which any height or power of two sets of maps differs beyond its tolerance."""
    agrees = np.ones(actual["power"].shape, bool)
    for name in actual.keys() & {*HEIGHT_MAPS, *POWER_MAPS}:
        min_tolerance = HEIGHT_TOLERANCE if name in HEIGHT_MAPS else POWER_TOLERANCE * abs(expected[name])
        tolerance = np.fmax(min_tolerance, ERROR_TOLERANCE * expected.get(f"{name}_std", 0))
        is_close = abs(actual[name] - expected[name]) <= tolerance
        both_missing = np.isnan(actual[name]) & np.isnan(expected[name])
        agrees &= (is_close | both_missing).reshape(-1, *agrees.shape).all(axis=0)
    return float(1 - agrees.mean())


def scene_as_tile(campaign: Campaign) -> tuple[TileInput, RunPlan]:
    """Return what the device is given for the campaign's whole stack as one tile, and the plan."""
    with warnings.catch_warnings(action="ignore", category=TomometWarning):
        inputs = open_inputs(campaign)
        inputs = inputs._replace(grid=inputs.grid.with_tile(inputs.grid.shape))
        plan, _ = plan_run(inputs, campaign)
    patch = PatchReader(inputs.stack, plan.grid).read_tile((0, 0))
    return tile_input(patch, pixel_inputs(patch, plan), plan), plan


def _time_tile(tile: TileInput, plan: RunPlan, device: jax.Device) -> tuple[dict[str, NDArray[Any]], float]:
    """Return a tile's maps from a device, and the pixels a second of the fastest of three runs."""
    seconds = []
    for _ in range(3):  # The first time compiles.
        start = time.perf_counter()
        maps = run_on_device(tile, plan, device)
        seconds.append(time.perf_counter() - start)
    return maps, math.prod(tile.shape) / min(seconds)
