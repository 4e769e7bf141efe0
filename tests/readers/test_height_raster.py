"""A raster of heights on the samples of a stack."""

import pickle

import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr
from rasterio import Affine

from tomomet import TomometError
from tomomet._errors import FileError
from tomomet._readers.stack import height_raster
from tomomet._readers.stack.height_raster import raster_on_samples

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
PLANE = ("azimuth", "range")
ROW, COLUMN = np.indices((60, 40))
EAST, NORTH = 400_100 + 20 * COLUMN + 3 * ROW, 4_999_900 - 10 * ROW


def stack():
    longitude, latitude = pyproj.Transformer.from_crs("EPSG:32633", "EPSG:4326", always_xy=True).transform(EAST, NORTH)
    return xr.Dataset({"latitude": (PLANE, latitude), "longitude": (PLANE, longitude)})


def write(path, values, **profile):
    with rasterio.open(path, "w", "GTiff", *values.shape[::-1], 1, dtype="float32", **profile) as raster:
        raster.write(values, 1)
    return str(path)


def test_a_tilted_plane_comes_back_whatever_is_read_at_once(tmp_path, monkeypatch):
    monkeypatch.setattr(height_raster, "READ_SIDE", 16)
    row, column = np.indices((40, 30)) + 0.5
    terrain = 0.1 * 30 * column + 0.05 * 30 * row
    terrain[:8] = -9999
    path = write(tmp_path / "dtm.tif", terrain, crs="EPSG:32633", transform=Affine(30, 0, 400_000, 0, -30, 5_000_000))
    ground = pickle.loads(pickle.dumps(raster_on_samples(stack(), path, (7, 3), "Terrain")))
    part, whole = ground[20:50:7, 3:20:3].values, ground.values
    expected = 0.1 * (EAST - 400_000) + 0.05 * (5_000_000 - NORTH)
    np.testing.assert_allclose(whole[20:57, 1:28], expected[20:57, 1:28], atol=1e-3)
    np.testing.assert_allclose(part, whole[20:50:7, 3:20:3], atol=1e-9)
    assert np.isnan(whole[:12]).all()  # no data
    assert np.isnan(whole[EAST > 400_930]).all()  # off the raster


def test_raster_in_radar_geometry(tmp_path):
    ground = raster_on_samples(stack(), write(tmp_path / "dtm.tif", ROW + 100.0 * COLUMN), (3, 3), "Terrain")
    np.testing.assert_allclose(ground[1:-1, 1:-1], (ROW + 100 * COLUMN)[1:-1, 1:-1])


@pytest.mark.parametrize(
    ("profile", "message"),
    [({}, "no CRS"), ({"crs": "EPSG:4326", "transform": Affine(1, 0, 50, 0, -1, 5)}, "misses the scene. The scene")],
)
def test_unfit_raster(tmp_path, profile, message):
    with pytest.raises(TomometError, match=f"Terrain .*dtm.tif.*{message}"):
        raster_on_samples(stack(), write(tmp_path / "dtm.tif", np.ones((4, 4)), **profile), (3, 3), "Terrain")


def test_a_raster_that_loses_its_crs_after_opening_is_refused(tmp_path):
    terrain = np.ones((40, 30))
    path = write(tmp_path / "dtm.tif", terrain, crs="EPSG:32633", transform=Affine(30, 0, 400_000, 0, -30, 5_000_000))
    ground = raster_on_samples(stack(), path, (1, 1), "Terrain")
    write(path, terrain)
    with pytest.raises(FileError, match=r"dtm\.tif: has changed since"):
        ground.load()


def test_terrain_in_feet_with_an_undeclared_fill(tmp_path):
    path = write(tmp_path / "dtm.tif", np.where(COLUMN < 10, -999, 50.0))
    with rasterio.open(path, "r+") as raster:
        raster.units = ["foot"]
    ground = raster_on_samples(stack(), path, (1, 1), "Terrain").values
    np.testing.assert_allclose(ground, np.where(COLUMN < 10, np.nan, 15.24), rtol=1e-6)
