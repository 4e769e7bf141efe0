"""The longitude and latitude of pixels, against rasterio's."""

import numpy as np
import pytest
import rasterio.transform
import rasterio.warp
import xarray as xr
from rasterio import Affine

from tomomet._analysis.sample import positions_at
from tomomet._geo.positions import read_positions
from tomomet._maps import PIXELS

SHAPE = 7, 5
TRANSFORM = Affine(30, 4, 400_000, 3, -20, 5_000_000)
PICKED = np.array([[6, 0], [0, 4], [3, 2]])


def expected_positions():
    x, y = rasterio.transform.xy(TRANSFORM, *np.indices(SHAPE).reshape(2, -1))
    return np.reshape(rasterio.warp.transform("EPSG:32633", "EPSG:4326", x, y), (2, *SHAPE))


def on_map_grid():
    return xr.Dataset({"height": (PIXELS, np.zeros(SHAPE))}, attrs={"crs": "EPSG:32633", "transform": TRANSFORM[:6]})


def in_radar_geometry():
    longitude, latitude = expected_positions()
    return xr.Dataset({"longitude": (PIXELS, longitude), "latitude": (PIXELS, latitude)})


@pytest.mark.parametrize("scene", [on_map_grid(), in_radar_geometry(), in_radar_geometry().transpose()])
def test_windows_and_single_pixels_lie_at_the_centres(scene):
    expected = expected_positions()
    window = read_positions(scene, slice(1, 7, 2), np.array([0, 1, 4]))
    np.testing.assert_allclose(window, expected[:, 1::2][:, :, [0, 1, 4]], rtol=0, atol=1e-9)
    np.testing.assert_allclose(positions_at(scene, PICKED), expected[:, *PICKED.T], rtol=0, atol=1e-9)


@pytest.mark.parametrize("fill", [np.nan, -9999, 0])
def test_fill_values_are_no_positions(fill):
    scene = in_radar_geometry()
    scene["longitude"][3, 2] = scene["latitude"][3, 2] = fill
    window = read_positions(scene, slice(None), slice(None))
    assert np.argwhere(np.isnan(window)).tolist() == [[0, 3, 2], [1, 3, 2]]
    assert np.isnan(positions_at(scene, PICKED)).tolist() == [[False, False, True]] * 2
