"""The optional parts of the layout: angles, times and the range response."""

from datetime import date

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from support import small_stacks as small
from support.findings import warns
from support.small_stacks import KZ, SHAPE

from tomomet import TomometError, open_stack
from tomomet._findings import Code
from tomomet._readers.files.dates import distinguishing_dates
from tomomet._readers.guessing.track_names import in_time_order
from tomomet._readers.stack.layout import conform

SLC = small.images(small.kz_field())
IMAGE = ("track", "azimuth", "range")
DAYS = np.datetime64("2020-03-12") + 12 * np.arange(7)
INCIDENCE, SLOPE = np.linspace(25, 44, 20), np.arange(48 * 20).reshape(SHAPE) / 100 - 4


def native(**variables):
    return xr.Dataset({"slc": (IMAGE, SLC), "kz": ("track", KZ)} | variables)


@pytest.mark.parametrize("name", ["s.nc", "s.zarr"])
def test_angles_and_times_are_cut_with_the_stack(tmp_path, name):
    dataset = native(incidence=("range", INCIDENCE), slope=(("range", "azimuth"), SLOPE.T), time=("track", DAYS))
    dataset.attrs = {"range_bandwidth": 6e6, "range_window": "Hamming(0.75)", "kz_follows_slope": 1}
    if name == "s.nc":
        dataset.to_netcdf(tmp_path / name, engine="h5netcdf")
    else:
        dataset.to_zarr(tmp_path / name, zarr_format=2)
    stack = open_stack(tmp_path / name, tracks=[4, 0, 2], azimuth=(3, 40), range=(5, 17), sign="minus")
    assert_allclose(stack["incidence"], INCIDENCE[5:17], rtol=1e-6)
    assert_allclose(stack["slope"], SLOPE[3:40, 5:17], rtol=1e-6)
    assert_array_equal(stack.coords["time"], DAYS[[4, 0, 2]])
    expected = {"range_bandwidth": 6e6, "range_window": "hamming 0.75", "kz_follows_slope": 1, "sign": "minus"}
    assert expected.items() <= stack.attrs.items()
    assert conform(stack, "").compute().identical(stack.compute())


def test_stated_values_replace_those_of_the_files(tmp_path):
    native(incidence=((), 30.0), slope=((), 5.0)).assign_attrs(kz_follows_slope=1).to_netcdf(tmp_path / "s.nc")
    assert open_stack(tmp_path / "s.nc")["slope"].item() == 5
    keys = {"incidence": [30, 60], "slope": 0, "time": DAYS, "range_bandwidth": 5e7, "kz_follows_slope": False}
    stack = open_stack(tmp_path / "s.nc", **keys, range_window="none", tracks=[1, 2, 3])
    assert_allclose(1 / np.cos(np.radians(stack["incidence"])), np.linspace(2 / np.sqrt(3), 2, 20), rtol=1e-5)
    assert_array_equal(stack["time"], DAYS[1:4])
    assert (stack["slope"].item(), stack.attrs["range_bandwidth"], stack.attrs["range_window"]) == (0, 5e7, "none")
    assert "kz_follows_slope" not in stack.attrs


def test_rasters_of_angles_in_radians_are_converted(tmp_path):
    for name, values in {"s": SLC, "i": np.radians(INCIDENCE + 0 * SLOPE), "d": np.radians(SLOPE)}.items():
        small.write_raster(tmp_path / f"{name}.tif", values)
    with warns(Code.RADIANS_ASSUMED, match="incidence and slope: "):
        stack = open_stack(tmp_path, slc="s.tif", kz=KZ, incidence="i.tif", slope="d.tif")
    assert_allclose([stack["incidence"], stack["slope"]], np.broadcast_arrays(INCIDENCE, SLOPE), rtol=1e-5)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"range_bandwidth": 6}, "in Hz"),
        ({"range_window": "blackman"}, "give none, hamming"),
        ({"incidence": -30}, "incidence should be greater than 0"),
        ({"slope": "steep"}, "has no variable steep"),
        ({"incidence": "height"}, "incidence is about 300"),
        ({"time": DAYS[1:]}, "7 tracks but input.time has 6"),
        ({"time": ["soon"] * 7}, "no date"),
    ],
)
def test_mistakes_are_refused(tmp_path, keys, message):
    native(height=("range", np.full(20, 300.0))).to_netcdf(tmp_path / "s.nc")
    with pytest.raises(TomometError, match=message):
        open_stack(tmp_path / "s.nc", **keys)


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y%m%d", "a1_%Y-%m-%d", "%Y/%m/%d/slc", "i_slv1_%d%b%Y", "%d_%B_%Y", "%b%d_%Y", "%Y%b%d", "%d%b%y"),
        *("%d.%m.%Y", "%m-%d-%Y", "%d%m%Y", "%y%m%d", "%d%m%y", "A%Y%j", "20200405_%Y%m%d", "%Y%m%dT000000_011702"),
    ],
)
def test_dates_are_read_in_any_usual_spelling(spelling):
    days = DAYS.tolist()
    assert [found.date() for found in distinguishing_dates([date.strftime(day, spelling) for day in days])] == days


@pytest.mark.parametrize("spelling", ["pass_{}", "SLC_{}_20151013", "16afrisr060{}", "00000{}", "orbit_01170{}9"])
def test_other_numbers_are_no_dates(spelling):
    assert distinguishing_dates([spelling.format(number) for number in range(7)]) is None


@pytest.mark.parametrize("spelling", ["%b%Y", "%Y_%B", "%d%b"])
def test_dates_without_a_day_or_a_year_still_give_the_order(spelling):
    names = [date(2020, month, 8 - month).strftime(f"slc_{spelling}.tif") for month in range(1, 8)]
    assert in_time_order(sorted(names)) == names
