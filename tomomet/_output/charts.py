"""The figures that are not maps. Each is one panel, so that a page can arrange them for its width."""

import math
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from tomomet._analysis.profiles import METHODS, Profiles
from tomomet._analysis.references.comparison import Pairs
from tomomet._analysis.slices import Slice
from tomomet._analysis.tracks import LOW_GAIN, PHASE_ERROR, TrackFit, to_coherence
from tomomet._estimators.geometry import height_of_ambiguity, vertical_resolution
from tomomet._lazy import spread_out
from tomomet._maps import PIXELS
from tomomet._output.colours import FLAGGED, MISSING, show
from tomomet._store.contents import describe_flags, flags_of, info_of, is_usable, label_of

SMALL, SQUARE, WIDE, TALL = (3.9, 2.7), (5.6, 4.4), (10.5, 3.1), (4.8, 5.6)
DASHES = ("-", "--", "-.", ":", (0, (8, 2)), (0, (3, 1, 1, 1, 1, 1)))
BLUE, RED, GREY = "#2b6a99", "#c8452d", "#8a949e"
LINE_COLOURS = {"top": "#00875a", "mean": "#0057d9", "ground": "#d55e00"}
MOST_DOTS = 2000
MOST_NAMES = 14
LONGEST_NAME = 14


def histogram_figure(samples: dict[str, xr.Dataset], name: str) -> Figure:
    """The usable pixels, in one outline for each polarisation. A few wild ones do not stretch the axis."""
    layers, label = {}, label_of(name)
    for polarization, maps in samples.items():
        values, units, flagged, _ = show(maps, name)
        if (values := values[np.isfinite(values) & ~flagged]).size:
            layers[polarization] = values.astype(float)
    figure, axes = _panel(SMALL, label.capitalize(), f"{label} ({units})" if units else label, "% of usable pixels")
    if not layers:
        return _say_empty(figure, axes)
    pooled = np.concatenate(list(layers.values()))
    low, high = np.percentile(pooled, [0.5, 99.5])
    margin = max(0.1 * (high - low), 0.05 * abs(high) * (high == low), 1e-3)
    edges = np.linspace(low - margin, high + margin, int(np.clip(2 * np.sqrt(pooled.size / len(layers)), 10, 70)))
    for values in layers.values():
        shares = 100 * np.histogram(values, edges)[0] / values.size
        axes.stairs(shares, edges, **({"fill": True, "color": BLUE} if len(samples) == 1 else {"linewidth": 1.3}))
    if len(samples) > 1:
        for text in axes.legend(axes.patches, map(shorten, layers), frameon=False, fontsize="small").get_texts():
            text.set_parse_math(False)
    return figure


def kz_figure(survey: xr.Dataset) -> Figure:
    figure, axes = _panel(SMALL, "kz of each track", "range (input samples)", "kz (rad/m)")
    axes.plot(survey["swath"], survey["swath_kz"], color=BLUE, linewidth=1.2, marker=_marker(survey))
    return figure


def scale_figure(survey: xr.Dataset, name: str) -> Figure:
    """The vertical resolution or the height of ambiguity across the swath."""
    title, measure = {
        "resolution": ("Vertical resolution", vertical_resolution),
        "ambiguity": ("Height of ambiguity", height_of_ambiguity),
    }[name]
    figure, axes = _panel(SMALL, title, "range (input samples)", "m")
    axes.plot(survey["swath"], measure(survey["swath_kz"].values), color=BLUE, marker=_marker(survey))
    axes.set_ylim(0, 1.15 * axes.dataLim.y1 if axes.dataLim.y1 > 0 else 1)
    return figure


def coherence_figure(survey: xr.Dataset) -> Figure:
    figure, axes = _panel(SQUARE, "Mean coherence between tracks", "track, in order of kz", "")
    _make_room(figure, survey, left=True)
    magnitude = np.abs(to_coherence(survey["covariance"].values))
    magnitude = magnitude[np.isfinite(magnitude).all(axis=(1, 2))]
    if not len(magnitude):
        return _say_empty(figure, axes)
    order = _kz_order(survey)
    mean = magnitude.mean(axis=0)[np.ix_(order, order)]
    figure.colorbar(axes.imshow(mean, vmin=0, vmax=1, cmap="viridis", interpolation="nearest"), ax=axes)
    if len(order) <= 8:
        for (row, column), value in np.ndenumerate(mean):
            colour = "black" if value > 0.6 else "white"
            axes.text(column, row, f"{value:.2f}", ha="center", va="center", color=colour, fontsize=8)
    for axis in (axes.xaxis, axes.yaxis):
        _name_tracks(axis, survey["track"].values[order])
    return figure


