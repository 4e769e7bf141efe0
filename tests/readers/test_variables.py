"""zarr, netCDF and MATLAB files, in the stack layout or with their user's own names and axes."""

import pickle
import sys

import fsspec
import h5netcdf
import h5py
import numpy as np
import pytest
import scipy.io
import xarray as xr
import zarr
from affine import Affine
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.crs import CRS
from support import small_stacks as small
from support.findings import warns
from support.small_stacks import HEIGHT, KZ, height_of

from tomomet import TomometError, open_stack
from tomomet._findings import Code
from tomomet._readers.formats import matlab
from tomomet._readers.stack.layout import conform

pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning", "ignore::FutureWarning")

KZ_FIELD = small.kz_field()
SLC = small.images(KZ_FIELD)
COVARIANCE = np.einsum("iar,jar->arij", SLC, SLC.conj())
IMAGE = ("track", "azimuth", "range")
MATRIX = ("azimuth", "range", "track_i", "track_j")
WRITERS = {
    "v2.zarr": lambda dataset, path: dataset.to_zarr(path, zarr_format=2),
    "v3.zarr": lambda dataset, path: dataset.to_zarr(path, zarr_format=3),
    "four.nc": lambda dataset, path: dataset.to_netcdf(path, engine="h5netcdf"),
}
MATLAB = {"5": scipy.io.savemat, "7.3": small.write_matlab73}


def layout_dataset(**variables):
    """Return a dataset in the stack layout, with these variables added or replaced."""
    return xr.Dataset({"slc": (IMAGE, SLC), "kz": (IMAGE, KZ_FIELD)} | variables)


@pytest.fixture(scope="module", params=WRITERS)
def transposed_stack(request, tmp_path_factory):
    dataset = layout_dataset(slc=(("polarization", *IMAGE), [0 * SLC, SLC]), mask=(IMAGE[1:], SLC[0].real > 0))
    dataset = dataset.assign_coords(polarization=["HH", "HV"], track=list("abcdefg"), range=np.arange(20) * 1.5)
    path = tmp_path_factory.mktemp("layout") / request.param
    WRITERS[request.param](dataset.transpose("range", "polarization", "track", "azimuth"), path)
    return open_stack(path, polarization="hv")


def test_the_layout_is_read_with_axes_in_any_order(transposed_stack):
    assert (transposed_stack["slc"].dims, transposed_stack["kz"].dims) == (IMAGE, IMAGE)
    assert_array_equal(transposed_stack["kz"], KZ_FIELD)
    assert_array_equal(transposed_stack["mask"], SLC[0].real > 0)
    assert (transposed_stack["track"][2], transposed_stack["range"][2]) == ("c", 3.0)
    assert height_of(transposed_stack) == pytest.approx(HEIGHT, abs=0.1)
    assert len(pickle.dumps(transposed_stack)) < SLC.nbytes / 4
    assert conform(transposed_stack, "").compute().identical(transposed_stack.compute())


def indices(size):
    return st.integers(-size, size - 1) | st.slices(size) | st.lists(st.integers(0, size - 1), min_size=1, max_size=4)


@given(key=st.tuples(*map(indices, SLC.shape)))
def test_any_index_gives_what_it_gives_in_memory(transposed_stack, key):
    assert_array_equal(transposed_stack.variables["slc"][key], xr.Variable(IMAGE, SLC)[key])


@pytest.mark.parametrize("name", WRITERS)
def test_covariances_with_their_looks_and_a_choice_of_tracks(tmp_path, name):
    dataset = xr.Dataset({"covariance": (MATRIX, COVARIANCE, {"looks": 49}), "kz": ("track", KZ)})
    WRITERS[name](dataset.transpose("track_j", "range", ...), tmp_path / name)
    stack = open_stack(tmp_path / name, tracks=[4, 0, 2])
    assert_array_equal(stack["covariance"], COVARIANCE[..., [4, 0, 2], :][..., [4, 0, 2]])
    assert_array_equal(stack["kz"], KZ[[4, 0, 2]])
    assert (stack.attrs["looks"], open_stack(tmp_path / name, looks=9).attrs["looks"]) == (49, 9)


