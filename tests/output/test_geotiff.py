"""The maps in these tests hold their own row and column, so each GeoTIFF pixel says where it came from."""

import json
import subprocess
import sys
import textwrap
from xml.etree import ElementTree

import numpy as np
import pytest
import rasterio
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from pyproj import CRS, Proj, Transformer
from scipy import ndimage
from support.findings import warns
from support.report_runs import run_stack

from tomomet import TomometError
from tomomet._findings import Code
from tomomet._geo import resampling
from tomomet._geo.projection import check_grid
from tomomet._output.geotiff import geotiff_paths, remove_geotiff, write_geotiffs

PLANE = ("azimuth", "range")
pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning", "error::RuntimeWarning")


def indexed_maps(shape):
    row, column = np.indices(shape, np.float32)
    flags = np.where((row + 2 * column) % 3 == 0, 64, (row % 2) * 512).astype(np.uint16)
    return xr.Dataset({"mean_height": (PLANE, row), "spread": (PLANE, column), "flags": (PLANE, flags)})


class Swath:
    """A straight grid on a local plane, so that the pixel at any place is known in closed form."""

    def __init__(self, shape=(60, 37), steps=(50, 80), centre=(11.6, -0.4), heading=31, shear=0.0, hills=0.0):
        self.shape = shape
        self.plane = Proj(proj="stere", lon_0=centre[0], lat_0=centre[1], datum="WGS84")
        sine, cosine = np.sin(np.radians(heading)), np.cos(np.radians(heading))
        self.matrix = np.array([[sine, cosine], [cosine, -sine]]) @ [[1, shear], [0, 1]] @ np.diag(steps)
        self.middle = (np.array(shape)[:, None, None] - 1) / 2
        index = np.indices(shape, float)
        index[1] += hills * np.sin(index[0] / 7) * np.sin(index[1] / 3)
        longitude, latitude = self.plane(*np.tensordot(self.matrix, index - self.middle, 1), inverse=True)
        self.maps = indexed_maps(shape).assign(latitude=(PLANE, latitude), longitude=(PLANE, longitude))

    def expected(self, path, margin=0):
        """Return the fractional row and column at the centre of each pixel of a file, and of a `margin` around it."""
        with rasterio.open(path) as raster:
            row, column = np.mgrid[-margin : raster.height + margin, -margin : raster.width + margin] + 0.5
            x, y = apply(raster.transform, row, column)
            longitude, latitude = Transformer.from_crs(raster.crs, 4326, always_xy=True).transform(x, y)
        return np.tensordot(np.linalg.inv(self.matrix), self.plane(longitude, latitude), 1) + self.middle

    def check(self, folder):
        """Assert that each pixel over the swath holds the map pixel there, to 1 % of a pixel, and no other has any."""
        expected = self.expected(folder / "spread.tif", margin=3)
        sources = np.array(
            [np.pad(read(folder, name), 3, constant_values=np.nan) for name in ("mean_height", "spread")]
        )
        depth = (self.middle + 0.5 - np.abs(expected - self.middle)).min(axis=0)
        assert np.isfinite(sources[:, depth > 0.01]).all()
        assert np.isnan(sources[:, depth < -0.01]).all()
        assert np.nanmax(np.abs(sources - expected)) < 0.51