def tracks_figure(survey: xr.Dataset, fit: TrackFit) -> Figure:
    figure = Figure(figsize=SQUARE)
    _make_room(figure, survey, left=False)
    upper, lower = figure.subplots(2, sharex=True)
    order = _kz_order(survey)
    colours = [RED if track in fit.bad else BLUE for track in order]
    limit = np.degrees(PHASE_ERROR)
    upper.bar(range(len(order)), fit.gain[order], color=colours)
    upper.axhline(LOW_GAIN, color=GREY, linestyle="--", linewidth=1)
    upper.set(title="Each track against the others", ylabel="coherence\nover expected", ylim=(0, 1.3))
    lower.bar(range(len(order)), np.degrees(fit.phase[order]), color=colours)
    for level in (-limit, 0, limit):
        lower.axhline(level, color=GREY, linestyle="--" if level else "-", linewidth=1)
    lower.set(xlabel="track, in order of kz", ylabel="phase error\n(degrees)", xlim=(-0.6, len(order) - 0.4))
    _name_tracks(lower.xaxis, survey["track"].values[order])
    for axes in (upper, lower):
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def slice_figure(section: Slice) -> Figure:
    cut, (pixels, maps, heights, _, power, method) = section
    figure, axes = _panel(WIDE, "", f"{cut.along} (map pixels)", "height (m)", right=1.05)
    axes.set_title(f"{METHODS[method]} profiles at {cut.fixed} line {cut.line}", loc="left")
    pixels = pixels[:, PIXELS.index(cut.along)]
    # The pixels that a run kept need not be evenly spaced.
    step = np.median(np.diff(pixels)) if pixels.size > 1 else 1
    even = np.arange(pixels[0], pixels[-1] + step / 2, step)
    nearest = np.rint(np.interp(even, pixels, np.arange(pixels.size))).astype(int)
    with np.errstate(divide="ignore", invalid="ignore"):
        decibels = np.where(np.abs(pixels[nearest] - even) <= step, 10 * np.log10(power[nearest].T), np.nan)
    half = (heights[1] - heights[0]) / 2
    extent = (even[0] - step / 2, even[-1] + step / 2, heights[0] - half, heights[-1] + half)
    colours = ListedColormap(colormaps["Greys"](np.linspace(0, 0.75, 256))).with_extremes(bad=MISSING)
    image = axes.imshow(decibels, colours, aspect="auto", origin="lower", extent=extent, vmin=-12, vmax=0)
    image.set_interpolation("nearest")
    figure.colorbar(image, cax=axes.inset_axes((1.012, 0, 0.014, 1)), label="dB below the pixel's peak")

    mean = maps["mean_height"]
    lines = [("mean height", mean, "mean", "mean_height")]
    if "canopy_height" in maps:
        ground, top = maps["ground_height"], maps["ground_height"] + maps["canopy_height"]
        lines += [("ground", ground, "ground", "ground_height"), ("top", top, "top", "canopy_height")]
    elif "spread" in maps:
        lines += [(label, mean + sign * maps["spread"], "top", "spread") for label, sign in (("± spread", 1), ("", -1))]
    halo, flagged = [withStroke(linewidth=2.5, foreground="white")], np.zeros(pixels.size, bool)
    for label, values, colour, name in lines:
        usable = is_usable(maps[flags_of(name)], flags_of(name))
        alone = usable & ~np.append(usable[1:], False) & ~np.append(False, usable[:-1])
        drawn: dict[str, Any] = {"marker": ".", "markevery": alone | (pixels.size < 40), "path_effects": halo}
        axes.plot(pixels, np.where(usable, values, np.nan), color=LINE_COLOURS[colour], label=label, **drawn)
        flagged |= ~usable & np.isfinite(values)
    if flagged.any():
        runs = [(even[at] - step / 2, step) for at in np.flatnonzero(flagged[nearest])]
        axes.broken_barh(runs, (0, 0.045), transform=axes.get_xaxis_transform(), color=FLAGGED, label="flagged")
    axes.set(xlim=extent[:2], ylim=extent[2:])
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4, fontsize="small", frameon=False, borderaxespad=0)
    return figure


