"""Maps as figures, for scenes of any shape and size. They never use pyplot, so they need no display.

A long scene is cut into strips that are laid side by side, so that it keeps its true aspect and can still be seen.
Of a scene too large to read, the strips are parts spread evenly along it.
"""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, to_rgba
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from tomomet._analysis.sample import CHUNK_COST, chunk_shape
from tomomet._errors import TomometError
from tomomet._geo.positions import is_located, longitude_latitude, nodes, unwrap
from tomomet._maps import ADJUSTED, FOREST_MAPS, PIXELS, PROXIES, Flag
from tomomet._output.colours import FLAGGED, VEIL, flag_colour, main_flag, needed_for, ramp_of, show
from tomomet._store.contents import FLAG_TABLES, describe_flags, flat_map_names, is_mosaic, label_of

SHARED = (*FOREST_MAPS, "local_incidence", "surface", "ground_elevation")
"""The maps that belong to no one polarisation."""
MOST_PIXELS = 1000
"""Along each axis. A larger map is drawn from every n-th pixel."""
FLAT = 0.45
"""A map whose length over its width is less than this has its colour bar, and the next map, below it."""


def draw_map(axes: Axes, maps: xr.Dataset, name: str) -> None:
    """Draw one map with its title and colour bar; of several polarisations, the first.

    The axes count the pixels of `maps`, or give the coordinates of a mosaic. A single line is drawn as a curve.
    """
    if name not in flat_map_names(maps):
        raise TomometError(f"There is no map {name!r}. Choose from: {', '.join(flat_map_names(maps))}.")
    layer, title = maps[name], label_of(name).capitalize()
    if "polarization" in layer.dims:
        maps = maps.isel(polarization=0)
    if "polarization" in layer.coords and name.removesuffix(ADJUSTED) not in SHARED:
        title += f" ({maps['polarization'].item()})"
    if name in PROXIES:
        title += ": a biomass proxy"
    axes.set_title(title, parse_math=False)

    layer = maps[name].transpose(*PIXELS)
    steps = [math.ceil(size / MOST_PIXELS) for size in layer.shape]
    thinned = maps.isel({axis: slice(None, None, step) for axis, step in zip(PIXELS, steps, strict=True)})
    values, units, flagged, limits = show(thinned, name)

    if 1 in layer.shape:
        along = int(np.argmax(layer.shape))
        pixels, values, flagged = np.arange(values.size) * steps[along], values.ravel(), flagged.ravel()
        axes.plot(pixels, values, ".-", markersize=2, linewidth=1)
        axes.plot(pixels[flagged], values[flagged], "o", color=FLAGGED, markersize=3)
        axes.set(xlabel=f"{layer.dims[along]} (map pixels)", ylabel=units)
        return

    style: dict[str, Any]
    if name in FLAG_TABLES:
        values, causes, colours = _main_causes(values, name)
        style = {"cmap": colours, "vmin": -0.5, "vmax": len(causes) - 0.5}
    else:
        style = {"cmap": ramp_of(name), "vmin": limits[0], "vmax": limits[1]}
    rows, columns = values.shape
    extent: Any = (-steps[1] / 2, (columns - 0.5) * steps[1], (rows - 0.5) * steps[0], -steps[0] / 2)
    aspect, labels, x_unit = _pixel_aspect(maps), ("range (map pixels)", "azimuth (map pixels)"), 1.0
    if mosaic := is_mosaic(maps):
        x, y = (maps[axis].values for axis in PIXELS[::-1])
        x_unit, y_unit = (np.diff(each[:2]).item() for each in (x, y))
        extent = (*(x[0] + x_unit * end for end in extent[:2]), *(y[0] + y_unit * end for end in extent[2:]))
        aspect, labels = aspect * abs(x_unit / y_unit), (f"x ({maps.attrs['crs'][:30]})", "y")
        axes.ticklabel_format(style="plain", useOffset=False)
        axes.tick_params("y", labelrotation=90)
    interpolation = "nearest" if name in FLAG_TABLES else "antialiased"
    image = axes.imshow(values, extent=extent, aspect=aspect, interpolation=interpolation, **style)
    if flagged.any() and name not in FLAG_TABLES:
        veil = np.where(flagged[..., None], to_rgba(FLAGGED, VEIL), to_rgba(FLAGGED, 0))
        axes.imshow(veil, extent=extent, aspect=aspect, interpolation=interpolation)
        units += ", pink if flagged" if units else "pink if flagged"
    axes.set(xlabel=labels[0], ylabel=labels[1])
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(
            MaxNLocator(4 if mosaic else "auto", integer=not mosaic, steps=[1, 2, 5, 10], min_n_ticks=1)
        )

    tallness = _tallness(maps)
    if tallness < FLAT and name not in FLAG_TABLES:
        bar = axes.figure.colorbar(image, ax=axes, label=units, location="bottom", shrink=0.5, aspect=30, fraction=0.5)
    else:
        bar = axes.figure.colorbar(image, ax=axes, label=units, fraction=0.5 if tallness > 5 else 0.15)
    if name in FLAG_TABLES:
        bar.set_ticks(range(len(causes)), labels=causes)
    if "range_spacing" in maps.attrs and 0.2 < tallness < 5:
        _add_scale_bar(axes, layer.shape[1] * abs(x_unit), float(maps.attrs["range_spacing"]) / abs(x_unit))


