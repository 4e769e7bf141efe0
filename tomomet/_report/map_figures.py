"""Maps as figures, for scenes of any shape and size.

A long scene is cut into strips that are laid side by side, so that it keeps its true aspect and can still be seen.
Of a scene too large to read, the strips are parts spread evenly along it.
"""

import math
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from tomomet._exports.catalogue import FLAG_TABLES, flat_map_names
from tomomet._exports.colours import needed_for
from tomomet._exports.map_picture import draw_map, face_north
from tomomet._maps import PIXELS, Flag
from tomomet._report.sample import CHUNK_COST, chunk_shape

WIDTH = 5.6
MOST_PIXELS = 720
"""Along each axis: as many as the picture has on the page."""
DECODED = 1000 * CHUNK_COST
"""The pixels decoded for one picture."""
FOLD = 3.5
"""A scene more times as long as it is wide is cut into strips."""


class Strips(NamedTuple):
    """The parts of the scene that a picture shows."""

    along: str
    starts: list[int]
    length: int
    across: slice
    share: float
    """Of the scene's pixels."""


def is_transect(maps: xr.Dataset) -> bool:
    return any(maps.sizes[axis] == 1 for axis in PIXELS)


def plan_strips(maps: xr.Dataset, effort: float = 1) -> Strips:
    spacing = _spacing(maps)
    across, along = sorted(PIXELS, key=lambda axis: maps.sizes[axis] * spacing[axis])
    affordable = effort * DECODED * min(1, math.prod(chunk_shape(maps[flat_map_names(maps)[0]])) / CHUNK_COST)
    size, width = maps.sizes[along], maps.sizes[across]
    if size * width > affordable:
        width = min(width, math.isqrt(int(affordable)))
        total = min(size, int(affordable / width))
    else:
        total = size
    slimness = total * spacing[along] / (width * spacing[across])
    count = min(round(math.sqrt(slimness)), 12) if slimness > FOLD and width > 1 and total >= 100 else 1
    length = math.ceil(total / count)
    if total == size:
        starts = list(range(0, size, length))
    else:
        starts = [max(0, int((index + 0.5) * size / count - length / 2)) for index in range(count)]
    margin = (maps.sizes[across] - width) // 2
    return Strips(along, starts, length, slice(margin, margin + width), total * width / (size * maps.sizes[across]))


def map_figure(maps: xr.Dataset, name: str, strips: Strips) -> Figure:
    small = is_transect(maps) or max(maps.sizes[axis] for axis in PIXELS) <= MOST_PIXELS
    is_mosaic = "stacks" in maps.attrs  # Its axes are coordinates, which strips would break.
    whole = is_mosaic or (small and len(strips.starts) == 1 and strips.share == 1)
    shown, steps = (maps, {}) if whole else _join_strips(maps, name, strips)
    figure = Figure()
    draw_map(figure.add_subplot(), shown, name)
    rows, columns = (spacing * steps.get(axis, 1) for axis, spacing in _spacing(maps).items())
    if figure.axes[0].images and not is_mosaic:
        figure.axes[0].set_aspect(rows / columns)
    tallness = rows * shown.sizes["azimuth"] / (columns * shown.sizes["range"])
    _lay_out(
        figure, tallness, right=1.7 if name in FLAG_TABLES else 1.0, bottom=0.85 if len(strips.starts) > 5 else 0.55
    )
    if not whole:
        _label_strips(figure, strips, steps)
    if len(strips.starts) == 1:
        face_north(figure.axes[0], maps)
    return figure


