"""A reference raster on the pixels of the maps: placing, averaging, units, codes, bands and tiles."""

import re
import shutil

import numpy as np
import pyproj
import pytest
import rasterio
import rasterio.shutil
import xarray as xr
from rasterio import Affine
from support.findings import codes

from tomomet import TomometError
from tomomet._analysis.references import raster
from tomomet._analysis.references.columns import Reference
from tomomet._analysis.references.comparison import check_reference, pair_up
from tomomet._analysis.references.matching import match_reference, open_reference
from tomomet._findings import Code

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
PLANE = ("azimuth", "range")
UTM = "EPSG:32633"
GRID = Affine(30, 0, 400_000, 0, -20, 5_000_000)


def compare(maps, path):
    return pair_up(maps, match_reference(maps, Reference(str(path))))


def make_maps(heights, window=(1, 1), stride=(1, 1), **attrs):
    settings = {"multilook": {"window": window, "stride": stride}}
    return xr.Dataset({"mean_height": (PLANE, heights)}, attrs={"settings": settings, **attrs})


def gridded(heights):
    return make_maps(heights, crs=UTM, transform=GRID[:6])


def geolocated(shape, crs=UTM, origin=(400_000, 5_000_000)):
    """Return maps of a slanting swath whose height is a plane in `crs`."""
    x, y = Affine.translation(*origin) @ Affine.rotation(20) @ Affine.scale(60, 40) @ tuple(np.indices(shape)[::-1])
    longitude, latitude = pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True).transform(x, y)
    maps = make_maps(plane(x - origin[0], y - origin[1]))
    return maps.assign(latitude=(PLANE, latitude), longitude=(PLANE, longitude))


def plane(east, north):
    return 0.02 * east - 0.01 * north


def write(path, values, scale=1.0, **profile):
    with rasterio.open(path, "w", "GTiff", *values.shape[::-1], 1, dtype=values.dtype, **profile) as raster:
        raster.write(values, 1)
        raster.scales = [scale]
    return path


def write_plane(path, crs, transform, shape, utm=UTM, origin=(400_000, 5_000_000)):
    x, y = pyproj.Transformer.from_crs(crs, utm, always_xy=True).transform(
        *transform @ tuple(np.indices(shape)[::-1] + 0.5)
    )
    return write(path, plane(x - origin[0], y - origin[1]).astype("float32"), crs=crs, transform=transform)


@pytest.mark.parametrize(("rows", "columns", "tolerance"), [(1, 1, 1e-5), (4, 6, 1e-5), (2, 15, 1e-5), (40, 60, 0.1)])
def test_finer_raster_is_averaged_over_map_pixels(tmp_path, rows, columns, tolerance):
    fine = np.random.default_rng(0).uniform(0, 30, (9 * rows, 13 * columns)).astype("float32")
    means = fine.reshape(9, rows, 13, columns).mean(axis=(1, 3), dtype=float)
    path = write(tmp_path / "lidar.tif", fine, crs=UTM, transform=GRID @ Affine.scale(1 / columns, 1 / rows))
    result = compare(gridded(means), path)
    assert result.value.size == means.size
    np.testing.assert_allclose(result.reference, result.value, atol=tolerance)


def test_statistics(tmp_path):
    lidar = np.array([[1, 2], [3, 6]], "float32")
    result = compare(make_maps(np.array([[1.0, 0], [2, 1]])), write(tmp_path / "lidar.tif", lidar))
    assert result.statistics()[1:4] == pytest.approx((-2, np.sqrt(30 / 4), 1 / np.sqrt(28)))


def test_flat_reference_has_no_correlation(tmp_path):
    assert np.isnan(
        compare(make_maps(np.eye(2)), write(tmp_path / "flat.tif", np.ones((2, 2)))).statistics().correlation
    )


def test_coarser_raster_gets_the_maps_averaged(tmp_path):
    heights = np.random.default_rng(0).uniform(0, 30, (150, 12))
    means = heights.reshape(50, 3, 3, 4).mean(axis=(1, 3))
    result = compare(gridded(heights), write(tmp_path / "c.tif", means, crs=UTM, transform=GRID @ Affine.scale(4, 3)))
    assert result.value.size == means.size
    assert result.statistics().rmse < 1e-5