def face_north(axes: Axes, maps: xr.Dataset) -> None:
    """Reverse the axes of a stack's map where needed, so that it is no mirror image and north points upwards."""
    if not (is_located(maps) and axes.images) or is_mosaic(maps):
        return
    longitude, latitude = longitude_latitude(maps, *(nodes(0, maps.sizes[axis], 5) for axis in PIXELS))
    if not (known := np.isfinite(latitude)).any():
        return
    place = unwrap(longitude, longitude[known][0]) * np.cos(np.radians(latitude[known][0])) + 1j * latitude
    steps = [np.diff(place, axis=axis) for axis in (0, 1)]
    down, across = (step[np.isfinite(step)].sum() for step in steps)
    if not (down and across):
        return
    is_mirrored = (across.conjugate() * down).imag > 0
    up = 1 if down.imag > 0 else -1
    right = up if is_mirrored else -up
    axes.yaxis.set_inverted(up < 0)
    axes.xaxis.set_inverted(right < 0)
    turn = -np.degrees(np.arctan2(right * across.imag / abs(across), up * down.imag / abs(down)))
    box = {"boxstyle": "rarrow,pad=0.15", "facecolor": "white", "alpha": 0.8, "linewidth": 0.5}
    corner: dict[str, Any] = {"xycoords": "axes fraction", "xytext": (16, -16), "textcoords": "offset points"}
    axes.annotate("   ", (0, 1), rotation=90 + turn, bbox=box, ha="center", va="center", **corner)
    axes.annotate("N", (0, 1), fontsize="x-small", ha="center", va="center", **corner)


def save_overview(
    maps: xr.Dataset, path: str | os.PathLike[str], names: Sequence[str] = ("mean_height", "spread", "power")
) -> None:
    """Save one picture of some maps, side by side."""
    names = [name for name in names if name in maps]
    tallness = 0.1 if 1 in (maps.sizes["azimuth"], maps.sizes["range"]) else _tallness(maps)
    if tallness < FLAT:
        figure = Figure(figsize=(10, len(names) * (1.7 + 9 * tallness)), layout="constrained")
        panels = figure.subplots(len(names), 1, squeeze=False)
    else:
        height = min(3.4 * tallness, 8)
        figure = Figure(figsize=(len(names) * (height / tallness + 1.8), height + 0.8), layout="constrained")
        panels = figure.subplots(1, len(names), squeeze=False)
    for axes, name in zip(panels.flat, names, strict=True):
        draw_map(axes, maps, name)
        face_north(axes, maps)
    figure.savefig(Path(path), dpi=110, bbox_inches="tight")


def _pixel_aspect(maps: xr.Dataset) -> float:
    """A pixel's length in azimuth over its width in range; 1 if the spacing is not known."""
    if "azimuth_spacing" in maps.attrs and "range_spacing" in maps.attrs:
        return float(maps.attrs["azimuth_spacing"] / maps.attrs["range_spacing"])
    return 1.0


def _tallness(maps: xr.Dataset) -> float:
    return _pixel_aspect(maps) * maps.sizes["azimuth"] / maps.sizes["range"]


def _main_causes(flags: NDArray[Any], name: str) -> tuple[NDArray[np.intp], list[str], ListedColormap]:
    """Each pixel's main flag as an index into the names and colours of those that occur."""
    bits, index = np.unique(main_flag(flags, name), return_inverse=True)
    names = [describe_flags(bit, name).replace(" or ", ",\n") for bit in bits]
    return index, names, ListedColormap([flag_colour(bit) for bit in bits])


def scale_bar(width: float) -> tuple[float, str]:
    """A round length and its label, for a picture this many metres wide."""
    longest = width / 3
    decade = 10 ** math.floor(math.log10(longest))
    metres = max(step * decade for step in (1, 2, 5) if step == 1 or step * decade <= longest)
    return metres, f"{metres / 1000:g} km" if metres >= 1000 else f"{metres:g} m"


def _add_scale_bar(axes: Axes, columns: float, spacing: float) -> None:
    """For a map this many units of x wide, each `spacing` metres long."""
    from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar  # The report has no need of it.

    metres, label = scale_bar(columns * spacing)
    bar = AnchoredSizeBar(axes.transData, metres / spacing, label, "lower left", pad=0.3, borderpad=0.6, sep=3)
    bar.patch.set(alpha=0.8, linewidth=0)
    axes.add_artist(bar)


WIDTH = 5.6
MAX_FIGURE_PIXELS = 720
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
    small = is_transect(maps) or max(maps.sizes[axis] for axis in PIXELS) <= MAX_FIGURE_PIXELS
    mosaic = is_mosaic(maps)  # Its axes are coordinates, which strips would break.
    whole = mosaic or (small and len(strips.starts) == 1 and strips.share == 1)
    shown, steps = (maps, {}) if whole else _join_strips(maps, name, strips)
    figure = Figure()
    draw_map(figure.add_subplot(), shown, name)
    rows, columns = (spacing * steps.get(axis, 1) for axis, spacing in _spacing(maps).items())
    if figure.axes[0].images and not mosaic:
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
        strips.along: math.ceil(strips.length / MAX_FIGURE_PIXELS),
        across: math.ceil(width / (MAX_FIGURE_PIXELS // len(strips.starts))),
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
