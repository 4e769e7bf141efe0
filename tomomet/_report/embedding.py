"""Figures as pictures inside the page."""

import base64
import io
import warnings
from typing import Any, NamedTuple

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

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
