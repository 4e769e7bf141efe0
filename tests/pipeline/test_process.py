"""The lazy maps of `tomomet.process`."""

import dask
import numpy as np
import pytest
import xarray as xr
from support.campaigns import KZ, TILE, WINDOW, assert_identical_maps, make_stack, true_height, write_stack
from support.findings import warns

import tomomet
from tomomet import TomometError
from tomomet._findings import Code
from tomomet._maps import Flag

PLANE = ("azimuth", "range")


def process(stack, **options):
    return tomomet.process(stack, **{"window": WINDOW, "tile": TILE, **options}).compute()


def window_means(image, window=WINDOW):
    return xr.DataArray(image, dims=PLANE).coarsen(azimuth=window[0], range=window[1], boundary="trim").mean().values


def test_finds_the_layer():
    maps = process(make_stack())
    assert maps.mean_height.shape == (11, 14)
    assert np.sqrt(np.mean((maps.mean_height - window_means(true_height((90, 72)))) ** 2)) < 0.8
    assert maps.spread.median() == pytest.approx(3, abs=0.4)
    assert maps.power.mean() == pytest.approx(1, abs=0.05)
    np.testing.assert_allclose(maps.looks, 40, rtol=0.03)
    np.testing.assert_array_equal(maps.azimuth[:2], [3.5, 11.5])
    np.testing.assert_array_equal(maps.range[:2], [2, 7])


@pytest.mark.parametrize(("stride", "tiles"), [(None, [TILE, (5, 3), (99, 99)]), ((1, 3), [(31, 7), (17, 23)])])
def test_maps_do_not_depend_on_the_tile(stride, tiles):
    stack = make_stack()
    stack["slc"][2, 17:40, 20:33] = np.nan
    first, *others = (process(stack, stride=stride, tile=tile) for tile in tiles)
    for maps in others:
        for name in ("mean_height", "spread", "mean_height_std", "spread_std"):
            np.testing.assert_allclose(maps[name], first[name], atol=0.01, rtol=0)
        np.testing.assert_allclose(maps.power, first.power, rtol=1e-3)
        np.testing.assert_array_equal(maps.looks, first.looks)
        np.testing.assert_array_equal(maps.flags, first.flags)


@pytest.mark.parametrize("kind", ["memory", "lazy", "dask", "reordered dask"])
def test_any_kind_of_dataset_gives_the_maps_of_a_run(kind, tmp_path, unbroken):
    stack = make_stack()
    if kind == "lazy":
        stack = tomomet.open_stack(write_stack(tmp_path / "stack.zarr"))
    elif kind == "dask":
        stack = stack.chunk(azimuth=13, range=40, track=3)
    elif kind == "reordered dask":
        stack = stack.assign(slc=stack.slc.expand_dims(polarization=["HV"])).transpose("range", ...).chunk(range=11)
    maps = tomomet.process(stack, window=WINDOW, tile=TILE)
    assert all(dask.is_dask_collection(maps[name]) for name in maps)
    assert_identical_maps(maps.compute(), unbroken)


def test_asking_for_one_pixel_reads_only_its_tile():
    read = []

    def note(block, block_id=None):
        read.append(block_id)
        return block

    stack = make_stack()
    stack["slc"].data = stack.slc.chunk(azimuth=32, range=30).data.map_blocks(note, meta=np.empty((0, 0, 0), "c8"))
    maps = tomomet.process(stack, window=WINDOW, tile=TILE)
    read.clear()
    assert np.isfinite(maps.mean_height[5, 7].values)
    assert read == [(0, 1, 1)]


def test_maps_can_be_saved_as_netcdf(tmp_path):
    maps = process(make_stack())
    maps.to_netcdf(tmp_path / "maps.nc")
    assert_identical_maps(xr.load_dataset(tmp_path / "maps.nc"), maps)


def test_the_mask_and_gaps_take_samples_out():
    stack = make_stack()
    mask = np.ones((90, 72))
    mask[:8, :5] = 0
    mask[:5, 5:10] = np.nan
    mask[:2, 10:15] = 0
    stack["slc"][:, :2, 10:15] = 1e6
    stack["slc"][3, 8:16, :5] = 0
    maps = process(stack.assign(mask=(PLANE, mask)), oversampling=2)
    assert maps.flags[0, 0] == maps.flags[1, 0] == Flag.NO_DATA
    assert maps.flags[0, 1] == Flag.FEW_SAMPLES
    assert maps.mean_height[0, :2].isnull().all()
    assert maps.power[0, 2] < 2
    np.testing.assert_array_equal(maps.looks[0, 2:4], [15, 20])
    np.testing.assert_array_equal(maps["mask"][0, :4], [0, 0, 1, 1])


