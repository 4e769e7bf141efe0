"""The many ways in which MATLAB users keep a stack, in both kinds of file; and zipped or lone files."""

import pickle
import shutil
import struct

import numpy as np
import pytest
import scipy.io
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from support import small_stacks as small
from support.findings import warns
from support.small_stacks import KZ, cell, struct_array

from tomomet import TomometError, open_stack
from tomomet._findings import Code

KZ_FIELD = small.kz_field()
SLC = small.images(KZ_FIELD)
HH_SLC = small.images(KZ_FIELD, height=0, seed=1)
TRACKS_LAST = ["azimuth", "range", "track"]


@pytest.fixture(params=["7", "7.3"])
def save(request):
    """Return a function that writes variables to a MATLAB file, of each version in turn."""
    return small.write_matlab73 if request.param == "7.3" else scipy.io.savemat


def test_a_struct_array_with_dates_and_a_plain_zero_for_the_reference(tmp_path, save):
    dates = [f"0{day}-Mar-2020" for day in range(1, 8)]
    save(tmp_path / "s.mat", {"stack": struct_array(slc=SLC, kz=[0.0, *KZ_FIELD[1:]], date=dates)})
    stack = open_stack(tmp_path, axes=TRACKS_LAST)
    assert_array_equal(stack["slc"], SLC)
    assert_array_equal(stack["kz"], KZ_FIELD)
    assert stack["time"][6] == np.datetime64("2020-03-07")


def test_a_struct_array_with_a_field_for_each_polarization(tmp_path, save):
    save(tmp_path / "s.mat", {"stack": struct_array(HH=HH_SLC, HV=SLC, kz=KZ)})
    stack = open_stack(tmp_path / "s.mat", polarization=["HH", "HV"])
    assert_array_equal(stack["slc"], [HH_SLC, SLC])
    assert_array_equal(stack["kz"], KZ)


@pytest.mark.parametrize(
    ("cells", "last_axes"),
    [
        (cell(cell(pair) for pair in zip(HH_SLC, SLC, strict=True)), ["polarization", "track"]),
        (cell([cell(HH_SLC, (7, 1)), cell(SLC, (7, 1))]), ["track", "polarization"]),
        (cell([*HH_SLC, *SLC], (2, 7)), ["polarization", "track"]),
        (cell([*HH_SLC, *SLC], (2, 7)).T, ["track", "polarization"]),
    ],
)
def test_nested_and_two_dimensional_cells(tmp_path, save, cells, last_axes):
    save(tmp_path / "s.mat", {"I": cells, "kz": cell(KZ_FIELD)})
    stack = open_stack(tmp_path / "s.mat", axes=["azimuth", "range", *last_axes], polarization=1)
    assert_array_equal(pickle.loads(pickle.dumps(stack))["slc"], SLC)
    assert_array_equal(stack["kz"], KZ_FIELD)
    with warns(Code.AXES_ASSUMED, match=rf"taken as \[azimuth, range, {', '.join(last_axes)}\]"):
        assert_array_equal(open_stack(tmp_path / "s.mat", polarization=0)["slc"], HH_SLC)


@pytest.mark.parametrize(
    "keys", [{}, {"slc": "pass*.mat"}, {"slc": "pass*.mat", "kz": "pass*.mat"}, {"slc": "I", "kz": "*.mat:kz"}]
)
def test_one_file_a_track(tmp_path, save, keys):
    for number, (image, kz) in enumerate(zip(SLC, KZ_FIELD, strict=True), 8):
        save(tmp_path / f"pass{number}.mat", {"I": image, "kz": kz, "wavelength": 0.69})
    stack = open_stack(tmp_path, **keys)
    assert_array_equal(stack["slc"], SLC)
    assert_array_equal(stack["kz"], KZ_FIELD)
    assert_array_equal(open_stack(tmp_path, **keys, axes=["range", "azimuth"])["slc"], SLC.swapaxes(1, 2))