@pytest.mark.parametrize(("missing", "declared"), [(-1, -1), (np.nan, None), (-9999, None), (-3.4e38, -3.4e38)])
def test_no_data_is_left_out(tmp_path, missing, declared):
    fine = np.full((8, 8), 10, "float32")
    fine[:4, :4] = fine[4:, :3] = fine[0, 4:] = missing  # all, three quarters and a quarter of a map pixel
    path = write(tmp_path / "lidar.tif", fine, crs=UTM, transform=GRID @ Affine.scale(0.25), nodata=declared)
    result = compare(gridded(np.array([[1.0, 2], [3, 4]])), path)
    assert (list(result.value), list(result.reference)) == ([2, 4], [10, 10])


def test_scaled_integers(tmp_path):
    path = write(tmp_path / "cm.tif", np.array([[1250, 65535]], "uint16"), scale=0.01, nodata=65535)
    assert compare(make_maps(np.ones((1, 2))), path).reference == pytest.approx([12.5])


@pytest.mark.parametrize("shape", [(30, 20), (1, 20), (30, 1)])
@pytest.mark.parametrize(
    ("crs", "transform"),
    [(UTM, Affine(5, 0, 399_400, 0, -5, 5_001_800)), ("EPSG:4326", Affine(8e-5, 0, 13.715, 0, -6e-5, 45.164))],
)
def test_any_crs_by_latitude_and_longitude(tmp_path, shape, crs, transform):
    result = compare(geolocated(shape), write_plane(tmp_path / "lidar.tif", crs, transform, (400, 400)))
    assert result.value.size == np.prod(shape)
    assert result.statistics().rmse < 0.03  # A shift by half a map pixel would give 0.5 m.


def test_across_the_date_line(tmp_path):
    place = "EPSG:32660", (833_400, 100_000)
    maps = geolocated((30, 20), *place)
    assert np.ptp(maps["longitude"].values) > 359
    transform = Affine(1e-4, 0, 179.98, 0, -1e-4, 0.93)
    result = compare(maps, write_plane(tmp_path / "lidar.tif", "EPSG:4326", transform, (400, 400), *place))
    assert result.value.size == 600
    assert result.statistics().rmse < 0.05


def test_small_survey_is_found_in_a_large_scene(tmp_path, monkeypatch):
    monkeypatch.setattr(raster, "MAX_TILES", 4)
    maps = geolocated((1500, 400))
    x, y = Affine.translation(400_000, 5_000_000) @ Affine.rotation(20) @ (256 * 60, 1024 * 40)  # where four tiles meet
    result = compare(maps, write_plane(tmp_path / "lidar.tif", UTM, Affine(5, 0, x - 500, 0, -5, y + 500), (200, 200)))
    assert result.value.size == pytest.approx(1000 * 1000 / (60 * 40), rel=0.05)
    assert result.statistics().rmse < 0.1


def test_zeros_for_unknown_positions_do_not_hide_a_small_survey(tmp_path, monkeypatch):
    monkeypatch.setattr(raster, "MAX_TILES", 4)
    maps = geolocated((1500, 400))
    maps["longitude"][:300] = maps["latitude"][:300] = 0
    x, y = Affine.translation(400_000, 5_000_000) @ Affine.rotation(20) @ (256 * 60, 1024 * 40)
    result = compare(maps, write_plane(tmp_path / "lidar.tif", UTM, Affine(5, 0, x - 500, 0, -5, y + 500), (200, 200)))
    assert result.value.size == pytest.approx(1000 * 1000 / (60 * 40), rel=0.05)


def test_large_overlap_is_sampled_and_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr(raster, "MAX_WORK", 60_000)
    heights = np.random.default_rng(0).uniform(0, 30, (300, 300))
    matches = match_reference(make_maps(heights), Reference(str(write(tmp_path / "lidar.tif", heights))))
    result = pair_up(make_maps(heights), matches)
    assert "from a sample" in matches.method
    assert 0 < result.value.size < heights.size / 2
    assert result.statistics().rmse < 1e-5


def test_raster_of_the_size_of_the_input(tmp_path):
    rows, columns = np.indices((23, 17))
    centres = np.add.outer(np.arange(7) * 3 + 2, 100 * (np.arange(7) * 2 + 1.5))
    maps = make_maps(centres, window=(5, 4), stride=(3, 2))
    result = compare(maps, write(tmp_path / "radar.tif", rows + 100.0 * columns))
    assert result.value.size == 49
    assert result.statistics().rmse < 1e-4


