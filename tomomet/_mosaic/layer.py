"""One stack's maps on the cells of one tile of the mosaic, and how each kind of map is treated."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.sparse import csr_array

from tomomet._maps import PIXELS
from tomomet._mosaic.pooling import SHARED, Cells, Estimates, Values, overlap_factor, pool_pixels
from tomomet._store.contents import flags_of, is_usable, map_names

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


LEAST_ERROR = 1e-3
"""In metres, or as a share of a power. It keeps a weight finite."""


class Quality(NamedTuple):
    usable: NDArray[np.bool_]
    """Of each pixel of the window."""
    links: NDArray[np.intp]
    """Those whose pixel is usable."""
    pixels: Values
    """How many usable ones each cell has."""
    flags: NDArray[np.uint16]
    """Of each cell: those that all its usable pixels have, or with none, those that any pixel has."""


class Layer:
    """Its arrays have a value for each of `cells`, which is NaN where the stack has no usable pixel."""

    def __init__(self, maps: xr.Dataset, links: NDArray[Any], pixels_per_cell: float) -> None:
        self._maps, self._pixels_per_cell = maps, pixels_per_cell
        is_first = np.diff(links["cell"], prepend=-1) > 0
        self.cells, self._starts = links["cell"][is_first], np.flatnonzero(is_first)
        self._all = Cells(np.cumsum(is_first) - 1, len(self.cells))
        rows, columns = places = np.ascontiguousarray(links["pixel"].T)
        first = np.maximum(places.min(axis=1) - 1, 0)  # One more on each side gives the slopes.
        last = np.minimum(places.max(axis=1) + 2, [maps.sizes[axis] for axis in PIXELS])
        self._window = {axis: slice(*ends) for axis, *ends in zip(PIXELS, first.tolist(), last.tolist(), strict=True)}
        self._pixel = (rows - first[0]).astype(np.intp) * (last[1] - first[1]) + (columns - first[1])
        count = np.diff(self._starts, append=len(links))
        self.taper = self._all.sum(links["taper"]) / count
        self._way = np.clip([self._all.sum(part) / count for part in links["towards_centre"].T], -1, 1).astype("f4")
        self._qualities: dict[Channel, Quality] = {}

    def quality(self, flags: Channel) -> Quality:
        if flags not in self._qualities:
            values = self._read(flags)
            usable = is_usable(values, flags.name)
            own, counts = values.ravel()[self._pixel], usable.ravel()[self._pixel]
            count = self._all.sum(counts)
            common = np.bitwise_and.reduceat(np.where(counts, own, 0xFFFF), self._starts)
            reasons = np.where(count > 0, common, np.bitwise_or.reduceat(own, self._starts))
            self._qualities[flags] = Quality(usable, np.flatnonzero(counts), count, reasons)
        return self._qualities[flags]

    def independent_pixels(self, flags: Channel) -> Values:
        count = self.quality(flags).pixels
        return count / self._overlap(count)

    def mean(self, channel: Channel) -> Values:
        """The plain mean of a map over each cell's usable pixels."""
        links = self.quality(channel.flags).links
        values = self._read(channel).ravel()[self._pixel[links]]
        return Cells(self._all.of[links], self._all.count).mean(values, np.ones(len(links)))

    @np.errstate(all="ignore")
    def profiles(self, channel: Channel) -> Values:
        """The same for the cube: (cell, height)."""
        cube = self._read(channel)
        cube = cube.reshape(len(cube), -1).T
        links = self.quality(channel.flags).links
        links = links[np.isfinite(cube[:, 0])[self._pixel[links]]]
        places = self._all.of[links], self._pixel[links]
        adding = csr_array((np.ones(len(links), np.float32), places), (self._all.count, len(cube)))
        return adding @ cube / adding.sum(axis=1)[:, None]

    def surface(self) -> Values:
        """The elevation of z = 0 at the centre of each cell, whatever the flags."""
        values = self._read(Channel("surface"))
        return self._all.mean(values.ravel()[self._pixel], np.ones(len(self._pixel))) + self._rise(values)

    @np.errstate(all="ignore")
    def estimates(self, channel: Channel) -> Estimates:
        """Without error maps, every pixel counts as having an error of 1."""
        quality, values = self.quality(channel.flags), self._read(channel)
        links = quality.links[np.isfinite(values.ravel()[self._pixel[quality.links]])]
        cells, pixel = Cells(self._all.of[links], self._all.count), self._pixel[links]
        value, is_power = values.ravel()[pixel].astype(float), channel.name == "power"
        error = np.ones_like(value)
        if f"{channel.name}_std" in self._maps:
            error = self._read(channel.beside(f"{channel.name}_std")).ravel()[pixel].astype(float)
            if not (known := np.isfinite(error)).all():
                error[~known] = error[known].max(initial=1)
        error = np.maximum(error, LEAST_ERROR * (np.abs(value) if is_power else 1))
        # A power's error grows with the power, so weighting by it would prefer the dark pixels.
        pooled, landscape = pool_pixels(cells, value, error, SHARED[channel.name], by_errors=not is_power)
        count = np.maximum(quality.pixels, 1)
        own = pooled.own * self._overlap(count)
        own += landscape * np.maximum(1 / count - 1 / self._pixels_per_cell, 0)  # for the part that was not seen
        if is_power:
            return pooled._replace(own=own)

        # The pixels are not centred on the cell. Their speckle alone gives the rise to its centre this variance.
        rise, noise = self._rise(np.where(quality.usable, values, np.nan)), own * (self._way**2).sum(axis=0) / 2
        if channel.name in TERRAIN:
            return Estimates(pooled.value + rise, own + noise, pooled.shared)
        # A canopy changes in steps, and a slope over two pixels shows half of a step.
        return pooled._replace(own=own + 4 * np.maximum(rise**2 - 4 * noise, 0))

    def _rise(self, values: Values) -> Values:
        """How much a map changes from the middle of each cell's pixels to the cell's centre."""
        rise = np.zeros(self._all.count)
        for axis, way in enumerate(self._way):
            if values.shape[axis] > 1:
                slope = np.gradient(values, axis=axis).ravel()[self._pixel]
                rise += np.nan_to_num(self._all.mean(slope, np.ones(len(slope), np.float32))) * way
        return rise

    def _overlap(self, count: Values) -> Values | float:
        multilook = self._maps.attrs["settings"]["multilook"]
        return overlap_factor(count, multilook["window"], multilook["stride"])

    def _read(self, channel: Channel) -> NDArray[Any]:
        where = self._window | ({} if channel.polarization is None else {"polarization": channel.polarization})
        return self._maps.variables[channel.name].isel(where).values
