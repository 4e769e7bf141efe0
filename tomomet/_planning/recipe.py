"""What a run makes of each tile."""

from dataclasses import dataclass, field

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._forest_maps import FOREST_MAPS
from tomomet._instrument.fading import FadingMap
from tomomet._maps import PROXIES, Pair
from tomomet._numerics.instrument import Instrument
from tomomet._numerics.kernel import map_names
from tomomet._numerics.options import Options
from tomomet._settings.tomogram import TomogramSettings
from tomomet._windows.tiling import Grid


@dataclass(frozen=True)
class Recipe:
    """The choices that the tile function is compiled for."""

    window: Pair
    stride: Pair
    options: Options = field(default_factory=Options)
    has_looks: bool = True
    polarizations: int = 1
    """How many of the stack's polarisations, from the first, get the moment maps and the tomogram."""
    instrument: Instrument | None = None
    """None if the incidence is not known."""
    forest: tuple[tuple[str, tuple[int, ...]], ...] = ()
    """Each channel of the forest maps, with the polarisations of the stack that it is the mean of."""
    tomogram: TomogramSettings | None = None

    @property
    def outputs(self) -> dict[str, dict[str, int]]:
        """Every map that the tile function makes, with the sizes of its axes before azimuth and range."""
        each = {"polarization": self.polarizations} if self.polarizations > 1 else {}
        outputs = dict.fromkeys((*map_names(self.options, self.has_looks), "coherence"), each)
        if self.instrument:
            outputs["local_incidence"] = {}
        if self.forest:
            outputs |= {name: {} for name in FOREST_MAPS}
        if self.tomogram:
            outputs |= dict.fromkeys(PROXIES if self.tomogram.proxies else (), each)
            outputs["tomogram"] = each | {"height": len(self.tomogram.levels)}
        return outputs


@dataclass(frozen=True)
class Setup:
    """All that decides a pixel's maps besides its own input."""

    recipe: Recipe
    grid: Grid
    device: str = "auto"
    looks_per_sample: float | None = 1.0
    days: NDArray[np.float32] | None = None
    screens: xr.Dataset | None = None
    fading: FadingMap | None = None
    range_step: float | None = None
    """Metres on the ground from one sample to the next in range, negative if towards the radar, if that is known."""
    fitted: dict[str, Pair] = field(default_factory=dict, compare=False)
    """The part of a tile that last fitted on each device, since a GPU takes seconds to report that one does not."""
