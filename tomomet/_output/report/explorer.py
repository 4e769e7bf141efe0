"""The maps that the page shows, and what its script, explorer.js, needs to draw them and the profiles."""

import base64
import hashlib
import math
import zlib
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._analysis.profiles import METHODS, Profiles
from tomomet._analysis.sample import layers_of
from tomomet._errors import TomometError
from tomomet._maps import ADJUSTED, PIXELS
from tomomet._output.charts import LINE_COLOURS
from tomomet._output.colours import FLAGGED, MISSING, VEIL, Shown, flag_colour, hex_ramp, main_flag, show
from tomomet._output.report.view import Overlay, View
from tomomet._store.contents import (
    FLAG_TABLES,
    HARMLESS,
    describe_flags,
    error_of,
    flags_of,
    flat_map_names,
    info_of,
    is_mosaic,
    label_of,
)

MOST_POLARIZATIONS = 4
IN_EVERY_POLARIZATION = ("mean_height", "spread", "power", "mean_height_std", "spread_std", "power_std", "flags")
GROUPS = {
    "Maps": (
        *("canopy_height", "ground_elevation", "ground_height", "mean_height", "spread", "power"),
        *("layer_power", "ground_cancelled_power", "skewness", "kurtosis"),
    ),
    "Errors": (
        *("canopy_height_std", "ground_height_std", "mean_height_std", "spread_std", "power_std"),
        *("canopy_height_disagreement", "ground_height_disagreement", "mean_height_disagreement"),
    ),
    "Quality and geometry": (
        *("forest_flags", "flags", "stack_count", "coherence", "misfit", "local_incidence", "surface"),
    ),
}
COLOURS = 64


class Choice(NamedTuple):
    group: str
    name: str
    polarization: str
    """Empty if the map has only one."""


class Layer(NamedTuple):
    key: str
    name: str
    group: str
    label: str
    about: str
    shown: Shown
    error: str | None
    flags: str | None
    """The keys of the layers that hold its standard error and its flags."""

    @property
    def is_flags(self) -> bool:
        return self.name in FLAG_TABLES

    def ramp(self) -> list[str]:
        return hex_ramp(self.name, COLOURS)

    def causes(self) -> dict[int, tuple[str, str]]:
        """For each sum of flags that occurs: the colour and the name of the main one."""
        sums = np.unique(self.shown.values).astype(int)
        mains = zip(sums.tolist(), main_flag(sums, self.name).tolist(), strict=True)
        return {value: (flag_colour(bit), describe_flags(bit, self.name)) for value, bit in mains}

    def usable_values(self) -> NDArray[np.floating]:
        return self.shown.values[np.isfinite(self.shown.values) & ~self.shown.flagged]


def choose_layers(maps: xr.Dataset) -> list[Choice]:
    """In the order of the page. The first is the one that it opens with."""
    held, choices = flat_map_names(maps), []
    for group, names in GROUPS.items():
        for name in (each + end for each in names for end in ("", ADJUSTED) if each + end in held):
            polarizations = list(layers_of(maps, name))
            shown = polarizations[: MOST_POLARIZATIONS if name in IN_EVERY_POLARIZATION else 1]
            choices += [Choice(group, name, each * (len(polarizations) > 1)) for each in shown]
    return choices


def read_layers(thinned: xr.Dataset, choices: list[Choice]) -> list[Layer]:
    def key_of(name: str, polarization: str) -> str | None:
        found = (each for each in choices if each.name == name and each.polarization in (polarization, ""))
        return next((f"{each.name} {each.polarization}".strip() for each in found), None)

    layers = []
    for group, name, polarization in choices:
        parts = layers_of(thinned, name)
        part = parts[polarization] if polarization else next(iter(parts.values()))
        label = label_of(name).capitalize() + f" ({polarization})" * bool(polarization)
        error = key_of(error_of(name), polarization)
        # A map that all polarisations share takes the flags of the first.
        flags = key_of(flags_of(name), polarization or str(np.ravel(part.coords.get("polarization", ""))[0]))
        about = info_of(part[name]).long_name.removesuffix(", linear")
        layers.append(
            Layer(f"{name} {polarization}".strip(), name, group, label, about, show(part, name), error, flags)
        )
    return layers


BOKEH = ("bokeh.min.js", "bokeh-api.min.js")
POWER_STEPS = 200
UNSHOWN = ("power", "noise_power", "looks")


def read_scripts() -> dict[str, str]:
    """Each script under its hash, by which the page allows it to run and no other."""
    spec = find_spec("bokeh")  # Importing Bokeh's Python would take longer than drawing the maps.
    if spec is None or spec.origin is None:
        raise TomometError("The report needs the package bokeh. Install tomomet again, with its dependencies.")
    folder = Path(spec.origin).parent / "server" / "static" / "js"
    sources = [*(folder / name for name in BOKEH), files("tomomet._output.report") / "templates" / "explorer.js"]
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
            "axes": ("row", "column") if is_mosaic(maps) else PIXELS,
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
