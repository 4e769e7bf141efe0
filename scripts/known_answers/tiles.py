"""Tile functions with the shapes of their arguments, to lower or compile them for a GPU without having one."""

import math
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
import xarray as xr

from tomomet._config.campaign import Campaign, TomogramSettings
from tomomet._estimators.instrument import Instrument, Place
from tomomet._estimators.kernel import ESTIMATORS
from tomomet._estimators.options import Options
from tomomet._estimators.polar import Places, Polar, Tables
from tomomet._pipeline.device import TileInput, device_calls
from tomomet._pipeline.grid import Axis, Grid, make_grid, padded_tile
from tomomet._pipeline.kernels import SceneInputs, estimate
from tomomet._pipeline.memory import default_tile
from tomomet._pipeline.plan import RunPlan
from tomomet._readers.stack.layout import AXES

FRAME = (20765, 1315)
TABLE_STEP = (12, 2)
BIOMASS = Instrument(slope=True, range_bandwidth=6e6, range_window="hamming 0.8555")
QUAD = (("HH", (0,)), ("HV", (1, 2)), ("VV", (3,)))


class Case(NamedTuple):
    """A scene in its default tiles. `kind` is slc, covariance, or biomass: as stored, with every correction."""

    plan: RunPlan
    """Of its grid, only the window and the stride count."""
    kind: str = "slc"
    tracks: int = 7
    scene: tuple[int, int] = FRAME

    def tiling(self):
        """The size in which a tile goes to the device, and the padding that is computed for each pixel of the scene."""
        name = "covariance" if self.kind == "covariance" else "slc"
        sizes = {"polarization": self.polarizations, "azimuth": self.scene[0], "range": self.scene[1]}
        dims = ("polarization", *AXES[name])
        data = np.broadcast_to(np.complex64(0), [sizes.get(dim, self.tracks) for dim in dims])
        stack = xr.Dataset({name: (dims, data), "kz": ("track", np.zeros(self.tracks))})
        grid = make_grid(stack, self.plan.grid.multilook)
        grid = grid.with_tile(default_tile(stack, grid, Campaign.model_construct(tomogram=self.plan.tomogram)))
        size = padded_tile(stack, grid)
        return size, len(grid.tiles()) * math.prod(size) / math.prod(grid.shape) - 1

    @property
    def polarizations(self):
        return sum(len(members) for _, members in self.plan.forest) or self.plan.polarizations

    def functions(self):
        """Each jitted function of a tile on a GPU, with its arguments and how often a tile calls it."""
        pixels = math.prod(self.tiling()[0])
        for function, args, options in device_calls(self.tile(), self.plan, "gpu"):
            calls = 1
            if function is estimate:
                calls = math.ceil(pixels / args[1].size) * (
                    1 if options["kernel"].forest_channels else self.plan.polarizations
                )
            yield jax.jit(partial(function, **options)), args, calls

    def tile(self):
        def array(*shape, dtype="f4"):
            return jax.ShapeDtypeStruct(shape, dtype)

        pixels, tracks, plan = self.tiling()[0], self.tracks, self.plan
        plane = [
            (size - 1) * step + side
            for size, step, side in zip(pixels, plan.grid.stride, plan.grid.window, strict=True)
        ]
        place, shared = Place(array(*pixels, tracks), {}, None), SceneInputs(array(dtype="i4"), array(), None, None)
        if self.kind == "covariance":
            return TileInput(array(self.polarizations, *plane, tracks, tracks, dtype="c8"), place, shared)
        if self.kind == "slc":
            return TileInput(array(self.polarizations, tracks, *plane, dtype="c8"), place, shared)
        table = array(tracks, *(size // step + 3 for size, step in zip(plane, TABLE_STEP, strict=True)))
        tables = Tables(array(tracks), table, table, None, *(Places(array(n, dtype="i4"), array(n)) for n in plane))
        place = Place(
            place.kz,
            dict.fromkeys(("incidence", "slope", "mean_slope", "unevenness", "hidden"), array(*pixels)),
            place.kz,
        )
        samples = Polar(array(2, self.polarizations, tracks, *plane), tables)
        return TileInput(
            samples,
            place,
            SceneInputs(array(dtype="i4"), array(), array(tracks), array(tracks) if plan.forest else None),
        )


def blocks(window, stride=None, **choices):
    axes = (Axis(1, side, step, 1) for side, step in zip(window, stride or window, strict=True))
    return RunPlan(Grid(*axes), **choices)


DEFAULTS = {
    "SLCs, 7 x 7": Case(blocks((7, 7))),
    "SLCs, 28 x 4": Case(blocks((28, 4))),
    "BIOMASS, 7 x 7": Case(blocks((7, 7), instrument=BIOMASS), "biomass"),
    "BIOMASS, 28 x 4": Case(blocks((28, 4), instrument=BIOMASS), "biomass"),
}
OTHERS = {
    "SLCs, 7 x 7, stride 1": Case(blocks((7, 7), (1, 1))),
    "covariances": Case(blocks((1, 1)), "covariance", scene=(2048, 2048)),
    "SLCs, 25 tracks": Case(blocks((7, 7)), tracks=25),
    "SLCs, with a tomogram and proxies": Case(blocks((7, 7), tomogram=TomogramSettings(proxies=True))),
    "BIOMASS, 28 x 4, with the forest maps": Case(blocks((28, 4), instrument=BIOMASS, forest=QUAD), "biomass"),
}
METHODS = {
    f"{method}, {order} order, {weighting}" if method == "momet" else method: Case(
        blocks((7, 7), options=Options(method, 7 if order == "fixed" else "auto", weighting))
    )
    for method, order, weighting in ESTIMATORS
    if (method, order, weighting) != ("momet", "auto", "identity")
}
