"""The .qml file beside a GeoTIFF, which QGIS applies when it opens the map."""

import math
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np
import xarray as xr

from tomomet._exports.catalogue import FLAG_TABLES, describe_flags
from tomomet._exports.colours import flag_colour, hex_ramp, main_flag, needed_for, show
from tomomet._exports.geotiff import STYLE_MARK, is_own_style
from tomomet._exports.projection import blocks
from tomomet._files.writing import write_whole
from tomomet._maps import PIXELS

STOPS = 11
SAMPLE = 300
"""The pixels along each axis that the colours are scaled by."""


def write_style(maps: xr.Dataset, name: str, geotiff: Path) -> None:
    """`maps` are those of one polarisation. A style that the user has saved from QGIS is left alone."""
    path = geotiff.with_suffix(".qml")
    if path.exists() and not is_own_style(path):
        return
    root = Element("qgis", version="3.22.0", styleCategories="Symbology")
    SubElement(root, "pipe").append(_named_flags(maps, name) if name in FLAG_TABLES else _ramp(maps, name))
    indent(root)
    write_whole(path, f"{STYLE_MARK}\n{tostring(root, 'unicode')}\n")


def _named_flags(maps: xr.Dataset, name: str) -> Element:
    """A class for each sum of flags that occurs."""
    found = [np.unique(maps.variables[name].transpose(*PIXELS)[block].values) for block in blocks(maps, 2048)]
    sums = np.unique(np.concatenate(found)).astype(int)
    renderer = Element("rasterrenderer", type="paletted", band="1", opacity="1")
    palette = SubElement(renderer, "colorPalette")
    for value, bit in zip(sums, main_flag(sums, name), strict=True):
        label = describe_flags(value, name)
        SubElement(palette, "paletteEntry", value=str(value), color=flag_colour(bit), alpha="255", label=label)
    return renderer


def _ramp(maps: xr.Dataset, name: str) -> Element:
    band = 1
    if "height" in maps[name].dims:  # QGIS would mix the three lowest heights as red, green and blue.
        band = maps.sizes["height"] // 2 + 1
        maps, name = maps[[name]].isel(height=band - 1).rename({name: "power"}), "power"
    # The file holds the power's error as it is, not as a share of the power.
    sample = maps[[key for key in needed_for(maps, name) if (name, key) != ("power_std", "power")]]
    shown = show(sample.isel({axis: slice(None, None, math.ceil(maps.sizes[axis] / SAMPLE)) for axis in PIXELS}), name)
    stops = np.linspace(*shown.limits, STOPS)
    values = 10 ** (stops / 10) if shown.units == "dB" else stops
    digits = max(0, 1 - math.floor(math.log10(stops[1] - stops[0])))
    low, high = str(values[0]), str(values[-1])
    limits = {"classificationMin": low, "classificationMax": high}
    renderer = Element("rasterrenderer", limits, type="singlebandpseudocolor", band=str(band), opacity="1")
    kind = {"colorRampType": "INTERPOLATED", "classificationMode": "1", "clip": "0"}
    shader = SubElement(
        SubElement(renderer, "rastershader"), "colorrampshader", kind, minimumValue=low, maximumValue=high
    )
    for value, stop, colour in zip(values, stops, hex_ramp(name, STOPS), strict=True):
        label = f"{stop:.{digits}f} {shown.units}".strip()
        SubElement(shader, "item", value=str(value), color=colour, alpha="255", label=label)
    suffix = f" {shown.units}" if shown.units not in ("", "dB") else ""
    SubElement(shader, "rampLegendSettings", suffix=suffix, useContinuousLegend=str(int(shown.units != "dB")))
    return renderer
