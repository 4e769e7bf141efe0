"""Pictures of maps. They use matplotlib's objects and never pyplot, so they need no display and keep no state."""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar
from numpy.typing import NDArray

from tomomet._errors import TomometError
from tomomet._exports.catalogue import FLAG_TABLES, HARMLESS, flat_map_names, info_of, label_of
from tomomet._forest_maps import FOREST_MAPS
from tomomet._maps import PIXELS, Flag
from tomomet._store.adjusted import ADJUSTED

SHARED = (*FOREST_MAPS, "local_incidence")
"""The maps that belong to no one polarisation."""
MOST_PIXELS = 1000
"""Along each axis. A larger map is drawn from every n-th pixel."""
COLOURS = {"spread": "magma", "skewness": "coolwarm", "ground_height": "copper", "coherence": "inferno"}
FLAT = 0.45
"""A map whose length over its width is less than this has its colour bar, and the next map, below it."""
MISSING = "#dce6f0"
"""Pale blue, which none of the scales holds, the grey one included."""


def draw_map(axes: Axes, maps: xr.Dataset, name: str) -> None:
    """Draw one map with its title and colour bar; of several polarisations, the first.

    The axes count the pixels of `maps`, with azimuth downwards. A map of a single line is drawn as a curve.
    """
    if name not in flat_map_names(maps):
        raise TomometError(f"There is no map {name!r}. Choose from: {', '.join(flat_map_names(maps))}.")
    layer, title = maps[name], label_of(name).capitalize()
    if "polarization" in layer.dims:
        maps = maps.isel(polarization=0)
    if "polarization" in layer.coords and name.removesuffix(ADJUSTED) not in SHARED:
        title += f" ({maps['polarization'].item()})"
    title += ": a biomass proxy" * ("proxy" in info_of(layer).long_name and not name.endswith(ADJUSTED))
    axes.set_title(title, parse_math=False)

    layer = maps[name].transpose(*PIXELS)
    steps = [math.ceil(size / MOST_PIXELS) for size in layer.shape]
    thinned = maps.isel({axis: slice(None, None, step) for axis, step in zip(PIXELS, steps, strict=True)})
    values, units = shown_values(thinned, name)

    if 1 in layer.shape:
        along = int(np.argmax(layer.shape))
        axes.plot(np.arange(values.size) * steps[along], values.ravel(), ".-", markersize=2, linewidth=1)
        axes.set(xlabel=f"{layer.dims[along]} (map pixels)", ylabel=units)
        return

    style: dict[str, Any]
    if name in FLAG_TABLES:
        values, causes, colours = _main_causes(values, name)
        style = {"cmap": colours, "vmin": -0.5, "vmax": len(causes) - 0.5}
    else:
        low, high = _colour_limits(values)
        style = {"cmap": colormaps[_colours_of(name)].with_extremes(bad=MISSING), "vmin": low, "vmax": high}
    rows, columns = values.shape
    extent = (-steps[1] / 2, (columns - 0.5) * steps[1], (rows - 0.5) * steps[0], -steps[0] / 2)
    interpolation = "nearest" if name in FLAG_TABLES else "antialiased"
    image = axes.imshow(values, extent=extent, aspect=_pixel_aspect(maps), interpolation=interpolation, **style)
    axes.set(xlabel="range (map pixels)", ylabel="azimuth (map pixels)")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))

    tallness = _tallness(maps)
    if tallness < FLAT and name not in FLAG_TABLES:
        bar = axes.figure.colorbar(image, ax=axes, label=units, location="bottom", shrink=0.5, aspect=30, fraction=0.5)
    else:
        bar = axes.figure.colorbar(image, ax=axes, label=units, fraction=0.5 if tallness > 5 else 0.15)
    if name in FLAG_TABLES:
        bar.set_ticks(range(len(causes)), labels=causes)
    if "range_spacing" in maps.attrs and 0.2 < tallness < 5:
        _add_scale_bar(axes, layer.shape[1], float(maps.attrs["range_spacing"]))


def shown_values(maps: xr.Dataset, name: str) -> tuple[NDArray[Any], str]:
    """A map (azimuth, range) as pictures show it, and its unit there. Powers are in dB."""
    values, units = maps[name].variable.compute().transpose(*PIXELS).values, info_of(maps[name]).units
    if name.endswith("power"):
        return 10 * np.log10(np.where(values > 0, values, np.nan)), "dB"
    if name == "power_std" and "power" in maps:
        power = maps["power"].variable.compute().transpose(*PIXELS).values
        return 10 / np.log(10) * values / np.where(power > 0, power, np.nan), "\N{PLUS-MINUS SIGN} dB"
    return values, "" if units == "1" else units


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
    figure.savefig(Path(path), dpi=110, bbox_inches="tight")


def _colours_of(name: str) -> str:
    usual = "gray" if name.endswith("power") else "viridis" if "height" in name and "_std" not in name else "cividis"
    return COLOURS.get(name, usual)


def _pixel_aspect(maps: xr.Dataset) -> float:
    """A pixel's length in azimuth over its width in range; 1 if the spacing is not known."""
    if "azimuth_spacing" in maps.attrs and "range_spacing" in maps.attrs:
        return float(maps.attrs["azimuth_spacing"] / maps.attrs["range_spacing"])
    return 1.0


def _tallness(maps: xr.Dataset) -> float:
    return _pixel_aspect(maps) * maps.sizes["azimuth"] / maps.sizes["range"]


def _colour_limits(values: NDArray[Any]) -> tuple[float, float]:
    """Limits that a few wild pixels cannot stretch."""
    finite = values[np.isfinite(values)]
    if finite.size == 0:
        return 0, 1
    low, high = np.percentile(finite, [1, 99])
    margin = 0.05 * (abs(low) or 1) if low == high else 0
    return low - margin, high + margin


def _main_causes(flags: NDArray[Any], name: str) -> tuple[NDArray[np.intp], list[str], ListedColormap]:
    """Each pixel's lowest flag as an index into the names and colours of those that occur.

    A harmless flag shows only where it is alone.
    """
    flags = np.nan_to_num(flags, nan=Flag.NO_DATA).astype(np.int64)
    flags = np.where(flags == HARMLESS[name], flags, flags & ~HARMLESS[name])
    bits, index = np.unique(flags & -flags, return_inverse=True)
    words = {int(flag): flag.word.replace("_or_", ",\n").replace("_", " ") for flag in FLAG_TABLES[name]} | {0: "good"}
    palette: list[Any] = ["#a6d9a0", MISSING, *(colormaps["tab10"](i) for i in (7, 5, 3, 4, 6, 0, 1, 9))]
    palette += ["#8c1d40", "black", "#3b2a78", "#ffe14d"]
    colours = [palette[int(bit).bit_length() % len(palette)] for bit in bits]
    return index, [words.get(int(bit), str(bit)) for bit in bits], ListedColormap(colours)


def _add_scale_bar(axes: Axes, columns: int, spacing: float) -> None:
    longest = columns * spacing / 3
    decade = 10 ** math.floor(math.log10(longest))
    metres = max(step * decade for step in (1, 2, 5) if step == 1 or step * decade <= longest)
    label = f"{metres / 1000:g} km" if metres >= 1000 else f"{metres:g} m"
    bar = AnchoredSizeBar(axes.transData, metres / spacing, label, "lower left", pad=0.3, borderpad=0.6, sep=3)
    bar.patch.set(alpha=0.8, linewidth=0)
    axes.add_artist(bar)
