"""The search for an area, against a test of every pixel."""

import json
import pickle
import zipfile
from functools import partial

import numpy as np
import pyogrio
import pyproj
import pytest
import shapely
import xarray as xr
from hypothesis import assume, given
from hypothesis import strategies as st

from tomomet import TomometError
from tomomet._errors import EmptyAreaError
from tomomet._lazy import lazy_variable
from tomomet._readers.stack import area
from tomomet._readers.stack.area import crop_to_area, crop_to_pixels
from tomomet._readers.stack.layout import arrange
from tomomet._readers.stack.outline import parse_area

PLANE = ("azimuth", "range")
SHAPE = (400, 150)


def swath(origin=(11.0, -0.5), shape=SHAPE):
    """Longitudes that are not wrapped, and latitudes, of a slanting swath with hills that fold it in range."""
    row, column = np.indices(shape)
    across = column + 7 * np.sin(row / 17) * np.sin(column / 6)
    return origin[0] + 4e-4 * across - 1e-4 * row, origin[1] + 3e-4 * row + 1e-4 * across


def stack_at(longitude, latitude):
    slc = np.broadcast_to(np.complex64(1), (3, *latitude.shape))
    variables = {"slc": (("track", *PLANE), slc), "kz": ("track", [0, 0.1, 0.2])}
    wrapped = (longitude + 180) % 360 - 180
    return arrange(xr.Dataset({**variables, "latitude": (PLANE, latitude), "longitude": (PLANE, wrapped)}), "stack")


def on_whole_stack(part, shape=SHAPE):
    mask = np.zeros(shape, bool)
    mask[np.ix_(part["azimuth"], part["range"])] = part["mask"]
    return mask


def write_shapes(path, shapes, crs="EPSG:4326", **options):
    pyogrio.raw.write(str(path), shapely.to_wkb(shapes), [], [], crs=crs, geometry_type=shapes[0].geom_type, **options)
    return str(path)