@pytest.mark.parametrize(
    ("values", "profile", "message"),
    [
        (np.ones((5, 5)), {"crs": UTM, "transform": Affine.translation(9000, 0) @ GRID}, "does not overlap"),
        (np.ones((5, 5)), {"crs": UTM, "transform": GRID, "nodata": 1}, "only no-data"),
        (np.ones((5, 5)), {}, "no CRS"),
        (np.ones((5, 5), "complex64"), {}, "no band of heights"),
    ],
)
def test_unfit_raster_is_refused(tmp_path, values, profile, message):
    with pytest.raises(TomometError, match=f"lidar.tif.*{message}"):
        compare(gridded(np.ones((4, 4))), write(tmp_path / "lidar.tif", values, **profile))


def test_missing_or_unreadable_file_is_refused(tmp_path):
    (tmp_path / "text.tif").write_text("not a raster")
    for name in ("absent.tif", "text.tif"):
        with pytest.raises(TomometError, match=f"{name}( cannot be read|: does not exist)"):
            open_reference(make_maps(np.eye(2)), Reference(str(tmp_path / name)))


def test_truncated_file_is_refused(tmp_path):
    path = write(tmp_path / "cut.tif", np.ones((200, 200)))
    path.write_bytes(path.read_bytes()[:100_000])
    with pytest.raises(TomometError, match=r"cut\.tif cannot be read"):
        compare(make_maps(np.ones((200, 200))), path)


STANDS = np.kron(np.random.default_rng(1).uniform(5, 30, (6, 8)), np.ones((4, 4))).astype("float32")
FINE = {"crs": UTM, "transform": GRID @ Affine.scale(0.25)}


def write_bands(path, bands, **attributes):
    path.parent.mkdir(exist_ok=True)
    profile = FINE | {key: attributes.pop(key) for key in ("crs", "transform", "nodata") if key in attributes}
    with rasterio.open(
        path, "w", "GTiff", *bands[0].shape[::-1], len(bands), dtype=bands[0].dtype, **profile
    ) as raster:
        raster.write(np.array(bands))
        for name, value in attributes.items():
            setattr(raster, name, value)
    return path


def agreement(path, column=None, **keys):
    """Return the number of pairs, their RMSE, the method and the warnings."""
    maps = gridded(STANDS[::4, ::4])
    matches = match_reference(maps, Reference(str(path), column, **keys))
    pairs = pair_up(maps, matches)
    return pairs.value.size, round(pairs.statistics().rmse, 2), matches.method, check_reference(pairs, matches)


@pytest.mark.parametrize(
    ("factor", "declared"),
    [(1 / 0.3048, {"units": ["ft"]}), (3937 / 1200, {"crs": "EPSG:32633+6360"}), (100, {"units": ["cm"]})],
)
def test_declared_units_are_converted(tmp_path, factor, declared):
    pairs, rmse, method, warnings = agreement(write_bands(tmp_path / "a.tif", [STANDS * factor], **declared))
    assert (pairs, rmse, warnings, "converted to metres" in method) == (48, 0, [], True)


@pytest.mark.parametrize(
    ("change", "code", "message"),
    [
        (lambda heights: heights / 0.3048, Code.REFERENCE_UNITS, "feet"),
        (lambda heights: heights * 10, Code.REFERENCE_UNITS, "decimetres"),
        (lambda heights: heights + 35, Code.REFERENCE_UNITS, "elevation above the sea"),
        (
            lambda heights: heights * (np.arange(32) < 24),
            Code.REFERENCE_ZEROS,
            "25% of it is exactly 0.*other 36 pairs.*RMSE of 0.00 m",
        ),
        (lambda heights: np.where(np.arange(32) < 28, heights, 777), Code.REFERENCE_OUTLIERS, "6 of 48, such as 777"),
        (lambda heights: heights * 1.9, None, None),  # the canopy's top over its mean scattering height
    ],
)
def test_what_is_not_declared_is_warned_of(tmp_path, change, code, message):
    warnings = agreement(write_bands(tmp_path / "a.tif", [change(STANDS)]))[3]
    assert codes(warnings) == ([code] if code else [])
    assert all(re.search(message, warning.text) for warning in warnings)


def test_zeros_on_bare_ground_are_not_doubted(tmp_path):
    bare = np.where(np.arange(32) < 12, 0, STANDS)
    maps = gridded(bare[::4, ::4] + 1.5)
    matches = match_reference(maps, Reference(str(write_bands(tmp_path / "a.tif", [bare]))))
    assert not check_reference(pair_up(maps, matches), matches)


@pytest.mark.parametrize(
    ("code", "dtype"), [(101, "u1"), (255, "u1"), (-99, "i2"), (-1, "f4"), (-999, "f4"), (65535, "u2")]
)
def test_codes_are_left_out_and_named(tmp_path, code, dtype):
    values = STANDS.round().astype(dtype)
    values[:, :8] = values[::4, ::4] = code
    pairs, rmse, method, _ = agreement(write_bands(tmp_path / "a.tif", [values]))
    assert (pairs, rmse < 0.5, f"no data: {code}." in method) == (36, True, True)