@pytest.mark.parametrize("in_memory", [0, 10**6])
def test_cube_forest_maps_and_their_flags(tmp_path, monkeypatch, in_memory):
    monkeypatch.setattr("tomomet._output.cog.MAX_VALUES_IN_MEMORY", in_memory)
    monkeypatch.setattr("tomomet._output.cog.MAX_BANDS_IN_MEMORY", 2)
    swath = Swath()
    heights = [-2.5, 0, 2.5, 5, 7.5]
    maps = swath.maps.assign_coords(polarization=["HH", "HV"], height=heights).assign_attrs(polarization=["HH", "HV"])
    code = maps["spread"] + 100 * maps["height"] + xr.DataArray([0, 1000], dims="polarization")
    about = {"long_name": "power at each height", "units": "1", "datum": "the ground"}
    maps["tomogram"] = code.transpose("polarization", "height", *PLANE).assign_attrs(about)
    maps["tomogram"].encoding["preferred_chunks"] = {"azimuth": 7, "range": 20}
    monkeypatch.setattr(resampling, "BLOCK_SIDE", 16)
    maps = maps.assign(
        canopy_height=maps["spread"],
        ground_elevation=maps["spread"].assign_attrs(long_name="ground", units="m"),
        forest_flags=maps["flags"],
    )
    written = {path.stem for path in write_geotiffs(maps, tmp_path)}
    assert written == {
        *("mean_height", "spread", "flags", "canopy_height", "forest_flags", "tomogram_HH", "tomogram_HV"),
        *("mean_height_masked", "spread_masked", "canopy_height_masked", "ground_elevation", "ground_elevation_masked"),
    }
    flags = read(tmp_path, "flags")
    for name, usable in (
        ("spread", np.isin(flags, [0, 64])),
        ("canopy_height", flags == 0),
        ("ground_elevation", flags == 0),
    ):
        expected = np.where(usable, read(tmp_path, name), np.nan)
        np.testing.assert_array_equal(read(tmp_path / "masked", f"{name}_masked"), expected)
    swath.check(tmp_path)
    with rasterio.open(tmp_path / "tomogram_HV.tif") as cube:
        assert cube.descriptions == ("-2.5 m", "0 m", "2.5 m", "5 m", "7.5 m")
        assert cube.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        assert (cube.tags()["polarization"], cube.tags()["datum"], cube.tags(2)["height"]) == ("HV", "the ground", "0")
        np.testing.assert_array_equal(cube.read(), [read(tmp_path, "spread") + 1000 + 100 * h for h in heights])
    with rasterio.open(tmp_path / "forest_flags.tif") as flags:
        assert (flags.dtypes, flags.nodata, "polarization" in flags.tags()) == (("uint16",), 65535, False)
        assert "no_ground" in flags.tags()["flag_meanings"]


@pytest.mark.parametrize("in_memory", [0, 10**6])
def test_overviews_of_a_cube_keep_each_profile_whole(tmp_path, monkeypatch, in_memory):
    monkeypatch.setattr("tomomet._output.cog.MAX_VALUES_IN_MEMORY", in_memory)
    maps = Swath((700, 40)).maps.assign_coords(height=[0, 1.0])
    cube = (maps["height"] + 100 * maps["mean_height"] + maps["spread"]).assign_attrs(long_name="power", units="1")
    write_geotiffs(maps[["latitude", "longitude"]].assign(tomogram=cube), tmp_path)
    with rasterio.open(tmp_path / "tomogram.tif", overview_level=1) as coarse:
        low, high = coarse.read()
    np.testing.assert_array_equal(high, low + 1)
    assert np.isin(low[np.isfinite(low)], cube[0]).all()
    assert np.isfinite(low).mean() == pytest.approx(np.isfinite(read(tmp_path, "tomogram")).mean(), rel=0.05)


@pytest.mark.filterwarnings("ignore::tomomet.TomometWarning")
def test_cube_of_a_biomass_stack_peaks_at_the_true_heights(tmp_path, samples):
    stacks = samples / "biomass/stacks"
    sections = {"estimator": {"order": 2}, "tomogram": {}, "output": {"geotiff": "tif"}}
    maps = xr.open_zarr(run_stack(tmp_path, None, input={"path": str(stacks / "xx_corrected")}, **sections)).load()
    with rasterio.open(tmp_path / "tif/tomogram.tif") as cube:
        heights = np.array([float(name.removesuffix(" m")) for name in cube.descriptions])
        for region in json.loads((stacks / "truth.json").read_text())["regions"]:
            part = maps.sel(azimuth=slice(region["lines"][0] + 20, region["lines"][1] - 20), range=slice(7, 35))
            project = Transformer.from_crs(4326, cube.crs, always_xy=True).transform
            places = np.reshape(project(part["longitude"].values, part["latitude"].values), (2, -1)).T
            profile = np.mean(list(cube.sample(places)), axis=0)
            assert heights[profile.argmax()] == pytest.approx(region["mean_height_m"], abs=region["spread_m"] / 3)


def apply(transform, row, column):
    a, b, c, d, e, f = transform[:6]
    return a * column + b * row + c, d * column + e * row + f


def read(folder, name, **options):
    with rasterio.open(folder / f"{name}.tif", **options) as raster:
        return raster.read(1)


def spread_raster(folder):
    with rasterio.open(folder / "spread.tif") as raster:
        return raster


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(resampling, "BLOCK_SIDE", 16)
    monkeypatch.setattr(resampling, "LOOKUP_SIDE", 32)