@given(
    origin=st.sampled_from([(11.0, -0.5), (179.99, 60.0), (-70.0, -80.0)]),
    corner=st.tuples(st.floats(-0.05, 0.05), st.floats(-0.01, 0.12)),
    size=st.tuples(st.floats(0.003, 0.05), st.floats(0.003, 0.05)),
    window=st.tuples(st.integers(1, 8), st.integers(1, 5)),
    stride=st.tuples(st.integers(1, 8), st.integers(1, 5)),
)
def test_crop_is_the_smallest_one_on_whole_strides(origin, corner, size, window, stride):
    longitude, latitude = swath(origin)
    (west, south), (east, north) = np.add(origin, corner) + 1e-8, np.add(origin, corner) + size + 1e-8
    starts = [np.arange(0, n - w + 1, s) for n, w, s in zip(SHAPE, window, stride, strict=True)]
    sides = [[start + (w - 1) // 2, start + w // 2] for start, w in zip(starts, window, strict=True)]
    x, y = (np.mean([a[np.ix_(r, c)] for r in sides[0] for c in sides[1]], axis=0) for a in (longitude, latitude))
    expected = (x > west) & (x < east) & (y > south) & (y < north)
    assume(expected.any())
    box = [(west + 180) % 360 - 180, south, (east + 180) % 360 - 180, north]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(area, "MAX_STRIP_SAMPLES", 2000)
        part = pickle.loads(pickle.dumps(crop_to_pixels(stack_at(longitude, latitude), box, window, stride)))
    smallest = [slice(index.min(), index.max() + 1) for index in expected.nonzero()]
    for axis, start, pixels, w in zip(PLANE, starts, smallest, window, strict=True):
        assert part[axis].values[[0, -1]].tolist() == [start[pixels][0], start[pixels][-1] + w - 1]
    inside = part["inside"].sel({axis: s[0][pixels] for axis, s, pixels in zip(PLANE, sides, smallest, strict=True)})
    np.testing.assert_array_equal(inside, expected[tuple(smallest)])


def test_little_of_the_geolocation_is_read():
    touched = set()

    def read(slope, rows, columns):
        row, column = np.ix_(np.arange(200_000)[rows], np.arange(1300)[columns])
        touched.update(np.unique(row // 512).tolist())
        return 1 + slope * 6e-5 * row + 2e-4 * column

    slc = np.broadcast_to(np.complex64(1), (3, 200_000, 1300))
    where = {
        n: lazy_variable(PLANE, slc.shape[1:], float, partial(read, s))
        for n, s in (("longitude", -0.2), ("latitude", 1))
    }
    stack = arrange(xr.Dataset({"slc": (("track", *PLANE), slc), "kz": ("track", [0, 1, 2]), **where}), "stack")
    part = crop_to_area(stack, [-0.1, 7.1, -0.05, 7.15])
    assert 0 < part.sizes["azimuth"] < 2000
    assert len(touched) < 0.1 * 200_000 / 512


TRIANGLE = shapely.Polygon(
    [(10.99, -0.47), (11.04, -0.45), (11.0, -0.40)], [shapely.box(11.0, -0.45, 11.01, -0.44).exterior]
)
TRIANGLE = shapely.transform(TRIANGLE, lambda points: points + 1e-6)  # so that no sample lies on an edge


@pytest.mark.parametrize(
    ("name", "crs"),
    [("a.geojson", "EPSG:4326"), ("a.gpkg", "EPSG:32732"), ("ä b.shp", "EPSG:3857"), ("a.gpkg", "EPSG:4258")],
)
def test_polygons_in_any_file_and_crs(tmp_path, name, crs):
    longitude, latitude = swath()
    project = pyproj.Transformer.from_crs("EPSG:4326", crs, always_xy=True).transform
    plots = shapely.transform([TRIANGLE, shapely.box(11.03, -0.49, 11.04, -0.48)], project, interleaved=False)
    expected = shapely.contains_xy(shapely.union_all(plots), *project(longitude, latitude))
    part = crop_to_area(stack_at(longitude, latitude), write_shapes(tmp_path / name, plots, crs))
    assert (on_whole_stack(part) != expected).sum() <= 0.001 * expected.sum()


@pytest.mark.parametrize("form", ["utf-8-sig", "utf-16", "zip", "no prj", "with points"])
def test_files_as_people_save_them(tmp_path, form):
    if form.startswith("utf"):
        (path := tmp_path / "a.geojson").write_text(json.dumps(TRIANGLE.__geo_interface__), encoding=form)
    elif form == "with points":
        write_shapes(path := tmp_path / "a.gpkg", [shapely.Point(0, 0)], layer="camp")
        write_shapes(path, [TRIANGLE], layer="forest")
    else:
        write_shapes(path := tmp_path / "a.shp", [TRIANGLE])
        if form == "no prj":
            (tmp_path / "a.prj").unlink()
        else:
            with zipfile.ZipFile(path := tmp_path / "plots.zip", "w") as archive:
                for file in tmp_path.glob("a.*"):
                    archive.write(file, file.name)
    expected = shapely.intersects_xy(TRIANGLE, *swath())
    np.testing.assert_array_equal(on_whole_stack(crop_to_area(stack_at(*swath()), str(path))), expected)


@pytest.mark.parametrize(
    "shapes",
    [
        [shapely.Polygon([(179.98001, 0.02001), (-179.98001, 0.02001), (-179.98001, 0.05001), (179.98001, 0.05001)])],
        [shapely.box(179.98001, 0.02001, 180, 0.05001), shapely.box(-180, 0.02001, -179.98001, 0.05001)],
        [shapely.box(179.98001, 0.02001, 180.01999, 0.05001)],
    ],
    ids=["one ring", "cut in two", "past 180"],
)
def test_polygon_across_the_date_line(tmp_path, shapes):
    longitude, latitude = swath((179.99, 0.0))
    part = crop_to_area(stack_at(longitude, latitude), write_shapes(tmp_path / "a.gpkg", shapes))
    expected = (np.abs(longitude - 180) < 0.01999) & (latitude > 0.02001) & (latitude < 0.05001)
    np.testing.assert_array_equal(on_whole_stack(part), expected)


def test_polygon_around_the_pole(tmp_path):
    path = write_shapes(tmp_path / "a.gpkg", [shapely.box(-2e6, -2e6, 2e6, 2e6)], "EPSG:3031")
    assert on_whole_stack(crop_to_area(stack_at(*swath((-70.0, -80.0))), path)).all()


def test_unknown_positions_and_the_stack_s_own_mask():
    longitude, latitude = swath()
    expected = (np.abs(longitude - 11.00001) < 0.01) & (np.abs(latitude + 0.45001) < 0.04)
    longitude[:60] = latitude[:60] = 0
    latitude[:, -30:] = np.nan
    expected[:60] = expected[:, -30:] = expected[::2] = False
    stack = stack_at(longitude, latitude).assign(mask=(PLANE, np.indices(SHAPE)[0] % 2 == 1))
    part = crop_to_area(stack, [10.99001, -0.49001, 11.01001, -0.41001])
    np.testing.assert_array_equal(on_whole_stack(part), expected)


def test_stack_on_a_map_grid_stays_in_place():
    stack = stack_at(*swath()).drop_vars(["latitude", "longitude"])
    stack.attrs |= {"crs": "EPSG:4326", "transform": [0.001, 0, 11, 0, -0.001, 2]}
    part = crop_to_area(stack, [11.01, 1.9, 11.03, 1.95])
    assert part["mask"].shape == (50, 20)
    np.testing.assert_allclose(part.attrs["transform"], [0.001, 0, 11.01, 0, -0.001, 1.95])


@pytest.mark.parametrize(
    ("area", "message"),
    [
        ([20, 5, 21, 6], r"misses the scene. The scene spans longitudes 10.96\d+ to 11.05\d+ and latitudes -0.5000 to"),
        ([-0.47, 11, -0.45, 11.02], r"look swapped: try \[11, -0.47, 11.02, -0.45\]"),
        ([11.02, -0.47, 11, -0.45], r"out of order: try \[11, -0.47, 11.02, -0.45\]"),
        ([11, 11.02, -0.47, -0.45], r"out of order: try \[11, -0.47, 11.02, -0.45\]"),
        ([720_000, 9_940_000, 730_000, 9_950_000], "is not .* in degrees. The scene spans"),
        ([11.00001, -0.45002, 11.00002, -0.45001], "holds the centre of no pixel"),
        ([10.961, -0.5, 10.97, -0.49], "misses the scene"),  # within its bounds, beside the swath
    ],
)
def test_box_that_misses(area, message):
    with pytest.raises(EmptyAreaError, match=message):
        crop_to_area(stack_at(*swath()), area)


def test_unfit_files(tmp_path):
    write_shapes(tmp_path / "swapped.geojson", [shapely.transform(TRIANGLE, lambda points: points[:, ::-1])])
    write_shapes(tmp_path / "points.geojson", [shapely.Point(11, -0.45)])
    write_shapes(tmp_path / "metres.shp", [shapely.box(7e5, 9e6, 8e5, 1e7)], "EPSG:32732")
    (tmp_path / "metres.prj").unlink()
    for layer in ("north", "south"):
        write_shapes(tmp_path / "two.gpkg", [TRIANGLE], layer=layer)
    (tmp_path / "cut.geojson").write_text('{"type": "Polygon", "coordinates": [[[1')
    for name, message in {
        "swapped.geojson": "look swapped in the file",
        "points.geojson": "has no polygon",
        "metres.shp": "no CRS.*prj",
        "two.gpkg": r"several layers \(north, south\)",
        "cut.geojson": "cannot be read as a vector file",
        "absent.gpkg": "does not exist",
    }.items():
        with pytest.raises(TomometError, match=f"{name}.*{message}"):
            crop_to_area(stack_at(*swath()), str(tmp_path / name))


def test_stack_without_positions():
    with pytest.raises(TomometError, match="has no latitude and longitude"):
        crop_to_area(stack_at(*swath()).drop_vars(["latitude", "longitude"]), [0, 0, 1, 1])


def test_area_on_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert parse_area("-60.5,4,-60,5") == parse_area("[-60.5, 4, -60, 5]") == (-60.5, 4, -60, 5)
    assert parse_area("plots 2.gpkg") == str(tmp_path / "plots 2.gpkg")
    with pytest.raises(TomometError, match="four numbers"):
        parse_area("11,5 2 12 3")