def test_an_elevation_may_equal_a_code(tmp_path):
    assert agreement(write_bands(tmp_path / "a.tif", [(STANDS + 85).round()]))[0] == 48


def test_bands_are_chosen_by_name_and_filtered_by_their_flags(tmp_path):
    good = np.broadcast_to(np.arange(32) >= 8, STANDS.shape).astype("f4")
    path = write_bands(
        tmp_path / "a.tif", [STANDS + 2, STANDS * good, good], descriptions=["rh100", "RH_98", "quality_flag"]
    )
    pairs, rmse, method, _ = agreement(path)
    assert (pairs, rmse) == (36, 0)
    assert "Of its 3 bands, RH_98 is compared. Only pixels whose quality_flag is 1" in method
    assert agreement(path, "rh100")[:2] == agreement(path, "1")[:2] == (36, 2)
    with pytest.raises(TomometError, match=r"has no band 'rh50'.*Its bands: rh100, RH_98"):
        agreement(path, "rh50")


def test_footprints_as_a_raster(tmp_path):
    shots = np.full(STANDS.shape, np.nan, "f4")
    shots[1::8, 2::4] = STANDS[1::8, 2::4]
    pairs, rmse, method, _ = agreement(write_bands(tmp_path / "a.tif", [shots]))
    assert (pairs, rmse, "sparse" in method) == (24, 0, True)


def test_tiles_with_a_gap(tmp_path):
    tiles = tmp_path / "tiles!"
    write_bands(tiles / "a.tif", [STANDS[:, :8] / 2], scales=[2])
    write_bands(tiles / "b.TIF", [STANDS[::2, 16::2]], transform=GRID @ Affine.translation(4, 0) @ Affine.scale(0.5))
    (tiles / "index.csv").write_text("lon,lat,height\n1,2,3\n")
    for name in (tiles, tiles / "*", shutil.make_archive(tmp_path / "all", "zip", tiles)):
        assert agreement(name)[:2] == (36, 0)
    with rasterio.open(tiles / "a.tif", "r+") as raster:
        raster.write_mask(np.broadcast_to(np.arange(8) < 4, (24, 8)))
    assert agreement(tiles)[:2] == (30, 0)
    write_bands(tiles / "a_terrain.tif", [STANDS[:, :8]])
    with pytest.raises(TomometError, match=r"a_terrain.tif: covers the same place as .*a.tif"):
        agreement(tiles)


def test_a_grid_without_a_crs_takes_the_one_given(tmp_path):
    np.savetxt(
        tmp_path / "a.asc",
        np.full((30, 60), 9),
        header="ncols 60\nnrows 30\nxllcorner 400000\nyllcorner 4999880\ncellsize 4",
        comments="",
    )
    assert agreement(tmp_path / "a.asc", crs=UTM)[0] == 48


@pytest.mark.parametrize(("engine", "dims"), [("h5netcdf", ("time", "lat", "lon")), ("scipy", ("lon", "lat", "time"))])
def test_netcdf_on_latitude_and_longitude(tmp_path, engine, dims):
    """With the south first, longitudes from 0 to 360, and packed values in feet."""
    coords = {"lat": 42.5 - 0.001 * (np.arange(24)[::-1] + 0.5), "lon": 287.8 + 0.001 * (np.arange(32) + 0.5)}
    heights = xr.DataArray(STANDS[::-1] / 0.3048, coords, attrs={"units": "feet"}).expand_dims("time").transpose(*dims)
    packing = {"canopy_height": {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -5}}
    xr.Dataset({"cover": 0 * heights, "canopy_height": heights}).to_netcdf(
        tmp_path / "a.nc", engine=engine, encoding=packing
    )
    maps = make_maps(STANDS[::4, ::4], crs="EPSG:4326", transform=[0.004, 0, -72.2, 0, -0.004, 42.5])
    statistics = compare(maps, tmp_path / "a.nc").statistics()
    assert (statistics.pairs, statistics.rmse < 0.01) == (48, True)


def test_netcdf_on_a_map_grid(tmp_path):
    path = write_bands(tmp_path / "a.tif", [2 * STANDS, STANDS])
    rasterio.shutil.copy(path, tmp_path / "a.nc", driver="netCDF")
    assert agreement(tmp_path / "a.nc", "Band2")[:2] == (48, 0)
