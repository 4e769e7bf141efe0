"""What the page's script needs to draw the map and the profiles, as JSON. explorer.js is its other half."""

import base64
import hashlib
import math
import zlib
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._errors import TomometError
from tomomet._exports.catalogue import FLAG_TABLES, HARMLESS
from tomomet._exports.colours import FLAGGED, MISSING, VEIL
from tomomet._maps import PIXELS
from tomomet._report.charts import LINE_COLOURS
from tomomet._report.layers import Layer
from tomomet._report.overlays import Overlay
from tomomet._report.profiles import METHODS, Profiles
from tomomet._report.view import View

BOKEH = ("bokeh.min.js", "bokeh-api.min.js")
POWER_STEPS = 200
UNSHOWN = ("power", "noise_power", "looks")


def read_scripts() -> dict[str, str]:
    """Each script under its hash, by which the page allows it to run and no other."""
    spec = find_spec("bokeh")  # Importing Bokeh's Python would take longer than drawing the maps.
    if spec is None or spec.origin is None:
        raise TomometError("The report needs the package bokeh. Install tomomet again, with its dependencies.")
    folder = Path(spec.origin).parent / "server" / "static" / "js"
    sources = [*(folder / name for name in BOKEH), files("tomomet._report") / "templates" / "explorer.js"]
    texts = [source.read_text(encoding="utf-8") for source in sources]
    return {base64.b64encode(hashlib.sha256(text.encode()).digest()).decode(): text for text in texts}


def describe_explorer(
    maps: xr.Dataset, view: View, layers: list[Layer], overlays: list[Overlay], profiles: list[tuple[str, Profiles]]
) -> dict[str, Any]:
    """Each set of profiles comes with the name of its stack, in a mosaic."""
    return {
        "view": {
            **{key: getattr(view, key) for key in ("box", "x_scale", "metres", "located")},
            "shape": view.cells.shape,
            "cells": pack(view.cells[::-1], 1, smooth=True),
            "columns": layers[0].shown.values.shape[1],
            "thinning": [(view.thinning[axis].start, view.thinning[axis].step) for axis in PIXELS],
            "axes": ("row", "column") if "stacks" in maps.attrs else PIXELS,
        },
        "colours": {"missing": MISSING, "flagged": FLAGGED, "veil": VEIL, **LINE_COLOURS},
        "flags": {
            name: {"harmless": HARMLESS[name], "words": [(f.value, f.word.replace("_", " ")) for f in table]}
            for name, table in FLAG_TABLES.items()
        },
        "layers": {layer.key: _describe_layer(layer) for layer in layers},
        "overlays": [
            overlay._asdict()
            | {"colour": overlay.colour, "places": [pack(each, 1e-6 if view.located else 1) for each in overlay.places]}
            for overlay in overlays
        ],
        "profiles": [_describe_profiles(name, each, view.place(maps, each.pixels), view) for name, each in profiles],
    }


def pack(values: NDArray[Any], unit: float, smooth: bool = False) -> dict[str, Any]:
    """Numbers as whole multiples of `unit`, counted from 1 with 0 for NaN, deflated byte plane by byte plane.

    Of `smooth` numbers, which must all be known, the differences are taken, since they deflate better.
    """
    whole = np.rint(np.clip(np.ravel(values) / np.float64(unit), -(2**30), 2**30))
    whole = np.diff(whole, prepend=0) if smooth else whole
    origin = int(np.fmin.reduce(whole, initial=2**31)) - 1
    codes = np.fmax(whole - origin, 0).astype("<u4")
    planes = codes.view(np.uint8).reshape(-1, 4)[:, : max(1, (int(codes.max(initial=0)).bit_length() + 7) // 8)]
    deflater = zlib.compressobj(1, strategy=zlib.Z_RLE)
    content = base64.b64encode(deflater.compress(planes.T.tobytes()) + deflater.flush()).decode()
    return {"packed": content, "count": codes.size, "origin": origin, "unit": unit, "smooth": smooth}


def _describe_layer(layer: Layer) -> dict[str, Any]:
    values, units, _, (low, high) = layer.shown
    about = {"name": layer.name, "label": layer.label, "error": layer.error, "flags": layer.flags, "units": units}
    if layer.is_flags:
        return about | {"values": pack(values, 1), "causes": {key: each[0] for key, each in layer.causes().items()}}
    digits = 0 if values.dtype.kind in "iu" else max(int(units == "m"), 2 - math.floor(math.log10(high - low)), 0)
    return about | {
        "values": pack(values, 10.0**-digits),
        "digits": digits,
        "limits": (low, high),
        "ramp": layer.ramp(),
    }


def _describe_profiles(name: str, profiles: Profiles, places: NDArray[np.float64], view: View) -> dict[str, Any]:
    return {
        "stack": name,
        "method": METHODS[profiles.method],
        "heights": profiles.heights.round(3).tolist(),
        "places": [pack(each, 1e-6 if view.located else 1) for each in places],
        "shift": pack(profiles.shift, 0.01),
        "power": pack(np.nan_to_num(profiles.power), 1 / POWER_STEPS, smooth=True),
        "maps": {
            key: pack(values, 1 if key in FLAG_TABLES else 0.1 if not key.endswith("_std") else 0.01)
            for key, values in profiles.maps.items()
            if key not in UNSHOWN
        },
    }