def test_one_file_a_track_with_its_polarizations_and_a_file_of_kz(tmp_path, save):
    for number, (hh, hv) in enumerate(zip(HH_SLC, SLC, strict=True)):
        save(tmp_path / f"t{number}.mat", {"slcHH": hh, "slcHV": hv})
    save(tmp_path / "geometry.mat", {"kz": KZ_FIELD[:, 0].T})
    stack = open_stack(tmp_path, polarization=["HH", "HV"])
    assert_array_equal(stack["slc"], [HH_SLC, SLC])
    assert_array_equal(stack["kz"], KZ_FIELD[:, 0])
    with pytest.raises(TomometError, match=r"t0\.mat: cannot tell which.*\*\.mat:slcHH"):
        open_stack(tmp_path, slc="t*.mat", kz=KZ)


def test_parts_along_an_axis_and_coarse_kz(tmp_path, save):
    coarse = KZ_FIELD.reshape(7, 12, 4, 10, 2).mean(axis=(2, 4))
    save(tmp_path / "s.mat", {"slc": np.stack([SLC.real.T, SLC.imag.T], axis=-1), "kz": coarse.T})
    stack = open_stack(tmp_path / "s.mat", axes=["range", "azimuth", "track"])
    assert_array_equal(stack["slc"], SLC)
    assert_allclose(stack["kz"], KZ_FIELD, atol=1e-6)


def element(element_type, content):
    """Return the bytes of one data element of a version 5 file."""
    return struct.pack("<II", element_type, len(content)) + content + bytes(-len(content) % 8)


def test_a_file_that_also_holds_objects(tmp_path):
    """An object, such as a string or a date, is a matrix of class 17 with three names and an array of numbers."""
    numbers = element(6, struct.pack("<II", 13, 0)) + element(5, struct.pack("<ii", 1, 1)) + element(1, b"")
    names = b"".join(element(1, name) for name in (b"site", b"MCOS", b"string"))
    opaque = element(14, element(6, struct.pack("<II", 17, 0)) + names + element(14, numbers + element(6, bytes(4))))
    scipy.io.savemat(tmp_path / "s.mat", {"I": SLC.transpose(1, 2, 0), "kz": KZ, "note": "text"}, do_compression=True)
    with (tmp_path / "s.mat").open("ab") as file:
        file.write(2 * opaque)
    assert_array_equal(open_stack(tmp_path / "s.mat", axes=TRACKS_LAST)["slc"], SLC)


def test_a_file_with_matlabs_own_strings(tmp_path, samples):
    scipy.io.savemat(tmp_path / "s.mat", {"I": SLC.transpose(1, 2, 0), "kz": KZ})
    both = (samples / "matlab/test_string_v7.mat").read_bytes() + (tmp_path / "s.mat").read_bytes()[128:]
    (tmp_path / "s.mat").write_bytes(both)
    assert_array_equal(open_stack(tmp_path / "s.mat", axes=TRACKS_LAST)["slc"], SLC)


@pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")
@pytest.mark.parametrize(("version", "with_folder"), [(2, True), (3, False)])
def test_zipped_zarr(tmp_path, version, with_folder):
    dataset = xr.Dataset({"slc": (("track", "azimuth", "range"), SLC), "kz": ("track", KZ)})
    dataset.to_zarr(tmp_path / "work/s.zarr", zarr_format=version)
    shutil.make_archive(tmp_path / "in/packed", "zip", tmp_path / "work" / ("" if with_folder else "s.zarr"))
    for path in ("in/packed.zip", "in"):
        assert_array_equal(pickle.loads(pickle.dumps(open_stack(tmp_path / path)))["slc"], SLC)


def test_a_folder_stands_for_its_one_file_whatever_results_lie_beside_it(tmp_path):
    dataset = xr.Dataset({"data": (("track", "azimuth", "range"), SLC), "kz": ("track", KZ)})
    dataset.to_netcdf(tmp_path / "s.nc", engine="h5netcdf")
    small.write_raster(tmp_path / "geotiff/mean_height.tif", KZ_FIELD[1])
    xr.Dataset({"mean_height": ("range", KZ)}).to_zarr(tmp_path / "maps.zarr", zarr_format=2)
    for keys in ({}, {"slc": "data"}, {"format": "netcdf"}):
        stack = open_stack(tmp_path, **keys)
        assert (stack.attrs["format"], stack.attrs["source"]) == ("netcdf", str(tmp_path / "s.nc"))
    shutil.copy(tmp_path / "s.nc", tmp_path / "copy.nc")
    with pytest.raises(TomometError, match=r"several stacks \(copy\.nc, s\.nc\)"):
        open_stack(tmp_path)