def test_plain_zarr_whose_fill_value_is_the_reference_kz(tmp_path):
    group = zarr.open_group(tmp_path / "s", mode="w", zarr_format=2)
    group.create_array("images", data=SLC, chunks=(1, 16, 10))
    group.create_array("geometry/k", data=KZ, fill_value=0)
    stack = open_stack(tmp_path / "s", slc="images", kz="geometry/k", axes=IMAGE)
    assert_array_equal(stack["kz"], KZ)
    assert stack["slc"].encoding["preferred_chunks"] == {"azimuth": 16, "range": 10}


def test_zarr_behind_a_url(monkeypatch):
    layout_dataset().to_zarr("memory://readers/stack.zarr", mode="w")
    assert_array_equal(open_stack("memory://readers/stack.zarr")["slc"], SLC)
    monkeypatch.setitem(sys.modules, "s3fs", None)
    monkeypatch.setattr(sys.modules["fsspec.registry"], "registry", {})
    with pytest.raises(ImportError):  # So the next line cannot reach any server.
        fsspec.get_filesystem_class("s3")
    with pytest.raises(TomometError, match="the s3 extra"):
        open_stack("s3://bucket/stack.zarr")


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_course_netcdf_with_split_parts_two_screens_and_a_fill_value(tmp_path, engine):
    dims = ("acquisition", "azimuth", "range")
    terrain = small.terrain_phase()
    slc = (small.images(KZ_FIELD, sign=-1) * np.exp(-1.5j * terrain.astype(float))).astype("c8")[None]
    slc[0, 1, :3] = np.nan
    arrays = {"slc_real": slc.real, "slc_imag": slc.imag}
    arrays |= {"insar_wavenumbers": KZ_FIELD, "dem_phases": terrain, "calibration_phases": terrain / 2}
    dataset = xr.Dataset({name: (("polarisation", *dims)[-array.ndim :], array) for name, array in arrays.items()})
    dataset.to_netcdf(tmp_path / "s.nc", engine=engine, encoding={"slc_real": {"_FillValue": -9999}})
    with warns(Code.UNUSED_FLATTENING, Code.NOT_FLATTENED) as caught:
        open_stack(tmp_path / "s.nc")
    assert len(caught) == 2
    assert any("phases may be" in str(warning) for warning in caught)
    stack = open_stack(tmp_path / "s.nc", flattening=["dem_phases", "calibration_phases"], sign="-")
    assert_array_equal(np.isnan(stack["slc"]), np.isnan(slc[0]))
    assert height_of(pickle.loads(pickle.dumps(stack))) == pytest.approx(HEIGHT, abs=0.1)


@pytest.mark.parametrize("form", ["r,i", "real,imag", "axis"])
def test_complex_forms_of_netcdf4(tmp_path, form):
    with h5netcdf.File(tmp_path / "s.nc", "w") as file:
        file.dimensions = {"pass": 7, "line": 48, "sample": 20, "complex": 2}
        file.create_variable("kz", ("pass",), data=KZ)
        if form == "axis":
            file.create_variable("slc", ("pass", "line", "sample", "complex"), data=np.stack([SLC.real, SLC.imag], -1))
        else:
            values = np.asarray(np.rec.fromarrays([SLC.real, SLC.imag], names=form))
            kind = file.create_cmptype(np.dtype(values.dtype.descr), "pair")
            file.create_variable("slc", ("pass", "line", "sample"), kind)
    if form != "axis":
        with h5py.File(tmp_path / "s.nc", "r+") as file:
            file["slc"][...] = values.view(file["slc"].dtype)
    assert_array_equal(open_stack(tmp_path / "s.nc")["slc"], SLC)