def profile_figure(profiles: dict[str, Profiles], place: str) -> Figure:
    """The profile of one pixel, or that of each stack of a mosaic there, with the heights of the maps."""
    first = next(iter(profiles.values()))
    maps = {name: values[0] for name, values in first.maps.items()}
    raised = {name: describe_flags(maps[name], name) for name in ("flags", "forest_flags") if maps.get(name)}
    flags = "; ".join(f"{name.replace('_', ' ')}: {words}" for name, words in raised.items()) or "no flags"
    title = f"{METHODS[first.method]} profile at {place}\n{flags}"
    figure, axes = _panel(TALL, title, "power, as a share of the peak", "height (m)", constrained=True)
    axes.title.set(fontsize="medium", wrap=True)
    for number, (name, each) in enumerate(profiles.items()):
        heights = each.heights + each.shift[0]
        axes.fill_betweenx(heights, each.power[0], color=GREY, alpha=0.3 / len(profiles), linewidth=0)
        axes.plot(each.power[0], heights, color="#1d2630", linestyle=DASHES[number], label=shorten(name) or "profile")
    lines = {"mean": ("mean height", "mean_height", 0)}
    if "canopy_height" in maps:
        ground = maps["ground_height"]
        top = f"top {ground + maps['canopy_height']:.1f} m, canopy", "canopy_height", ground
        lines = {"top": top, **lines, "ground": ("ground", "ground_height", 0)}
    for colour, (label, name, base) in lines.items():
        height, error = base + maps[name], maps.get(f"{name}_std", np.nan)
        if np.isfinite(height):
            label += f" {maps[name]:.1f}" + f" ± {error:.1f}" * bool(np.isfinite(error)) + " m"
            style = "-" if is_usable(maps[flags_of(name)], flags_of(name)) else ":"
            axes.axhline(height, color=LINE_COLOURS[colour], linestyle=style, label=label)
        if np.isfinite(height + error):
            axes.axhspan(height - error, height + error, color=LINE_COLOURS[colour], alpha=0.15, linewidth=0)
    axes.set_xlim(0, 1.05)
    axes.margins(y=0)
    for text in figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize="small").get_texts():
        text.set_parse_math(False)
    return figure


def reference_figure(compared: Pairs, layer: xr.DataArray) -> Figure:
    figures, in_metres = compared.statistics(), info_of(layer).units == "m"
    title = f"r = {figures.correlation:.2f}" if np.isfinite(figures.correlation) else "no correlation"
    title += f", bias = {figures.bias:+.2f} m, RMSE = {figures.rmse:.2f} m" * in_metres
    label = "mean scattering height" if layer.name == "mean_height" else label_of(str(layer.name))
    unit = " (m)" * in_metres
    figure, axes = _panel(SQUARE, title, f"reference{unit}", label + unit, constrained=True)
    pairs = compared.reference, compared.value
    ends = np.percentile(pairs, [0.1, 99.9], axis=1)
    ends = np.tile([[ends.min()], [ends.max()]], 2) if in_metres else ends
    limits = (ends + np.maximum(0.05 * np.ptp(ends, axis=0), 0.5 if in_metres else 1e-9) * [[-1], [1]]).T.tolist()
    usable, doubtful = compared.where(compared.usable), compared.where(~compared.usable)
    if doubtful.value.size:
        some = spread_out(doubtful.value.size, MOST_DOTS)
        axes.scatter(doubtful.reference[some], doubtful.value[some], s=8, color=FLAGGED, linewidths=0, label="flagged")
    if usable.value.size <= MOST_DOTS:
        axes.scatter(usable.reference, usable.value, s=8, color=BLUE, alpha=0.6, linewidths=0)
    else:
        *_, image = axes.hist2d(usable.reference, usable.value, bins=100, range=limits, norm=LogNorm(vmin=1), cmin=1)
        figure.colorbar(image, ax=axes, label="usable pairs")
    axes.set(xlim=limits[0], ylim=limits[1])
    if not in_metres:
        return figure
    axes.axline((limits[0][0],) * 2, slope=1, color=RED, linestyle="--", linewidth=1, label="equal heights")
    axes.set_aspect("equal")
    axes.legend(loc="upper left", frameon=False)
    return figure


def _panel(
    size: tuple[float, float], title: str, xlabel: str, ylabel: str, right: float = 0.2, constrained: bool = False
) -> tuple[Figure, Axes]:
    """Fixed margins, where they will do, halve the time it takes to draw."""
    figure = Figure(figsize=size, layout="constrained" if constrained else None)
    if not constrained:
        figure.subplots_adjust(0.8 / size[0], 0.52 / size[1], 1 - right / size[0], 1 - 0.36 / size[1])
    axes = figure.add_subplot(title=title, xlabel=xlabel, ylabel=ylabel)
    axes.spines[["top", "right"]].set_visible(False)
    if size == SMALL:
        axes.locator_params(nbins=5)
    return figure, axes