@pytest.mark.parametrize(
    ("centre", "crs", "epsg"),
    [
        ((11.6, -0.4), None, 32732),
        ((19.8, 64.2), None, 32634),
        ((19.8, 64.2), "EPSG:4326", 4326),
        ((19.8, 64.2), "epsg:3035", 3035),
        ((-122.3, 37.8), "EPSG:2227", 2227),
        ((179.995, -16.8), None, 32760),
        ((-179.995, 66), None, 32601),
        ((179.995, -16.8), "EPSG:4326", 4326),
        ((-179.995, 66), "EPSG:4326", 4326),
        ((179.995, -16.8), "EPSG:3857", 3857),
        ((-179.995, -16.8), "EPSG:3832", 3832),
        ((40, 89.995), None, 3413),
        ((100, -83), None, 3031),
    ],
)
def test_pixels_land_where_they_belong_anywhere_on_earth(tmp_path, centre, crs, epsg):
    swath = Swath(centre=centre)
    write_geotiffs(swath.maps, tmp_path, crs=crs)
    swath.check(tmp_path)
    raster = spread_raster(tmp_path)
    assert raster.crs.to_epsg() == epsg
    assert max(raster.shape) < 250
    if epsg == 3832:
        assert raster.bounds.left == pytest.approx(30 * 111_320, rel=0.01)


@settings(max_examples=12)
@given(
    shape=st.tuples(st.integers(2, 50), st.integers(2, 40)),
    steps=st.tuples(st.sampled_from([7, 47, 120]), st.sampled_from([-47, 47, 280])),
    heading=st.floats(0, 360),
    shear=st.floats(-0.5, 0.5),
)
def test_any_straight_swath_has_no_holes_seams_or_smear(tmp_path_factory, shape, steps, heading, shear):
    swath = Swath(shape, steps, heading=heading, shear=shear)
    folder = tmp_path_factory.mktemp("swath")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(resampling, "BLOCK_SIDE", 16)
        write_geotiffs(swath.maps, folder)
    swath.check(folder)


@pytest.mark.parametrize(("spacing", "expected"), [(None, 50), (12.5, 12.5), (300, 300)])
def test_spacing(tmp_path, spacing, expected):
    swath = Swath()
    write_geotiffs(swath.maps, tmp_path, spacing=spacing)
    swath.check(tmp_path)
    transform = spread_raster(tmp_path).transform
    assert (transform.a, transform.e, transform.c % expected, transform.f % expected) == (expected, -expected, 0, 0)


@pytest.mark.parametrize("hills", [2.5, 6])
@pytest.mark.usefixtures("small_blocks")
def test_foreshortening_and_layover_leave_no_holes(tmp_path, hills):
    swath = Swath((70, 67), (50, 50), hills=hills)
    write_geotiffs(swath.maps, tmp_path, spacing=20)
    row, column = swath.expected(tmp_path / "spread.tif")
    source_row, source_column = read(tmp_path, "mean_height"), read(tmp_path, "spread")
    samples = np.linspace(-0.5, 66.5, 68)
    ground = samples + hills * np.sin(row[..., None] / 7) * np.sin(samples / 3)
    inward = np.minimum(column - ground.min(axis=-1), ground.max(axis=-1) - column)
    assert np.isfinite(source_row[(row > -0.49) & (row < 69.49) & (inward > 0.5)]).all()
    assert np.isnan(source_row[(row < -0.51) | (row > 69.51) | (inward < -1)]).all()
    # Hills stretch a pixel by up to 1 + hills / 3.
    moved = source_column + hills * np.sin(source_row / 7) * np.sin(source_column / 3)
    assert np.nanmax(np.hypot(source_row - row, moved - column)) < 0.5 * (2 + hills / 3 + hills / 7)


@pytest.mark.parametrize("unknown", [np.nan, -9999, 0])
@pytest.mark.usefixtures("small_blocks")
def test_pixels_without_a_position_leave_exactly_their_own_gap(tmp_path, unknown):
    swath = Swath()
    gap = np.zeros(swath.shape, bool)
    gap[:22, :21] = gap[40, 30] = gap[50:53, 5:25] = True
    for name in ("latitude", "longitude"):
        swath.maps[name].values[gap] = unknown
    write_geotiffs(swath.maps, tmp_path, spacing=20)
    expected = swath.expected(tmp_path / "spread.tif")
    clear = (np.abs(expected - np.rint(expected)) < 0.49).all(axis=0)
    covered = ndimage.map_coordinates(~gap, expected, order=0, mode="grid-constant")
    np.testing.assert_array_equal(np.isfinite(read(tmp_path, "spread"))[clear], covered[clear])