def test_dates_and_spelled_out_names_label_tracks_and_polarizations(tmp_path):
    dates = np.arange("2020-01-01", "2020-01-08", dtype="M8[D]")
    dataset = layout_dataset(slc=(("polarization", *IMAGE), [0 * SLC, SLC]))
    dataset.assign_coords(track=dates, polarization=[b"HH", b"HV"]).to_netcdf(tmp_path / "s.nc", engine="h5netcdf")
    stack = open_stack(tmp_path / "s.nc", polarization="HV", tracks=["01-07", "2020-01-02", 0])
    assert_array_equal(stack["slc"], SLC[[6, 1, 0]])


def test_a_cf_map_grid_is_kept(tmp_path):
    dataset = layout_dataset(crs=((), 0, {"crs_wkt": "EPSG:32633"})).rename(azimuth="y", range="x")
    dataset["slc"].attrs["grid_mapping"] = "crs"
    dataset.assign_coords(y=98.5 - 3 * np.arange(48), x=11 + 2 * np.arange(20)).to_netcdf(tmp_path / "s.nc")
    assert open_stack(tmp_path / "s.nc", range=(1, 9)).attrs["transform"] == [2, 0, 12, 0, -3, 100]


@pytest.mark.parametrize("version", MATLAB)
@pytest.mark.parametrize("cells", [False, True])
def test_matlab_stack_in_matlabs_axis_order(tmp_path, version, cells):
    channels = [small.images(KZ_FIELD, height=0).T, SLC.T, SLC.T]
    data = np.stack(channels, axis=-1)
    if cells:
        data = channels if version == "7.3" else np.fromiter(channels, object)
    MATLAB[version](tmp_path / "s.mat", {"k": data, "kz": KZ_FIELD.T, "CHM": KZ_FIELD[0]})
    stack = open_stack(tmp_path / "s.mat", axes=["range", "azimuth", "track", "polarisation"], polarization=1)
    assert_array_equal(stack["slc"], SLC)
    assert height_of(stack) == pytest.approx(HEIGHT, abs=0.1)
    assert len(pickle.dumps(stack)) < SLC.nbytes / 4
    with warns(Code.AXES_ASSUMED, match=r"taken as \[azimuth, range, track, polarization\]"):
        assert open_stack(tmp_path / "s.mat", polarization=0)["slc"].shape == (7, 20, 48)


@pytest.mark.parametrize("version", MATLAB)
def test_matlab_transect_of_conjugated_covariances(tmp_path, version):
    MATLAB[version](tmp_path / "s.mat", {"R": COVARIANCE[5].conj(), "kz_line": KZ_FIELD[:, 5].T, "k0": KZ})
    stack = open_stack(tmp_path / "s.mat", sign="minus")
    assert stack["covariance"].shape == (1, 20, 7, 7)
    assert height_of(stack) == pytest.approx(HEIGHT, abs=0.3)
    assert_array_equal(open_stack(tmp_path / "s.mat", kz="k0")["kz"], KZ)


def test_axes_that_sizes_cannot_settle_must_be_stated(tmp_path):
    scipy.io.savemat(tmp_path / "s.mat", {"s": {"I": SLC[:, :20], "kz": KZ_FIELD[:, 0]}})
    with pytest.raises(TomometError, match="could be"):
        open_stack(tmp_path / "s.mat", axes=IMAGE)
    stack = open_stack(tmp_path / "s.mat", axes={"s.I": IMAGE, "s.kz": ["track", "range"]})
    assert stack["kz"].dims == ("track", "range")


