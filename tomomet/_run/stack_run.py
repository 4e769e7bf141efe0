"""One stack on its way to one store: what each step of its run needs to know."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import xarray as xr

from tomomet._maps import Pair
from tomomet._planning.inputs import Inputs
from tomomet._planning.memory import check_fits, default_workers
from tomomet._run.context import Context
from tomomet._settings.campaign import Campaign
from tomomet._store.map_store import MapStore
from tomomet._windows.tiling import Grid
from tomomet._workers.scheduling import Workers


@dataclass(frozen=True)
class StackRun:
    campaign: Campaign
    """With the window in samples."""
    inputs: Inputs
    context: Context

    @property
    def stack(self) -> xr.Dataset:
        return self.inputs.stack

    @cached_property
    def store(self) -> MapStore:
        return MapStore(self.campaign.output.path)

    def threads(self, grid: Grid) -> int:
        return self.campaign.compute.workers or default_workers(self.stack, grid, self.campaign)

    def workers(self, grid: Grid) -> Workers:
        if not self.campaign.compute.scheduler:
            check_fits(self.stack, grid, self.campaign)
        return self.context.workers(self.campaign.compute, self.threads(grid))

    def pending(self, grid: Grid) -> list[Pair]:
        if self.store.attrs["complete"]:
            return []
        done = self.store.done()
        return [tile for tile in grid.tiles() if tile not in done]

    def settings(self, grid: Grid) -> dict[str, Any]:
        """As the store records them."""
        settings = self.campaign.model_dump(mode="json")
        settings["compute"]["tile"] = list(grid.tile)
        return settings
