"""Opening a store, and refusing what is none."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from support.campaigns import KZ, true_height

from tomomet import TomometError
from tomomet._maps import Flag
from tomomet._store.opening import open_maps, open_survey


@pytest.fixture
def store(tmp_path):
    """Return what release 0.1.0 made of ``make_stack((40, 35))`` without its first window. Never remake it."""
    shutil.unpack_archive(Path(__file__).with_name("format_1.zip"), tmp_path / "maps.zarr")
    return tmp_path / "maps.zarr"


def test_a_store_of_format_1_still_opens(store):
    maps = open_maps(store)
    expected = true_height((40, 35)).reshape(5, 8, 7, 5).mean(axis=(1, 3))
    expected[0, 0] = np.nan
    np.testing.assert_allclose(maps.mean_height, expected, atol=1.5)
    assert maps.flags.dtype == np.uint16
    assert maps.flags[0, 0] == Flag.NO_DATA
    assert maps.attrs["settings"]["multilook"]["window"] == [8, 5]
    np.testing.assert_array_equal(maps.azimuth, [3.5, 11.5, 19.5, 27.5, 35.5])
    survey = open_survey(store)
    assert survey.covariance.shape == (34, 7, 7)
    np.testing.assert_allclose(survey.swath_kz.mean("swath"), KZ, atol=1e-9)


def test_a_later_format_asks_for_an_upgrade(store):
    attrs = json.loads((store / ".zattrs").read_text())
    (store / ".zattrs").write_text(json.dumps(attrs | {"format_version": 2}))
    with pytest.raises(TomometError, match="Upgrade tomomet"):
        open_maps(store)


@pytest.mark.parametrize(("name", "cause"), [("absent", "does not exist"), ("power", "not a tomomet map store")])
def test_other_paths_are_explained(store, name, cause):
    with pytest.raises(TomometError, match=cause):
        open_maps(store / name)
