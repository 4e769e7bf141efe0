"""All the maps of one tile of the mosaic, from the layers of its stacks. One map is in memory at a time."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._maps import Flag
from tomomet._mosaic.checking import Verdict
from tomomet._mosaic.layer import FROM_ZERO, Channel, Layer, find_channels
from tomomet._mosaic.pooling import Cells, Estimates, Values, blend_stacks

DERIVED = ("_std", "_disagreement", "stack_count", "ground_elevation")
"""These come with another map."""
SURFACE = Channel("surface", None, "surface")


def merge_tile(
    layout: xr.Dataset, layers: dict[int, Layer], verdict: Verdict, tile: tuple[int, int]
) -> dict[str, NDArray[Any]]:
    """The maps that `layout` names, each (..., row, column) over a whole tile."""
    size = math.prod(tile)
    maps = {
        str(name): np.full((*array.shape[:-2], size), np.nan if array.dtype.kind == "f" else 0, array.dtype)
        for name, array in layout.data_vars.items()
    }

    def put(channel: Channel, values: Values) -> None:
        if channel.name in maps:
            maps[channel.name][... if channel.polarization is None else channel.polarization] = values

    stacks = _Stacks({number: layers[number] for number in verdict.used if number in layers}, verdict, size)
    left_out = [layers[number] for number in verdict.outliers if number in layers]
    if "surface" in maps and stacks.layers:
        put(SURFACE, stacks.find_surface())
    for channel in find_channels(layout):
        if channel.name.endswith("flags"):
            flags, count = stacks.flags(channel, left_out)
            put(channel, flags)
            put(channel.beside(channel.name.replace("flags", "stack_count")), count)
        elif channel.name.endswith(DERIVED) or channel == SURFACE or not stacks.layers:
            continue
        elif channel.is_estimate:
            for end, values in zip(("", "_std", "_disagreement"), stacks.estimate(channel), strict=True):
                put(channel.beside(channel.name + end), values)
        elif channel.name == "tomogram":
            put(channel, stacks.profiles(channel, layout["height"].values))
        else:
            put(channel, stacks.plain(channel))
    if "ground_elevation" in maps:
        maps["ground_elevation"] = maps["surface"] + maps["ground_height"]
    for layer in layers.values():
        maps["mask"][layer.cells] = 1
    return {name: values.reshape(*values.shape[:-1], *tile) for name, values in maps.items()}


class _Stacks:
    """The layers end to end: an entry for each cell of each stack."""

    def __init__(self, layers: dict[int, Layer], verdict: Verdict, size: int) -> None:
        self.layers, self._verdict = list(layers.values()), verdict
        self._cells = Cells(_joined(layer.cells for layer in self.layers).astype(np.intp), size)
        self._stack = np.repeat(list(layers), [len(layer.cells) for layer in self.layers]).astype(np.intp)
        self._taper = _joined(layer.taper for layer in self.layers)
        self._speckle = np.arange(len(self._stack))
        if len(set(verdict.speckle[list(layers)])) < len(layers):
            self._speckle = np.unique(verdict.speckle[self._stack] * size + self._cells.of, return_inverse=True)[1]
        self._above_surface: Values | float = 0.0
        self._weights: dict[Channel, Values] = {}

    def find_surface(self) -> Values:
        own = _joined(layer.surface() for layer in self.layers)
        surface = self._cells.mean(own + self._of_stack(self._verdict.offsets, SURFACE), self._taper)
        if self._verdict.on_one_surface:
            self._above_surface = own - surface[self._cells.of]
        return surface

    def flags(self, channel: Channel, left_out: Sequence[Layer]) -> tuple[NDArray[np.uint16], Values]:
        """With a value, a cell has the harmless flags that all its stacks have. Without, it has every reason."""
        size = self._cells.count
        common, reasons, count = np.full(size, 0xFFFF, np.uint16), np.zeros(size, np.uint16), np.zeros(size, np.uint16)
        for layer in self.layers:
            quality = layer.quality(channel)
            usable = quality.pixels > 0
            count[layer.cells] += usable
            common[layer.cells[usable]] &= quality.flags[usable]
            reasons[layer.cells] |= quality.flags
        for layer in left_out:
            reasons[layer.cells[layer.quality(channel).flags != Flag.NO_DATA]] |= np.uint16(Flag.STACK_LEFT_OUT)
        reasons &= ~np.uint16(Flag.NO_DATA)
        return np.where(count > 0, common, np.where(reasons > 0, reasons, np.uint16(Flag.NO_DATA))), count

    def estimate(self, channel: Channel) -> tuple[Values, Values, Values]:
        verdict = self._verdict
        value, own, shared = (
            _joined(part) for part in zip(*(one.estimates(channel) for one in self.layers), strict=True)
        )
        value += self._shift(channel)
        shared = np.hypot(shared, self._of_stack(verdict.level_errors, channel))
        excess = self._of_stack(verdict.excess, channel)
        # Only a smooth disagreement makes a step at an edge, so stacks that have none are not feathered.
        feathering = self._of_stack(verdict.steps, channel) * (1 / self._taper - 1)
        if channel.name == "power":  # Errors as they would be at the cell's mean power, which favour no stack.
            mean = self._cells.mean(value, np.ones_like(value))[self._cells.of]
            scale = mean / np.where(value > 0, value, np.nan)
            own, shared, excess, feathering = own * scale**2, shared * scale, excess * mean**2, feathering * mean**2
        known = np.flatnonzero(np.isfinite(value + own))
        return blend_stacks(
            Cells(self._cells.of[known], self._cells.count),
            Estimates(value[known], own[known], shared[known]),
            excess[known],
            feathering[known],
            Cells(self._speckle[known], len(self._speckle)),
        )

    def plain(self, channel: Channel) -> Values:
        """The mean over the usable pixels of all stacks, but for the looks, which add up."""
        values = _joined(layer.mean(channel) for layer in self.layers)
        pixels = self._pixels(channel.flags)
        if channel.name == "looks":
            looks = self._cells.sum(np.nan_to_num(values) * pixels)
            return np.where(looks > 0, looks, np.nan)
        return self._cells.mean(values, pixels * self._taper)

    @np.errstate(all="ignore")
    def profiles(self, channel: Channel, heights: Values) -> Values:
        """The mean profile (height, cell). Each stack's is moved as its mean height is."""
        shifts, weights = self._shift(channel.beside("mean_height")), self._pixels(channel.flags) * self._taper
        sums, totals = np.zeros((2, self._cells.count, len(heights)), np.float32)
        step, start = heights[1] - heights[0] if len(heights) > 1 else 1, 0
        for layer in self.layers:
            own = slice(start, start := start + len(layer.cells))
            profiles = _moved(layer.profiles(channel), shifts[own] / step)
            weight = np.isfinite(profiles) * weights[own, None].astype(np.float32)
            sums[layer.cells] += weight * np.nan_to_num(profiles)
            totals[layer.cells] += weight
        return (sums / totals).T

    def _shift(self, channel: Channel) -> Values:
        offsets = self._of_stack(self._verdict.offsets, channel)
        return offsets + self._above_surface if channel.name in FROM_ZERO else offsets

    def _pixels(self, flags: Channel) -> Values:
        """The independent pixels behind each entry."""
        if flags not in self._weights:
            pixels = _joined(layer.independent_pixels(flags) for layer in self.layers)
            twins = np.bincount(self._speckle, pixels > 0)[self._speckle]
            self._weights[flags] = pixels / np.maximum(twins, 1)
        return self._weights[flags]

    def _of_stack(self, table: dict[Channel, Values], channel: Channel) -> Values:
        return table[channel][self._stack] if channel in table else np.zeros(len(self._stack))


def _moved(profiles: Values, steps: Values) -> Values:
    """Profiles (cell, height) moved up by some steps each. They are NaN more than half a step beyond their ends."""
    last = profiles.shape[1] - 1
    origin = np.arange(last + 1, dtype=np.float32) - steps[:, None].astype(np.float32)
    within = np.clip(np.nan_to_num(origin), 0, last)
    below = within.astype(np.intp)
    low, high = (np.take_along_axis(profiles, index, 1) for index in (below, np.minimum(below + 1, last)))
    return np.where(np.abs(origin - within) <= 0.5, low + (high - low) * (within - np.floor(within)), np.nan)


def _joined(arrays: Iterable[Values]) -> Values:
    return np.concatenate([np.empty(0), *arrays])
