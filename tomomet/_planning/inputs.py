"""Opening all that a campaign reads: its stack with the polarisations needed, a terrain model, and the study area."""

import warnings
from typing import NamedTuple

import xarray as xr

from tomomet._findings import TomometWarning
from tomomet._formats.opening import open_scene
from tomomet._planning.forest_inputs import with_ground
from tomomet._settings.campaign import Campaign
from tomomet._settings.processing import MultilookSettings
from tomomet._stack.choices import listed
from tomomet._stack.cross_polar import align_cross_polar
from tomomet._windows.tiling import Grid, make_grid


class Inputs(NamedTuple):
    scene: xr.Dataset
    """The whole stack. The looks and the corrections are settled on it, so that an area changes no pixel."""
    stack: xr.Dataset
    """The part of it under the study area."""
    grid: Grid
    """Of that part, as one tile."""
    polarizations: int
    """How many of the polarisations, from the first, the user chose. The others are there for the forest maps."""

    @property
    def multilook(self) -> MultilookSettings:
        return MultilookSettings(window=self.grid.window, window_metres=None, stride=self.grid.stride)


def open_inputs(campaign: Campaign) -> Inputs:
    scene = open_scene(campaign.input)
    chosen = listed(scene.attrs.get("polarization"))
    if campaign.forest and (others := [name for name in scene.encoding.get("polarizations", ()) if name not in chosen]):
        with warnings.catch_warnings(action="ignore", category=TomometWarning):  # They have just been given.
            scene = open_scene(campaign.input.model_copy(update={"polarization": (*chosen, *others)}))
    if campaign.forest:
        scene = align_cross_polar(scene)
    grid = make_grid(scene, campaign.multilook)
    scene = with_ground(scene, campaign.forest, grid.window)
    inputs = Inputs(scene, scene, grid, max(len(chosen), 1))
    if campaign.input.area is None:
        return inputs
    from tomomet._stack.area import crop_to_pixels

    stack = crop_to_pixels(scene, campaign.input.area, grid.window, grid.stride)
    return inputs._replace(stack=stack, grid=make_grid(stack, inputs.multilook))