def _say_empty(figure: Figure, axes: Axes) -> Figure:
    axes.text(0.5, 0.5, "no usable data", transform=axes.transAxes, ha="center", va="center", color=GREY)
    axes.set(xticks=[], yticks=[])
    return figure


def _marker(survey: xr.Dataset) -> str:
    return "o" if survey.sizes["swath"] < 3 else ""


def _kz_order(survey: xr.Dataset) -> NDArray[np.intp]:
    return np.argsort(survey["swath_kz"].mean("swath").values, kind="stable")


def _make_room(figure: Figure, survey: xr.Dataset, left: bool) -> None:
    """Margins that hold the names of the tracks. A layout engine would take longer than the drawing itself."""
    name = 0.085 * max(len(shorten(str(track))) for track in survey["track"].values)
    width, height = SQUARE
    figure.subplots_adjust(
        (0.3 + name if left else 0.95) / width, (0.55 + 0.65 * name) / height, 0.97, 0.92, hspace=0.12
    )


def _name_tracks(axis: Axis, names: NDArray) -> None:
    shown = spread_out(len(names), MOST_NAMES)
    labels = [shorten(str(name)) for name in names[shown]]
    slanted = axis is axis.axes.xaxis and sum(map(len, labels)) > 32
    slant: dict[str, Any] = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if slanted else {}
    axis.set_ticks(shown, labels, parse_math=False, usetex=False, fontsize="small", **slant)


def shorten(name: str) -> str:
    return name if len(name) <= LONGEST_NAME else f"{name[:8]}\N{HORIZONTAL ELLIPSIS}{name[9 - LONGEST_NAME :]}"


MOST_TRACKS = 16
MOST_NODES = 200
WIDTH = 10.5


def screens_figure(screens: xr.Dataset, maps: xr.Dataset) -> Figure:
    """One panel a track, on one scale. Screens with a single row or column of nodes are curves."""
    chosen = {axis: spread_out(screens.sizes[axis], MOST_NODES) for axis in PIXELS}
    shown = screens.isel(chosen).isel(track=spread_out(screens.sizes["track"], MOST_TRACKS)).load()
    phase, tracks = shown["phase"].transpose("track", *PIXELS).values, shown.sizes["track"]
    limit = max(float(np.percentile(np.abs(phase), 99.5)), 0.1)
    rows, columns = (maps.sizes[axis] for axis in PIXELS)
    are_curves = 1 in phase.shape[1:]
    tallness = rows * maps.attrs.get("azimuth_spacing", 1) / (columns * maps.attrs.get("range_spacing", 1))
    tallness = 0.6 if are_curves else float(np.clip(tallness, 0.4, 3))
    across = math.ceil(tracks / math.ceil(tracks / (8 if tallness > 1.5 else 4)))
    down = math.ceil(tracks / across)
    figure = Figure(figsize=(WIDTH, down * (min(8.5 / across * tallness, 3.2) + 0.5) + 0.5), layout="constrained")
    panels = figure.subplots(down, across, sharex=True, sharey=True, squeeze=False).ravel()
    along = "row" if phase.shape[1] > 1 else "column"
    for axes, values, name, gain in zip(panels, phase, shown["track"].values, shown["gain"].values, strict=False):
        title = f"{shorten(str(name))}\ngain {round(20 * math.log10(gain), 1) + 0:+.1f} dB"
        axes.set_title(title, fontsize="small", parse_math=False)
        if are_curves:
            axes.plot(shown[along], values.ravel(), ".-", color=BLUE, markersize=3)
            axes.set_ylim(-1.1 * limit, 1.1 * limit)
        else:
            image = axes.pcolormesh(shown["column"], shown["row"], values, cmap="RdBu_r", vmin=-limit, vmax=limit)
            axes.set(xlim=(-0.5, columns - 0.5), ylim=(rows - 0.5, -0.5))
        axes.tick_params(labelsize="small")
    for axes in panels[tracks:]:
        axes.remove()
    figure.supxlabel(f"{'azimuth' if are_curves and along == 'row' else 'range'} (map pixels)", fontsize="medium")
    figure.supylabel("phase (rad)" if are_curves else "azimuth (map pixels)", fontsize="medium")
    if not are_curves:
        figure.colorbar(image, ax=list(panels[:tracks]), label="phase removed (rad)", fraction=0.03, aspect=30)
    return figure
