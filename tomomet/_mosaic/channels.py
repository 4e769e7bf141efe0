"""The maps that a mosaic merges, one polarisation at a time, and how each kind is treated."""

from collections.abc import Sequence
from typing import NamedTuple

import xarray as xr

from tomomet._exports.catalogue import flags_of, map_names
from tomomet._mosaic.pooling import SHARED

FROM_ZERO = ("mean_height", "ground_height", "surface")
"""These depend on the stack's z = 0, and are levelled."""
TABULATED = ("mean_height", "spread", "ground_height", "canopy_height")
"""These get rows in the table of overlaps, and a map of the stacks' disagreement."""
COMPARED = (*TABULATED, "canopy_mean_height", "canopy_spread", "power", "surface")
"""These are compared where stacks overlap; the power by its logarithm."""
TERRAIN = ("surface", "ground_height")
"""These are smooth, and are taken along their slope to the centre of the cell."""
ELEVATIONS = ("surface", "ground_elevation")


class Channel(NamedTuple):
    name: str
    polarization: int | None = None
    label: str = ""
    """The name, with that of the polarisation if there are several."""

    @property
    def flags(self) -> "Channel":
        return self.beside(flags_of(self.name))

    @property
    def is_estimate(self) -> bool:
        """Whether it is weighted by its errors, where the stacks give them. The other maps are plain means."""
        return self.name in SHARED

    def beside(self, name: str) -> "Channel":
        """Another map of the same polarisation."""
        return Channel(name, self.polarization, self.label.replace(self.name, name, 1))


def find_channels(maps: xr.Dataset, names: Sequence[str] | None = None) -> list[Channel]:
    channels = []
    for name in map_names(maps) if names is None else (name for name in names if name in maps):
        if "polarization" in maps[name].dims:
            words = enumerate(maps["polarization"].values.tolist())
            channels += [Channel(name, number, f"{name} {word}") for number, word in words]
        else:
            channels.append(Channel(name, None, name))
    return channels
