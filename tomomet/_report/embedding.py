"""Figures as pictures inside the page."""

import base64
import io
from typing import NamedTuple

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

PICTURE_BYTES = 100_000
"""With the most maps, slices and polarisations there are 73 pictures, which then make 9.7 MB of text."""
DPI = 140


class Picture(NamedTuple):
    source: str
    width: int
    height: int
    description: str


def embed(figure: Figure, description: str) -> Picture:
    """The figure as a data URL, at the best quality that fits its share of the page."""
    figure.set_dpi(DPI)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    size, quality = image.size, 90
    while True:
        file = io.BytesIO()
        image.save(file, "webp", quality=quality, method=2)
        if file.tell() <= PICTURE_BYTES:
            return Picture(f"data:image/webp;base64,{base64.b64encode(file.getvalue()).decode()}", *size, description)
        if quality > 50:
            quality -= 20
        else:
            image = image.resize((image.width * 3 // 4, image.height * 3 // 4))
