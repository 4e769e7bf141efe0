"""The phase screens and gains of self-calibration as one figure."""

import math

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from tomomet._maps import PIXELS
from tomomet._report.charts import BLUE, shorten
from tomomet._report.sample import spread_out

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