def test_one_outlier_among_the_positions_is_skipped(tmp_path):
    swath = Swath()
    swath.maps["latitude"].values[30, 20] = 25
    write_geotiffs(swath.maps, tmp_path)
    row, column = read(tmp_path, "mean_height"), read(tmp_path, "spread")
    assert max(row.shape) < 100
    assert not np.any((row == 30) & (column == 20))


@pytest.mark.parametrize("shape", [(1, 200), (200, 1)])
@pytest.mark.parametrize("spacing", [None, 10, 170])
def test_a_transect_is_an_unbroken_line(tmp_path, shape, spacing):
    swath = Swath(shape, (50, 50))
    write_geotiffs(swath.maps, tmp_path, spacing=spacing)
    sources = np.array([read(tmp_path, "mean_height"), read(tmp_path, "spread")])
    assert ndimage.label(np.isfinite(sources[0]), np.ones((3, 3)))[1] == 1
    assert np.nanmax(np.abs(sources - swath.expected(tmp_path / "spread.tif"))) < 0.51 * max(1, (spacing or 0) / 50)
    assert np.nanmax(sources) - np.nanmin(sources.sum(axis=0)) > 192


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    folder = tmp_path_factory.mktemp("large")
    swath = Swath((1100, 60), (50, 50), heading=45)
    swath.maps.attrs.update(polarization="HV", height_reference="Above the terrain model <é>.")
    swath.maps.attrs.update(dates=["2026-04-24", "2026-05-12"], vertical_datum="EGM2008")
    write_geotiffs(swath.maps, folder)
    return swath, folder


@pytest.mark.parametrize("options", [{}, {"overview_level": 0}, {"overview_level": 1}])
def test_flags_belong_to_the_values_beside_them_at_every_zoom(large, options):
    swath, folder = large
    row, column, flags = (read(folder, name, **options) for name in ("mean_height", "spread", "flags"))
    inside = np.isfinite(row)
    assert inside.sum() > 1000
    np.testing.assert_array_equal(
        flags[inside], swath.maps["flags"].values[row[inside].astype(int), column[inside].astype(int)]
    )
    assert (flags[~inside] == 65535).all()


def test_metadata(large):
    swath, folder = large
    swath.check(folder)
    paths = geotiff_paths(swath.maps, folder)
    assert sorted(folder.rglob("*.*")) == sorted([*paths, *(path.with_suffix(".qml") for path in paths)])
    with rasterio.open(folder / "mean_height.tif") as height, rasterio.open(folder / "flags.tif") as flags:
        assert (height.units, height.descriptions, height.dtypes) == (("m",), ("mean_height",), ("float32",))
        assert np.isnan(height.nodata)
        assert height.tags()["polarization"] == "HV"
        assert height.tags()["height_reference"] == "Above the terrain model <é>."
        assert (height.tags()["dates"], height.tags()["vertical_datum"]) == ("2026-04-24/2026-05-12", "EGM2008")
        assert (flags.nodata, flags.dtypes) == (65535, ("uint16",))
        meanings = dict(zip(*(flags.tags()[key].split() for key in ("flag_masks", "flag_meanings")), strict=True))
        assert meanings["64"] == "negative_variance"


def test_the_layout_is_cloud_optimised_for_a_reader_without_gdal(large):
    directories, tiles = [], []
    with Image.open(large[1] / "spread.tif") as image:
        for level in range(image.n_frames):
            image.seek(level)
            directories.append(image.tag_v2.offset)
            tiles.append(image.tag_v2[324])
    stored = [offset for level in reversed(tiles) for offset in level if offset]
    assert len(directories) == 3
    assert directories == sorted(directories)
    assert max(directories) < stored[0]
    assert stored == sorted(stored)
    assert 0 in tiles[0]  # the empty corners take no room


