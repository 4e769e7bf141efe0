"""Maps as matplotlib figures."""

import numpy as np
import pytest
import xarray as xr
from PIL import Image

from tomomet import TomometError
from tomomet._maps import Flag
from tomomet._output.map_figures import map_figure, save_overview

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def maps_of(values, names=("mean_height", "spread", "power"), **attributes):
    return xr.Dataset(dict.fromkeys(names, (("azimuth", "range"), np.asarray(values))), attrs=attributes)


def map_axes(maps, name):
    return map_figure(maps, [name]).axes[0]


def test_power_is_in_decibels():
    (image,) = map_axes(maps_of([[0.1, 100], [0, -1]]), "power").images
    np.testing.assert_allclose(image.get_array().filled(np.nan), [[-10, 20], [np.nan, np.nan]])
    assert image.colorbar.ax.get_ylabel() == "dB"


def test_a_large_map_is_thinned_but_keeps_its_place_shape_and_colours():
    values = np.tile(np.linspace(0, 30, 300), (5000, 1))
    values[0, 0] = 1e9
    axes = map_axes(maps_of(values, azimuth_spacing=10, range_spacing=80), "mean_height")
    (image,) = axes.images
    assert image.get_array().shape == (1000, 300)
    assert image.get_extent() == pytest.approx([-0.5, 299.5, 4997.5, -2.5])
    assert image.get_clim() == pytest.approx((0, 30), abs=0.5)
    assert image.colorbar.ax.get_ylabel() == "m"
    assert axes.get_aspect() == 1 / 8


def test_flags_are_named():
    (image,) = map_axes(maps_of(np.array([[0, 1], [64, 64 + 128]], np.uint16), ["flags"]), "flags").images
    names = [label.get_text() for label in image.colorbar.ax.get_yticklabels()]
    assert [names[i] for i in image.get_array().ravel()] == [
        "good",
        "no data",
        "negative variance",
        "poor fit",  # A harmless flag does not hide a serious one.
    ]


def test_a_transect_is_a_curve_of_the_first_polarisation():
    axes = map_axes(maps_of([[3.0, 5, 4]]) * xr.DataArray([1, 2], coords={"polarization": ["HH", "HV"]}), "spread")
    assert axes.get_title() == "Spread (HH)"
    np.testing.assert_array_equal(axes.lines[0].get_xydata(), [[0, 3], [1, 5], [2, 4]])


def test_flagged_pixels_are_veiled_and_do_not_set_the_colours():
    values = np.tile(np.arange(50.0), (4, 1))
    flags = np.zeros((4, 50), np.uint16)
    values[0] = 900
    flags[0] = Flag.POOR_FIT
    flags[1] = Flag.NEGATIVE_VARIANCE
    image, veil = map_axes(maps_of(values).assign(flags=(("azimuth", "range"), flags)), "spread").images
    assert image.get_clim() == pytest.approx((0, 49), abs=1)
    np.testing.assert_array_equal(veil.get_array()[..., 3] > 0, flags == Flag.POOR_FIT)


@pytest.mark.parametrize("heading", [-12, 192])
@pytest.mark.parametrize("side", [90, -90])
def test_north_is_upwards_and_east_to_the_right(heading, side):
    row, column = np.indices((6, 5))
    place = 0.01 * (row * np.exp(1j * np.radians(90 - heading)) + column * np.exp(1j * np.radians(90 - heading - side)))
    maps = maps_of(row).assign(
        longitude=(("azimuth", "range"), place.real), latitude=(("azimuth", "range"), 9 + place.imag)
    )
    axes = map_axes(maps, "spread")
    x, y = axes.transData.transform(np.stack([column.ravel(), row.ravel()], axis=-1)).T
    assert np.corrcoef(x, place.real.ravel())[0, 1] > 0.9
    assert np.corrcoef(y, place.imag.ravel())[0, 1] > 0.9


def test_the_axis_of_a_transect_that_is_shown_in_part_counts_the_pixels_of_the_whole():
    pixels, values = map_axes(maps_of(np.arange(400_000.0)[:, None]), "spread").lines[0].get_data()
    assert pixels[0] > 0
    np.testing.assert_array_equal(pixels, values)


def test_an_absent_map_is_refused():
    with pytest.raises(TomometError, match="mean_height, spread, power"):
        map_axes(maps_of([[1.0]]), "misfit")


@pytest.mark.parametrize(("shape", "value"), [((3000, 20), 1), ((2, 900), 0), ((20, 30), np.nan), ((1, 1), 1)])
def test_the_overview_lays_out_any_scene(tmp_path, shape, value):
    save_overview(maps_of(np.full(shape, float(value)), azimuth_spacing=5, range_spacing=5), tmp_path / "maps.png")
    with Image.open(tmp_path / "maps.png") as picture:
        assert 250 < min(picture.size) <= max(picture.size) < 2000
