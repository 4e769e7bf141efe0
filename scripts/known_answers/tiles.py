"""Tile functions with the shapes of their arguments, to lower or compile them for a GPU without having one."""

import math
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
import xarray as xr

from tomomet._config.campaign import Campaign, TomogramSettings
from tomomet._estimators.instrument import Instrument, PixelInputs
from tomomet._estimators.kernel import ESTIMATORS
from tomomet._estimators.options import Options
from tomomet._estimators.polar import CorrectionTables, NodePositions, Polar
from tomomet._pipeline.device import TileInput, device_calls
from tomomet._pipeline.grid import Axis, Grid, make_grid, padded_tile
from tomomet._pipeline.kernels import SceneConstants, estimate
from tomomet._pipeline.memory import default_tile
from tomomet._pipeline.plan import RunPlan
from tomomet._readers.stack.layout import DATA_AXES

FRAME = (20765, 1315)
"""The samples of a BIOMASS frame."""
TABLE_STEP = (12, 2)
"""The samples from one node of its look-up tables to the next."""
BIOMASS = Instrument(slope=True, range_bandwidth=6e6, range_window="hamming 0.8555")
QUAD = (("HH", (0,)), ("HV", (1, 2)), ("VV", (3,)))


class Case(NamedTuple):
    """A scene in its default tiles. `kind` is slc, covariance, or biomass: as stored, with every correction."""

    plan: RunPlan
    """Of its grid, only the window and the stride count."""
    kind: str = "slc"
    tracks: int = 7
    scene: tuple[int, int] = FRAME

    @property
    def polarizations(self):
        """Return the number of polarisations that are read."""
        return sum(len(members) for _, members in self.plan.forest) or self.plan.polarizations

    def tiling(self):
        """Return the size in which a tile goes to the device, and the padding computed for each pixel of the scene."""
        name = "covariance" if self.kind == "covariance" else "slc"
        sizes = {"polarization": self.polarizations, "azimuth": self.scene[0], "range": self.scene[1]}
        dims = ("polarization", *DATA_AXES[name])
        data = np.broadcast_to(np.complex64(0), [sizes.get(dim, self.tracks) for dim in dims])
        stack = xr.Dataset({name: (dims, data), "kz": ("track", np.zeros(self.tracks))})
        grid = make_grid(stack, self.plan.grid.multilook)
        grid = grid.with_tile(default_tile(stack, grid, Campaign.model_construct(tomogram=self.plan.tomogram)))
        size = padded_tile(stack, grid)
        return size, len(grid.tiles()) * math.prod(size) / math.prod(grid.shape) - 1

    def functions(self):
        """Yield each jitted function of a tile on a GPU, with its arguments and how often a tile calls it."""
        size, _ = self.tiling()
        for function, args, options in device_calls(self.tile(), self.plan, "gpu"):
            calls = 1
            if function is estimate:
                batches = math.ceil(math.prod(size) / args[1].size)
                calls = batches if options["kernel"].forest_channels else batches * self.plan.polarizations
            yield jax.jit(partial(function, **options)), args, calls

    def tile(self):
        """Return the shapes and types of what goes to the device for one tile."""
        size, _ = self.tiling()
        tracks = self.tracks
        plane = [axis.span(pixels) for axis, pixels in zip(self.plan.grid, size, strict=True)]
        kz = _array(*size, tracks)
        inputs = PixelInputs(kz, {}, None)
        scene = SceneConstants(window_samples=_array(dtype="i4"), looks_per_sample=_array(), gain=None, days=None)
        if self.kind == "covariance":
            return TileInput(_array(self.polarizations, *plane, tracks, tracks, dtype="c8"), inputs, scene)
        if self.kind == "slc":
            return TileInput(_array(self.polarizations, tracks, *plane, dtype="c8"), inputs, scene)

        table = _array(tracks, *(samples // step + 3 for samples, step in zip(plane, TABLE_STEP, strict=True)))
        rows, columns = (NodePositions(_array(samples, dtype="i4"), _array(samples)) for samples in plane)
        tables = CorrectionTables(_array(tracks), table, table, None, rows, columns)
        terrain = dict.fromkeys(("incidence", "slope", "mean_slope", "unevenness", "hidden"), _array(*size))
        return TileInput(
            Polar(_array(2, self.polarizations, tracks, *plane), tables),
            PixelInputs(kz, terrain, phase=_array(*size, tracks)),
            scene._replace(gain=_array(tracks), days=_array(tracks) if self.plan.forest else None),
        )


def _array(*shape, dtype="f4"):
    return jax.ShapeDtypeStruct(shape, dtype)


def plan_with(window, stride=None, **choices):
    """Return a plan for a `Case`, with this window and these other fields."""
    axes = (Axis(1, side, step, 1) for side, step in zip(window, stride or window, strict=True))
    return RunPlan(Grid(*axes), **choices)


DEFAULTS = {
    "SLCs, 7 x 7": Case(plan_with((7, 7))),
    "SLCs, 28 x 4": Case(plan_with((28, 4))),
    "BIOMASS, 7 x 7": Case(plan_with((7, 7), instrument=BIOMASS), "biomass"),
    "BIOMASS, 28 x 4": Case(plan_with((28, 4), instrument=BIOMASS), "biomass"),
}
OTHERS = {
    "SLCs, 7 x 7, stride 1": Case(plan_with((7, 7), (1, 1))),
    "covariances": Case(plan_with((1, 1)), "covariance", scene=(2048, 2048)),
    "SLCs, 25 tracks": Case(plan_with((7, 7)), tracks=25),
    "SLCs, with a tomogram and proxies": Case(plan_with((7, 7), tomogram=TomogramSettings(proxies=True))),
    "BIOMASS, 28 x 4, with the forest maps": Case(plan_with((28, 4), instrument=BIOMASS, forest=QUAD), "biomass"),
}
METHODS = {
    f"{method}, {order} order, {weighting}" if method == "momet" else method: Case(
        plan_with((7, 7), options=Options(method, 7 if order == "fixed" else "auto", weighting))
    )
    for method, order, weighting in ESTIMATORS
    if (method, order, weighting) != ("momet", "auto", "identity")
}