def test_a_reader_without_gdal_finds_the_same_place(tmp_path):
    maps = Swath().maps
    write_geotiffs(maps, tmp_path, spacing=20)
    with Image.open(tmp_path / "spread.tif") as image:
        values, (width, height, _), (*_, left, top, _) = np.array(image), image.tag_v2[33550], image.tag_v2[33922]
        keys = {key: value for key, _, _, value in np.reshape(image.tag_v2[34735], (-1, 4))}
    assert keys[1025] == 1  # the tie point is a pixel's corner
    x, y = Proj(int(keys[3072]))(maps["longitude"].values, maps["latitude"].values)
    np.testing.assert_array_equal(
        values[((top - y) // height).astype(int), ((x - left) // width).astype(int)], maps["spread"]
    )


def gridded_maps():
    transform = [30.0, 4.0, 500_013.0, 3.0, -45.0, 7_100_007.0]
    return indexed_maps((40, 25)).assign_attrs(crs=CRS(32634).to_wkt(), transform=transform)


@pytest.mark.parametrize("crs", [None, "EPSG:32634"])
@pytest.mark.usefixtures("small_blocks")
def test_input_on_a_map_grid_keeps_it(tmp_path, crs):
    maps = gridded_maps()
    write_geotiffs(maps, tmp_path, crs=crs)
    assert list(spread_raster(tmp_path).transform[:6]) == maps.attrs["transform"]
    assert spread_raster(tmp_path).crs.to_epsg() == 32634
    for name in maps:
        np.testing.assert_array_equal(read(tmp_path, name), maps[name])


@pytest.mark.parametrize(("crs", "spacing", "epsg"), [("EPSG:4326", 0.0001, 4326), (None, 10, 32634)])
def test_input_on_a_map_grid_is_regridded_when_asked(tmp_path, crs, spacing, epsg):
    maps = gridded_maps()
    write_geotiffs(maps, tmp_path, crs=crs, spacing=spacing)
    row, column = np.indices((40, 25)).reshape(2, -1) + 0.5
    places = Transformer.from_crs(32634, epsg, always_xy=True).transform(*apply(maps.attrs["transform"], row, column))
    with rasterio.open(tmp_path / "spread.tif") as raster:
        assert (raster.crs.to_epsg(), raster.res[0]) == (epsg, spacing)
        np.testing.assert_array_equal(np.ravel(list(raster.sample(np.transpose(places)))), column - 0.5)


@pytest.mark.parametrize(
    "maps",
    [
        indexed_maps((30, 20)),
        indexed_maps((1, 20)),
        Swath((1, 1)).maps,
        Swath().maps.assign(latitude=lambda maps: maps["latitude"] * np.nan),
    ],
)
def test_without_geolocation_it_writes_radar_geometry_and_says_so(tmp_path, maps):
    with warns(Code.RADAR_GEOMETRY):
        write_geotiffs(maps, tmp_path)
    with rasterio.open(tmp_path / "spread.tif") as raster:
        assert raster.crs is None
        assert "radar" in raster.tags()["geometry"]
        np.testing.assert_array_equal(raster.read(1), maps["spread"])


def test_each_polarisation_has_its_own_files(tmp_path):
    maps = Swath().maps[["spread", "latitude", "longitude"]]
    maps["spread"] = xr.DataArray([1, 2], coords={"polarization": ["HH", "HV"]}) * maps["spread"]
    assert [path.name for path in write_geotiffs(maps, tmp_path)] == ["spread_HH.tif", "spread_HV.tif"]
    np.testing.assert_array_equal(2 * read(tmp_path, "spread_HH"), read(tmp_path, "spread_HV"))
    with rasterio.open(tmp_path / "spread_HV.tif") as raster:
        assert raster.tags()["polarization"] == "HV"


def test_only_missing_files_are_written_and_on_the_same_grid(tmp_path):
    swath = Swath()
    folder = tmp_path / "forêt [1]"
    write_geotiffs(swath.maps, folder)
    assert write_geotiffs(swath.maps, folder, only_missing=True) == []
    (folder / "mean_height.tif").unlink()
    (folder / ".tomomet-partial-killed").mkdir()
    assert write_geotiffs(swath.maps, folder, only_missing=True) == [folder / "mean_height.tif"]
    swath.check(folder)
    assert [path.name for path in folder.iterdir() if path.is_dir()] == ["masked"]


def test_styles_follow_the_usable_pixels_and_name_the_flags(tmp_path):
    maps = Swath().maps
    maps = maps.assign(spread=maps["spread"].where(maps["flags"] != 512, 1e4), power=10 ** (maps["spread"] / 10))
    maps["flags"][0, 0] = 64 + 128
    write_geotiffs(maps, tmp_path)

    def entries(name, tag):
        elements = ElementTree.parse(tmp_path / f"{name}.qml").iter(tag)
        return [(float(entry.get("value")), entry.get("label")) for entry in elements]

    assert entries("spread", "item")[::5] == [(0, "0.0 m"), (18, "18.0 m"), (36, "36.0 m")]
    assert entries("power", "item")[5] == (pytest.approx(10**1.8), "18.0 dB")
    names = {0: "good", 64: "negative variance", 192: "negative variance + poor fit", 512: "too wide"}
    assert dict(entries("flags", "paletteEntry")) == names


def test_naming_the_files_loads_no_slow_library():
    script = "import sys, tomomet._output.geotiff; print({'rasterio', 'matplotlib', 'scipy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


def test_a_style_of_the_users_own_is_kept(tmp_path):
    (tmp_path / "spread.qml").write_text("<qgis>mine</qgis>")
    for path in write_geotiffs(Swath().maps, tmp_path):
        remove_geotiff(path)
    assert [path.read_text() for path in tmp_path.rglob("*.*")] == ["<qgis>mine</qgis>"]


def test_a_new_file_does_not_inherit_the_statistics_of_the_old_one(tmp_path):
    maps = Swath().maps
    for scale in (1, 2):
        write_geotiffs(maps.assign(spread=scale * maps["spread"]), tmp_path)
        with rasterio.open(tmp_path / "spread.tif") as raster:
            assert raster.stats()[0].max == scale * 36


@pytest.mark.parametrize(
    ("crs", "spacing", "message"),
    [
        ("UTM", None, "output.crs"),
        ("EPSG:99999", None, "output.crs"),
        ("EPSG:4978", None, "output.crs"),
        ("EPSG:5773", None, "output.crs"),
        ("EPSG:4326", 30, "write 0.00027"),
        ("EPSG:32620", 0.0003, "0.0003 metre"),
        (None, float("inf"), "positive"),
        (None, float("nan"), "positive"),
    ],
)
def test_bad_settings_are_refused_before_a_run(crs, spacing, message):
    with pytest.raises(TomometError, match=message):
        check_grid(crs, spacing)


@pytest.mark.parametrize(
    ("centre", "settings", "message"),
    [
        ((11, 1), {"spacing": 0.0003}, "Leave it out for 50"),
        ((11, 1), {"spacing": 1e-300}, "Leave it out for 50"),
        ((11, 1), {"spacing": 1e6}, "so coarse"),
        ((11, 89.999), {"crs": "EPSG:4326"}, "does not fit"),
        ((11, 1), {"crs": "+proj=ortho +lon_0=-170 +datum=WGS84"}, "does not fit"),
    ],
)
def test_a_grid_that_does_not_suit_the_scene_is_refused(tmp_path, centre, settings, message):
    with pytest.raises(TomometError, match=message):
        write_geotiffs(Swath(centre=centre).maps, tmp_path, **settings)
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(sys.platform == "win32", reason="limits the size of files")
def test_a_full_disk_leaves_no_file_that_looks_whole(tmp_path):
    script = """
        import resource, sys, numpy as np, xarray as xr
        from tomomet import TomometError
        from tomomet._output.geotiff import write_geotiffs
        from tomomet._output import cog
        values = np.random.default_rng(0).random((512, 512), np.float32)
        maps = xr.Dataset({"spread": (("azimuth", "range"), values)})
        on_disk, in_memory = (0, 100, 600, 1000, 1050, 1150, 5000), (101, 601)
        for kilobytes in (*on_disk, *in_memory):
            cog.MAX_VALUES_IN_MEMORY = 10**6 if kilobytes in in_memory else 0
            resource.setrlimit(resource.RLIMIT_FSIZE, (1000 * kilobytes, resource.getrlimit(resource.RLIMIT_FSIZE)[1]))
            try:
                write_geotiffs(maps, f"{sys.argv[1]}/{kilobytes}")
            except TomometError as error:
                assert "the disk has room" in str(error)
    """
    subprocess.run([sys.executable, "-c", textwrap.dedent(script), tmp_path], check=True, capture_output=True)
    assert sorted(tmp_path.glob("*/*")) == [tmp_path / "5000" / name for name in ("spread.qml", "spread.tif")]
