"""The phase screens and gains of a stack: fitted to the cells of the first pass, and read at pixels of the maps."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._files.coarse import Nodes, Window
from tomomet._instrument.first_pass import FirstPass
from tomomet._instrument.needs import describe_gains
from tomomet._instrument.plan import Correction
from tomomet._maps import PIXELS, Pair
from tomomet._numerics.calibration.cells import Cells, blank_cells, typical_gain
from tomomet._numerics.calibration.layers import height_in, without_height
from tomomet._numerics.geometry import default_height_range

UNSURE = 0.3
"""Cells whose phases are not known to this many radians are left out."""

NOTHING_COHERENT = (
    "Self-calibration found too few coherent pixels, so phases and gains are taken as they are. "
    "Try a larger multilook.window."
)
DATUM_LOST = (
    "The errors may have wrapped, so heights can share an unknown offset: z = 0 is no longer the reference surface. "
    "Compare them with a known height."
)
LINK_LOST = "The screens jump between parts of the scene, so the heights of those parts may be offset from each other."


def fit_screens(
    stack: xr.Dataset, first: FirstPass, blocks: dict[Pair, Cells], height_range: tuple[float, float] | None
) -> xr.Dataset:
    """``phase`` (track, azimuth, range) on the cells' grid and ``gain`` (track,), from the cells of all blocks."""
    cells = blank_cells(first.shape, stack.sizes["track"])
    for block, measured in blocks.items():
        place = tuple(slice(index * size, (index + 1) * size) for index, size in zip(block, first.block, strict=True))
        for whole, part in zip(cells, measured, strict=True):
            whole[place] = part
    cells.variance[cells.variance > UNSURE**2] = np.nan
    known = np.isfinite(cells.variance)
    if not known.any():
        correction = Correction(applied=False, text=NOTHING_COHERENT, warning=True)
        return _dataset(stack, first, np.zeros(cells.phase.shape), np.ones(stack.sizes["track"]), correction)

    # SciPy takes a fifth of a second to import, and most runs do not calibrate.
    from tomomet._numerics.calibration.smoothing import smooth_screen
    from tomomet._numerics.calibration.unwrapping import fill_gaps, unwrap_cells

    kz, typical_kz = fill_gaps(cells.kz, known), cells.kz[known].mean(0, dtype=float)
    low, high = height_range or map(float, default_height_range(typical_kz))
    phase, sure, linked = unwrap_cells(cells.phase, cells.kz, cells.variance, (low, high))
    screen = smooth_screen(without_height(phase, kz), cells.variance, cells.centre)
    gain = typical_gain(cells.log_gain[known])
    text = _describe(screen[known], typical_kz, describe_gains(20 * np.log10(gain), stack["track"].values), sure)
    if not sure:  # Any offset is then as good as another, so the scene is kept clear of the ends of the search.
        height, margin = np.median(height_in(phase, kz)[known]), (high - low) / 4
        screen += (height - np.clip(height, low + margin, high - margin)) * (kz - kz.mean(-1, keepdims=True))
    text = text if linked else f"{text} {LINK_LOST}"
    return _dataset(stack, first, screen, gain, Correction(applied=True, text=text, warning=not (sure and linked)))


def screens_at(screens: xr.Dataset, rows: Any, columns: Any) -> NDArray[np.float32]:
    """The phases (row, column, track) at slices or increasing indices of the maps."""
    along, across = (_nodes(screens.variables[name].values) for name in ("row", "column"))
    window = Window((along, across), rows, columns)
    return np.stack([window.surface(window.cells(track)).at() for track in screens.variables["phase"]], axis=-1)


def _nodes(places: NDArray[np.float64]) -> Nodes:
    return Nodes(float(places[0]), float(places[1] - places[0]) if len(places) > 1 else 1.0, len(places))


def _describe(errors: NDArray[np.float64], kz: NDArray[np.float64], gains: str, sure: bool) -> str:
    size, tracks = np.sqrt(np.mean(errors**2)), len(kz)
    text = f"Self-calibration removed phase errors of {size:.2f} rad and {gains or 'gains under 1 dB'}."
    if not sure:
        return f"{text} {DATUM_LOST}"
    # If the tracks' errors are independent, the part that goes with kz is as large as any other.
    shift = size / np.sqrt(tracks - 2) / kz.std()
    if shift < 0.5:
        return text
    return f"{text} Such errors usually move heights too, by some {shift:.1f} m, which no stack can reveal."


def _dataset(
    stack: xr.Dataset, first: FirstPass, screen: NDArray[np.float64], gain: NDArray[np.float64], correction: Correction
) -> xr.Dataset:
    coords: dict[str, Any] = {"track": stack["track"].values}
    for number, (dim, name, axis) in enumerate(zip(PIXELS, ("row", "column"), first.maps, strict=True)):
        pixels, samples = first.nodes(number), stack[dim].values.astype(float)
        at = pixels * axis.stride + (axis.window - 1) / 2
        # The middle of the last cell can lie beyond the scene.
        beyond = np.maximum(at - (len(samples) - 1), 0) * np.diff(samples[-2:]).sum()
        coords[dim] = (dim, np.interp(at, np.arange(len(samples)), samples) + beyond, stack[dim].attrs)
        coords[name] = (dim, pixels, {"long_name": "position in pixels of the maps"})
    variables = {
        "phase": (("track", *PIXELS), np.moveaxis(screen, -1, 0).astype("f4"), {"units": "rad"}),
        "gain": ("track", gain.astype("f4"), {"long_name": "amplitude over that of the median track", "units": "1"}),
    }
    return xr.Dataset(variables, coords, {"correction": correction})
