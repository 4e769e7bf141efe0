"""Maps and figures as plain pictures inside the page, which need no script."""

import base64
import io
import math
import warnings
from typing import Any, NamedTuple

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray
from PIL import Image

from tomomet._output.colours import FLAGGED, MISSING
from tomomet._output.map_figures import scale_bar
from tomomet._output.report.explorer import COLOURS, Layer
from tomomet._output.report.view import Overlay, View, name_degrees

PICTURE_BYTES = 100_000
DPI = 130


class Picture(NamedTuple):
    source: str
    width: int
    height: int
    description: str


def embed(figure: Figure, description: str) -> Picture:
    """The figure as a data URL, at the best quality that fits its share of the page."""
    figure.set_dpi(DPI)
    canvas = FigureCanvasAgg(figure)
    # The text of the page has such a name in full. Unlike catch_warnings, a lasting filter is safe among threads.
    warnings.filterwarnings("ignore", "Glyph .* missing", module=__name__)
    canvas.draw()
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    size, quality = image.size, 85
    while len(source := data_url(image, "webp", quality=quality, method=0)) > PICTURE_BYTES * 4 / 3:
        if quality > 50:
            quality -= 20
        else:
            image = image.resize((image.width * 3 // 4, image.height * 3 // 4))
    return Picture(source, *size, description)


def data_url(image: Image.Image, kind: str, **options: Any) -> str:
    file = io.BytesIO()
    image.save(file, kind, **options)
    return f"data:image/{kind};base64,{base64.b64encode(file.getvalue()).decode()}"


SMALL, LARGE = 420, 900
"""The longer side of a picture, in pixels."""
BINS = 48
MOST_DOTS = 1500


class Still(NamedTuple):
    layer: Layer
    source: str
    veil: str | None
    """A picture of the flagged pixels, to lay over the other."""
    histogram: str
    """An SVG path in a box of 100 by 100: how the usable values are spread over the colours."""
    ticks: list[tuple[float, str]]
    """On the colours, in per cent."""


def draw_still(layer: Layer, view: View, side: int = SMALL) -> Still:
    height, width = (max(2, round(side * min(ratio, 1))) for ratio in (view.tallness, 1 / view.tallness))
    rows, columns = (
        ((np.arange(n) + 0.5) * size / n).astype(int) for n, size in zip((height, width), view.cells.shape, strict=True)
    )
    index, (values, _, flagged, (low, high)) = view.cells[rows][:, columns], layer.shown
    if layer.is_flags:
        causes = layer.causes()
        colours = list(dict.fromkeys(colour for colour, _ in causes.values()))
        numbers = np.array([colours.index(colour) for colour, _ in causes.values()])
        picture = _paint(numbers[np.searchsorted(list(causes), values)], colours, index)
        return Still(layer, data_url(picture, "png", compress_level=3), None, "", [])
    levels = np.nan_to_num(np.clip((values - low) * (COLOURS / (high - low)), 0, COLOURS - 1), nan=COLOURS)
    source = data_url(_paint(levels, [*layer.ramp(), MISSING], index).convert("RGB"), "webp", quality=72, method=0)
    veil = None
    if flagged.any():
        veil = data_url(_paint(~flagged, [FLAGGED], index), "png", compress_level=3, transparency=1, bits=1)
    counts = np.histogram(layer.usable_values(), BINS, (low, high))[0]
    bars = (f"V{100 - 100 * count / max(counts.max(), 1):.0f}h{100 / BINS:.3f}" for count in counts)
    ticks = [(100 * (tick - low) / (high - low), f"{tick:g}") for tick in _ticks(low, high, 5)]
    return Still(layer, source, veil, f"M0 100{''.join(bars)}V100z", ticks)


def draw_curve(layer: Layer) -> dict[str, Any]:
    """The values of a single line as SVG paths, in a box of 1000 by 100."""
    values, flagged = layer.shown.values.ravel(), layer.shown.flagged.ravel()
    step = math.ceil(values.size / 1000)
    low, high = np.add(layer.shown.limits, np.ptp(layer.shown.limits) * np.array([-0.15, 0.15]))
    x, y = 1000 * (np.arange(values.size) + 0.5) / values.size, 100 * np.clip((high - values) / (high - low), 0, 1)
    return {
        "line": _path(x[::step], np.where(flagged, np.nan, y)[::step]),
        "flagged": _path(x[::step], np.where(flagged, y, np.nan)[::step], joined=False),
        "ticks": [(100 * (high - tick) / (high - low), f"{tick:g}") for tick in _ticks(low, high, 4)],
    }


def draw_frame(view: View, overlays: list[Overlay]) -> dict[str, Any]:
    """The coordinates and the scale in per cent of the picture, and the overlays as paths in a box of 1000 by 1000."""
    left, bottom, right, top = view.box

    def ticks(low: float, high: float, sides: str, count: int) -> list[tuple[float, str]]:
        found = _ticks(low, high, count, integer=not view.located)
        digits = max(0, -math.floor(math.log10(1.01 * (found[1] - found[0] if len(found) > 1 else high - low))))
        names = (name_degrees(tick, sides, digits) if view.located else f"{abs(tick):.0f}" for tick in found)
        return [(100 * (tick - low) / (high - low), name) for tick, name in zip(found, names, strict=True)]

    def path(overlay: Overlay) -> str:
        x, y = overlay.places[:, :: overlay.places.shape[1] // MOST_DOTS + 1] if overlay.dots else overlay.places
        return _path(1000 * (x - left) / (right - left), 1000 * (top - y) / (top - bottom), not overlay.dots)

    frame = {
        "across": ticks(left, right, "EW", 3 if view.tallness < 2 else 1),
        "up": ticks(bottom, top, "NS", 4 if view.tallness > 0.3 else 1),
        "paths": [(overlay, path(overlay)) for overlay in overlays],
    }
    if view.metres:
        width = (right - left) * view.x_scale * view.metres
        metres, label = scale_bar(width)
        return frame | {"scale": (100 * metres / width, label)}
    return frame


def _paint(numbers: NDArray[Any], colours: list[str], index: NDArray[np.int32]) -> Image.Image:
    """White where there is no pixel."""
    picture = Image.fromarray(np.append(numbers.astype(np.uint8), np.uint8(len(colours))).take(index))
    picture.putpalette((255 * to_rgba_array([*colours, "white"])[:, :3]).round().astype(np.uint8).tobytes())
    return picture


def _ticks(low: float, high: float, count: int, integer: bool = False) -> list[float]:
    ticks = MaxNLocator(count, steps=[1, 2, 5, 10], integer=integer, min_n_ticks=1).tick_values(low, high)
    return [round(tick, 10) + 0 for tick in np.asarray(ticks).tolist() if low <= tick <= high]


def _path(x: NDArray[Any], y: NDArray[Any], joined: bool = True) -> str:
    """NaN breaks the line. A point alone is a dot."""
    known = np.isfinite(x + y)
    follows = joined & np.append(False, known[:-1])
    points = zip(x[known].tolist(), y[known].tolist(), follows[known], strict=True)
    return "".join(f"L{a:.1f} {b:.1f}" if on else f"M{a:.1f} {b:.1f}h0" for a, b, on in points)