def _lay_out(figure: Figure, tallness: float, right: float, bottom: float) -> None:
    """Size the figure around its map, in inches. A layout engine would take longer than the drawing itself."""
    axes, left, top = figure.axes[0], 0.85, 0.35
    bar = axes.images[0].colorbar if axes.images else None
    below = bar is not None and bar.orientation == "horizontal"
    room = WIDTH - left - (right if bar and not below else 0.25)
    tallness = tallness if bar else 0.45
    height = min(room * tallness, 5.2)
    width, slot = height / tallness, max(height, 1.7)
    left, bottom = left + (room - width) / 2, bottom + 0.7 * below
    figure.set_size_inches(WIDTH, bottom + slot + top)
    inches = np.tile(figure.get_size_inches(), 2)
    axes.set_position(tuple((left, bottom + (slot - height) / 2, width, height) / inches))
    if bar:
        bar.ax.set_box_aspect(None)
        bar.ax.set_position(
            tuple(
                ((left + width / 4, 0.5, width / 2, 0.11) if below else (left + width + 0.12, bottom, 0.13, slot))
                / inches
            )
        )


def _spacing(maps: xr.Dataset) -> dict[str, float]:
    known = all(f"{axis}_spacing" in maps.attrs for axis in PIXELS)
    return {axis: float(maps.attrs[f"{axis}_spacing"]) if known else 1.0 for axis in PIXELS}


def _join_strips(maps: xr.Dataset, name: str, strips: Strips) -> tuple[xr.Dataset, dict[str, int]]:
    """One small map of the strips side by side, and the step at which each axis was read."""
    across = next(axis for axis in PIXELS if axis != strips.along)
    width = strips.across.stop - strips.across.start
    steps = {
        strips.along: math.ceil(strips.length / MOST_PIXELS),
        across: math.ceil(width / (MOST_PIXELS // len(strips.starts))),
    }

    def read_strip(key: str, start: int) -> xr.Variable:
        window = {
            strips.along: slice(start, start + strips.length, steps[strips.along]),
            across: slice(strips.across.start, strips.across.stop, steps[across]),
        }
        part = maps.variables[key].isel(window).compute()
        lacking = math.ceil(strips.length / steps[strips.along]) - part.sizes[strips.along]
        return part.pad({strips.along: (0, lacking)}, constant_values=Flag.NO_DATA if key in FLAG_TABLES else np.nan)

    keys = needed_for(maps, name)
    joined = xr.Dataset(
        {key: xr.Variable.concat([read_strip(key, at) for at in strips.starts], across) for key in keys}
    )
    joined[name].attrs = maps[name].attrs
    if "polarization" in maps.coords:
        joined.coords["polarization"] = maps["polarization"].item()
    joined.attrs = {key: maps.attrs[key] * steps[axis] for axis in PIXELS if (key := f"{axis}_spacing") in maps.attrs}
    return joined, steps


def _label_strips(figure: Figure, strips: Strips, steps: dict[str, int]) -> None:
    axes = figure.axes[0]
    across = next(axis for axis in PIXELS if axis != strips.along)
    rulers = {"azimuth": axes.yaxis, "range": axes.xaxis}
    if not axes.images:  # a transect, drawn as a curve
        rulers = {strips.along: axes.xaxis}

    def count_pixels(axis: str, first: int, length: int) -> None:
        ticks = np.array(MaxNLocator(5, integer=True).tick_values(first, first + length), int)
        ticks = ticks[(ticks >= first) & (ticks < first + length)]
        if axis in rulers:
            rulers[axis].set_ticks((ticks - first) / steps[axis], [str(tick) for tick in ticks])

    width = strips.across.stop - strips.across.start
    if len(strips.starts) == 1:
        count_pixels(strips.along, strips.starts[0], strips.length)
        count_pixels(across, strips.across.start, width)
        return
    count_pixels(strips.along, 0, strips.length)
    edges = np.arange(len(strips.starts) + 1) * math.ceil(width / steps[across]) - 0.5
    turned = across == "range" and len(strips.starts) > 5
    rulers[across].set_ticks((edges[1:] + edges[:-1]) / 2, map(str, strips.starts), rotation=90 * turned)
    rulers[across].set_label_text(f"{strips.along} at the start of each strip")
    rulers[strips.along].set_label_text(f"{strips.along} within a strip (map pixels)")
    for edge in edges[1:-1]:
        (axes.axvline if across == "range" else axes.axhline)(edge, color="white", linewidth=2.5)
