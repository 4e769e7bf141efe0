"""The spacing of pixels, against geodesic distances."""

import numpy as np
import pytest
import xarray as xr
from pyproj import Geod, Proj

from tomomet._geo.footprint import find_footprint
from tomomet._geo.positions import read_positions
from tomomet._geo.projection import choose_grid
from tomomet._geo.spacing import measure_spacing, median_steps, pixel_sides, square_cell_size
from tomomet._maps import PIXELS

SPHERE_ERROR = 0.006
"""Distances on the sphere differ from those on the ellipsoid by up to this share."""
CENTRES = [(11.6, -0.4), (180, 66), (-70, -55), (30, 88)]


def plane_centres(shape=(40, 30)):
    """Return x + jy of a slanting grid whose rows are 50 m apart, and whose columns 80 m."""
    row, column = np.indices(shape)
    return (50 * (row - shape[0] / 2) + 80j * (column - shape[1] / 2)) * np.exp(0.3j)


def swath(centre):
    points = plane_centres()
    longitude, latitude = Proj(proj="stere", lon_0=centre[0], lat_0=centre[1])(points.real, points.imag, inverse=True)
    return xr.Dataset({"longitude": (PIXELS, longitude), "latitude": (PIXELS, latitude)})


def map_grid(crs, transform):
    return xr.Dataset({"height": (PIXELS, np.zeros((40, 30)))}, attrs={"crs": crs, "transform": transform})


def geodesic_steps(scene):
    position = read_positions(scene, slice(20, 22), slice(15, 17))
    geod = Geod(ellps="WGS84")
    return [geod.inv(*position[:, 0, 0], *neighbour)[2] for neighbour in (position[:, 1, 0], position[:, 0, 1])]


@pytest.mark.parametrize(
    "scene",
    [
        *map(swath, CENTRES),
        map_grid("EPSG:32633", (30, 0, 400_000, 0, -20, 5_000_000)),
        map_grid("EPSG:4326", (0.001, 0, 25, 0, -0.002, 60)),
    ],
)
def test_the_spacing_of_a_stack_and_of_its_footprint(scene):
    expected = pytest.approx(geodesic_steps(scene), rel=SPHERE_ERROR)
    assert [measure_spacing(scene, axis) for axis in PIXELS] == expected
    assert list(find_footprint(scene).steps) == expected


@pytest.mark.parametrize("centre", CENTRES[:3])
def test_the_steps_of_a_geotiff_grid(centre):
    scene = swath(centre)
    grid = choose_grid(scene, None, None)
    assert list(grid.steps) == pytest.approx(sorted(geodesic_steps(scene)), rel=0.001)
    assert grid.spacing == 50


def test_gaps_repeats_and_outliers_do_not_move_the_median():
    centres = plane_centres().repeat(3, axis=0)
    centres[5:20] = np.nan
    centres[30, 4] = 1e7
    assert median_steps(centres) == pytest.approx([50, 80])


def test_a_transect_has_one_step_and_square_pixels():
    centres = plane_centres((1, 30))
    assert median_steps(centres) == [None, pytest.approx(80)]
    sides = pixel_sides(np.stack([centres.real, centres.imag], axis=-1))
    np.testing.assert_allclose(sides @ sides.T, 80**2 * np.eye(2), atol=1e-6)


def test_oblong_pixels_get_at_most_four_cells():
    assert square_cell_size((80, 50)) == 50
    assert square_cell_size((1, 100)) == 5
