"""The store's own reader, against xarray's."""

import numpy as np
import pytest
import xarray as xr
from support.made_up_maps import make_maps

from tomomet._errors import StoreError
from tomomet._store.map_store import MapStore
from tomomet._store.opening import open_maps


@pytest.fixture
def path(tmp_path):
    maps = make_maps(0, shape=(11, 9))[["mean_height", "flags"]]
    store = MapStore(str(tmp_path / "maps.zarr"))
    maps = maps.expand_dims(polarization=["HH", "HV"]).assign_coords(azimuth=np.arange(11) * 4 + 1.5)
    store.create(maps, None, (4, 5), {})
    for row, column in np.ndindex(3, 2):
        part = maps.isel(azimuth=slice(4 * row, 4 * row + 4), range=slice(5 * column, 5 * column + 5))
        store.writer.write((row, column), {name: array.values for name, array in part.items()}, "0")
    store.finish()
    return tmp_path / "maps.zarr"


@pytest.mark.parametrize("rows", [slice(None), slice(9, 1, -3), slice(3, 3), 7, [10, 0, 1, 1, 6]])
def test_it_reads_what_xarray_reads(path, rows):
    (path / "mean_height/1.1.0").unlink()
    ours, theirs = open_maps(path), xr.open_zarr(path, chunks=None)
    xr.testing.assert_identical(*(maps.isel(azimuth=rows, range=slice(1, None, 2)) for maps in (ours, theirs)))


def test_a_store_that_another_program_rewrote_still_opens(path, tmp_path):
    maps = xr.open_zarr(path, chunks=None).drop_encoding()
    maps.to_zarr(tmp_path / "copy.zarr", zarr_format=2)
    xr.testing.assert_identical(open_maps(tmp_path / "copy.zarr"), maps)


def test_a_damaged_chunk_is_named(path):
    (path / "flags/0.2.1").write_bytes(b"cut")
    with pytest.raises(StoreError, match=r"flags/0\.2\.1 is damaged"):
        open_maps(path).load()