def test_looks_are_measured_even_if_the_mask_hides_every_place_surveyed():
    stack = make_stack()
    stack["slc"] = stack.slc + stack.slc.roll(range=1)  # Neighbours now have a correlation of 1/2.
    stack["mask"] = PLANE, np.indices((90, 72))[0] < 8
    assert tomomet.process(stack, window=WINDOW).attrs["looks"] == pytest.approx(40 / (1 + 2 * 0.8 / 4), rel=0.03)


def test_positions_are_those_of_window_centres_also_across_the_date_line():
    rows, columns = np.indices((90, 72))
    latitude = 0.01 * rows + 0.002 * columns
    east = 179.7 + 0.007 * rows + 0.001 * columns
    stack = make_stack().assign_coords(latitude=(PLANE, latitude), longitude=(PLANE, (east + 180) % 360 - 180))
    maps = process(stack.chunk(range=50))
    np.testing.assert_allclose(maps.latitude, window_means(latitude), atol=1e-9)
    np.testing.assert_allclose(maps.longitude % 360, window_means(east), atol=1e-9)


def test_kz_missing_at_a_centre_comes_from_the_rest_of_the_window(unbroken):
    stack = make_stack()
    stack["kz"] = stack.kz.broadcast_like(stack.slc).copy()
    stack["kz"].loc[{"azimuth": 35, "range": 37}] = np.nan
    stack["kz"].loc[{"azimuth": slice(0, 8), "range": slice(0, 5)}] = np.nan
    maps = process(stack)
    assert maps.mean_height[4, 7] == pytest.approx(float(unbroken.mean_height[4, 7]), abs=0.01)
    assert maps.flags[0, 0] != 0
    assert maps.mean_height.isnull().sum() == 1


def test_several_polarizations_are_processed_each_alone(unbroken):
    stack = make_stack()
    stack["slc"] = xr.concat([make_stack(seed=1).slc, stack.slc], xr.DataArray(["HH", "HV"], dims="polarization"))
    maps = process(stack)
    assert maps.power.dims == ("polarization", *PLANE)
    assert_identical_maps(maps.sel(polarization="HV"), unbroken)
    assert (maps.power[0] != maps.power[1]).all()


def test_a_window_in_metres_and_a_map_grid():
    attrs = {"azimuth_spacing": 10, "range_spacing": 20, "crs": "EPSG:32633", "transform": [20, 0, 1000, 0, -10, 5000]}
    maps = tomomet.process(make_stack().assign_attrs(attrs), window_metres=(82, 95), stride=(4, 5))
    assert maps.power.shape == (21, 14)
    assert (maps.attrs["azimuth_spacing"], maps.attrs["range_spacing"]) == (40, 100)
    assert maps.attrs["transform"] == [100, 0, 1000, 0, -40, 4980]  # The first window's centre is at (1050, 4960).


def single_look_cube(stack, **attrs):
    slc = stack.slc.values
    cube = np.einsum("mar,nar->armn", slc, slc.conj())
    return xr.Dataset({"covariance": ((*PLANE, "track_i", "track_j"), cube, attrs), "kz": stack.kz})


def test_a_window_on_covariances_averages_them():
    maps = process(single_look_cube(make_stack(), looks=1))
    expected = process(make_stack(), oversampling=1)
    np.testing.assert_allclose(maps.mean_height, expected.mean_height, atol=0.01)
    np.testing.assert_array_equal(maps.looks, 40)


def test_covariances_without_looks_have_no_error_maps_and_say_so():
    lags = np.subtract.outer(KZ, KZ)
    cube = np.broadcast_to(np.exp(12j * lags - 2 * lags**2) + 0.1 * np.eye(7), (5, 9, 7, 7))
    stack = xr.Dataset({"covariance": ((*PLANE, "track_i", "track_j"), cube), "kz": ("track", KZ)})
    with warns(Code.UNKNOWN_LOOKS):
        maps = tomomet.process(stack, stride=(2, 3))
    assert "mean_height_std" not in maps
    assert maps.mean_height.shape == (3, 3)
    assert "mean_height_std" in tomomet.process(stack, looks=30)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": (91, 3)}, "fewer than the window"),
        ({"window": (2000, 3)}, "1024"),
        ({"window_metres": (50, 50)}, "how far apart"),
        ({"window": (3, 3), "window_metres": (50, 50)}, "not both"),
        ({"looks": 50}, "only 49 samples"),
        ({"weighting": "invers"}, "Did you mean inverse"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(TomometError, match=message):
        tomomet.process(make_stack(), **options)
