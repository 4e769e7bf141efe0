"""Bilinear interpolation, against SciPy's."""

import numpy as np
import pytest
import xarray as xr
from scipy.interpolate import RegularGridInterpolator

from tomomet._geo.interpolation import Nodes, bilinear_weights, interpolate_lazily, interpolate_table

TABLE = np.random.default_rng(0).normal(size=(5, 4))
NODE_ROWS = 3.5 + 7.25 * np.arange(5)
NODE_COLUMNS = 2 + 5.0 * np.arange(4)
ROWS = np.arange(40)
COLUMNS = np.arange(23)


def scipy_table(rows, columns, nodes=(NODE_ROWS, NODE_COLUMNS)):
    interpolator = RegularGridInterpolator(nodes, TABLE, bounds_error=False, fill_value=None)
    return interpolator(tuple(np.meshgrid(rows, columns, indexing="ij")))


def test_a_table_is_continued_linearly():
    values = interpolate_table(TABLE, NODE_ROWS, NODE_COLUMNS, slice(0, 40), COLUMNS, beyond="linear")
    np.testing.assert_allclose(values, scipy_table(ROWS, COLUMNS), atol=1e-12)


def test_a_table_is_held_constant():
    values = interpolate_table(TABLE, NODE_ROWS, NODE_COLUMNS, ROWS, slice(0, 23), beyond="constant")
    np.testing.assert_allclose(values, scipy_table(ROWS.clip(3.5, 32.5), COLUMNS.clip(2, 17)), atol=1e-12)


@pytest.mark.parametrize("beyond", ["constant", "linear"])
@pytest.mark.parametrize("rows", [[17], [0, 39], [5, 6, 7, 30], [30, 3, 12, 31]])
def test_no_bit_depends_on_what_else_is_asked_for(beyond, rows):
    table = TABLE.astype(np.float32)
    whole = interpolate_table(table, NODE_ROWS, NODE_COLUMNS, ROWS, COLUMNS, beyond=beyond)
    part = interpolate_table(table, NODE_ROWS, NODE_COLUMNS, np.array(rows), slice(9, 23, 6), beyond=beyond)
    assert part.dtype == np.float32
    np.testing.assert_array_equal(part, whole[rows, 9::6])


@pytest.mark.parametrize("beyond", ["constant", "linear"])
def test_one_node_holds_for_its_whole_axis(beyond):
    values = interpolate_table(TABLE[:1], NODE_ROWS[:1], NODE_COLUMNS, ROWS, COLUMNS[2:18], beyond=beyond)
    expected = np.interp(COLUMNS[2:18], NODE_COLUMNS, TABLE[0])
    np.testing.assert_allclose(values, np.tile(expected, (40, 1)), atol=1e-12)


def test_a_lazy_image_from_uneven_nodes():
    uneven = (1.0, 4.0, 15.0, 19.0)
    grid = Nodes(3.5, 7.25, 5), Nodes(1, 6, 4, uneven)
    image = interpolate_lazily(xr.Variable(("row", "column"), TABLE), grid, (40, 23))
    np.testing.assert_allclose(image.values, scipy_table(ROWS, COLUMNS, (NODE_ROWS, uneven)), atol=1e-12)


def test_longitudes_cross_the_date_line():
    table = xr.Variable(("row", "column"), np.array([[179.0, -177.0]]))
    image = interpolate_lazily(table, (Nodes(0, 1, 1), Nodes(0, 2, 2)), (1, 3), longitude=True)
    np.testing.assert_allclose(image.values, [[179, -179, -177]])


def test_weights_of_scattered_points():
    points = np.vstack([np.random.default_rng(1).uniform(-1, 5, (50, 2)), [[0, 0], [4, 3], [2, 3]]])
    values = sum(weight * TABLE[*corner.T] for corner, weight in bilinear_weights(points, TABLE.shape))
    expected = RegularGridInterpolator((range(5), range(4)), TABLE, bounds_error=False, fill_value=None)(points)
    np.testing.assert_allclose(values, expected, atol=1e-12)


def test_weights_on_a_single_row():
    corners = bilinear_weights(np.array([[0, 1.25]]), (1, 4))
    value = sum(weight * TABLE[:1][*corner.T] for corner, weight in corners)
    assert value == pytest.approx(0.75 * TABLE[0, 1] + 0.25 * TABLE[0, 2])