def test_an_old_matlab_file_that_is_too_large_says_so(tmp_path, monkeypatch):
    scipy.io.savemat(tmp_path / "s.mat", {"I": np.zeros_like(SLC)}, do_compression=True)
    monkeypatch.setattr(matlab, "MAX_LOADED_BYTES", SLC.nbytes // 2)
    with pytest.raises(TomometError, match=r"only be read whole.*-v7\.3"):
        open_stack(tmp_path / "s.mat")


@pytest.mark.parametrize("name", ["5.mat", "7.3.mat", "h5netcdf.nc", "scipy.nc"])
@pytest.mark.parametrize("fraction", [0, 0.01, 0.9])
def test_truncated_files_are_named(tmp_path, name, fraction):
    path = tmp_path / name
    if path.suffix == ".mat":
        MATLAB[path.stem](path, {"slc": SLC, "kz": KZ_FIELD})
    else:
        dataset = layout_dataset(slc_real=(IMAGE, SLC.real), slc_imag=(IMAGE, SLC.imag))
        dataset.drop_vars("slc").to_netcdf(path, engine=path.stem)
    path.write_bytes(path.read_bytes()[: int(fraction * path.stat().st_size)])
    with pytest.raises(TomometError, match=f"{name}: cannot be read.*complete"):
        open_stack(path)


@pytest.mark.parametrize(
    ("dataset", "message"),
    [
        (layout_dataset(slc=(IMAGE, abs(SLC))), "slc is real-valued"),
        (layout_dataset(slc=(IMAGE, abs(SLC) + 0j)), "no imaginary part"),
        (layout_dataset(kz=(IMAGE, 0 * KZ_FIELD)), "same for all tracks"),
        (layout_dataset(kz=("track", KZ + np.where(KZ, 0, np.nan))), "not finite"),
        (layout_dataset().isel(track=[0, 1]), "at least 3 tracks"),
        (layout_dataset().isel(track=[0, 1] * 65), "limit of 128"),
        (layout_dataset().drop_vars("kz"), "no (variable )?kz"),
        (xr.Dataset({"covariance": (MATRIX, np.triu(COVARIANCE)), "kz": ("track", KZ)}), "not Hermitian"),
        (xr.Dataset({"covariance": (MATRIX, COVARIANCE), "kz": ("track", KZ[1:])}), "7 tracks but kz for 6"),
        (xr.Dataset({"covariance": (MATRIX, COVARIANCE, {"looks": "many"}), "kz": ("track", KZ)}), "looks is 'many'"),
    ],
)
def test_bad_stacks_are_refused_from_memory_and_from_a_file(tmp_path, dataset, message):
    with pytest.raises(TomometError, match=f"^mine: .*{message}"):
        conform(dataset, "mine")
    dataset.to_netcdf(tmp_path / "s.nc", engine="h5netcdf")
    with pytest.raises(TomometError, match=rf"s\.nc: .*{message}"):
        open_stack(tmp_path / "s.nc")


def test_a_wrong_name_gets_the_right_one(tmp_path):
    layout_dataset().to_netcdf(tmp_path / "s.nc", engine="h5netcdf")
    with pytest.raises(TomometError, match=r"no variable SLC.*Did you mean slc"):
        open_stack(tmp_path / "s.nc", slc="SLC")
    with pytest.raises(TomometError, match=r"unknown key polarisation\. Did you mean polarization"):
        open_stack(tmp_path / "s.nc", polarisation="HV")


def test_a_map_grid_may_be_given_as_rasterios_objects():
    stack = conform(layout_dataset().assign_attrs(crs=CRS.from_epsg(32633), transform=Affine(2, 0, 10, 0, -3, 100)), "")
    assert (CRS.from_wkt(stack.attrs["crs"]).to_epsg(), stack.attrs["transform"]) == (32633, [2, 0, 10, 0, -3, 100])


def test_dask_arrays_become_plain_windows_and_the_users_dataset_is_untouched():
    dataset = layout_dataset().transpose("range", ...).chunk(azimuth=16, range=10)
    stack = conform(dataset, "")
    assert stack["slc"].chunks is None
    assert stack["slc"].encoding["preferred_chunks"] == {"azimuth": 16, "range": 10}
    assert_allclose(stack["slc"][:, 3:20, 5], SLC[:, 3:20, 5])
    assert dataset["slc"].chunks
    assert not dataset["slc"].encoding
    with pytest.raises(TomometError, match="same for all tracks"):
        conform(stack.assign(kz=stack["kz"] * 0), "")
