"""The figures, the report and the QGIS styles give a value the same colour."""

import base64
import io
from xml.etree import ElementTree

import numpy as np
import pytest
import xarray as xr
from matplotlib.colors import to_rgba_array
from PIL import Image

from tomomet._maps import PIXELS, Flag
from tomomet._output.map_figures import map_figure
from tomomet._output.qgis_style import write_style
from tomomet._output.report.explorer import describe_explorer
from tomomet._output.report.layers import choose_layers, read_layers
from tomomet._output.report.stills import draw_still
from tomomet._output.report.view import make_view

SIDE = 100


@pytest.fixture
def maps():
    """Return smooth maps whose last rows are flagged, and would widen the scale if they counted."""
    values = np.tile(np.linspace(1, 40, SIDE), (SIDE, 1))
    values[90:] *= 5
    flags = np.zeros((SIDE, SIDE), np.uint16)
    flags[:10] = Flag.NEGATIVE_VARIANCE
    flags[90:] = Flag.POOR_FIT | Flag.NEGATIVE_VARIANCE
    return xr.Dataset({"mean_height": (PIXELS, values), "power": (PIXELS, values), "flags": (PIXELS, flags)})


def draw_everywhere(maps, name, folder):
    """Return the map's image in a figure, its still as RGB from 0 to 1, its data for the explorer, and its style."""
    view = make_view(maps, SIDE**2)
    layers = read_layers(maps, choose_layers(maps))
    (layer,) = (layer for layer in layers if layer.name == name)
    still = Image.open(io.BytesIO(base64.b64decode(draw_still(layer, view, SIDE).source.partition(",")[2])))
    write_style(maps, name, folder / "map.tif")
    return (
        map_figure(maps, [name]).axes[0].images[0],
        np.asarray(still.convert("RGB")) / 255,
        describe_explorer(maps, view, layers, [], [])["layers"][name],
        ElementTree.parse(folder / "map.qml"),
    )


@pytest.mark.parametrize("name", ["mean_height", "power"])
def test_values_have_the_same_colours_everywhere(maps, name, tmp_path):
    image, still, explorer, style = draw_everywhere(maps, name, tmp_path)
    assert np.abs(still - image.to_rgba(image.get_array())[..., :3]).mean() < 0.02  # The still is compressed.

    assert explorer["limits"] == image.get_clim()
    levels = np.linspace(*explorer["limits"], len(explorer["ramp"]))
    np.testing.assert_allclose(to_rgba_array(explorer["ramp"]), image.to_rgba(levels), atol=0.02)

    stops = np.array([float(item.get("value")) for item in style.iter("item")])
    if name == "power":
        stops = 10 * np.log10(stops)
    assert (stops[0], stops[-1]) == pytest.approx(image.get_clim())
    colours = to_rgba_array([item.get("color") for item in style.iter("item")])
    np.testing.assert_allclose(colours, image.to_rgba(stops), atol=0.02)


def test_flags_have_the_same_colours_everywhere(maps, tmp_path):
    image, still, explorer, style = draw_everywhere(maps, "flags", tmp_path)
    colours = {int(entry.get("value")): entry.get("color") for entry in style.iter("paletteEntry")}
    assert len(set(colours.values())) == 3
    assert explorer["flag_colours"] == colours
    expected = to_rgba_array([colours[flags] for flags in maps["flags"].values[:, 0]])
    np.testing.assert_allclose(image.to_rgba(image.get_array())[:, 0], expected)
    np.testing.assert_allclose(still[:, 0], expected[:, :3])
