"""Reading the samples under windows, and averaging them on the host."""

import jax
import numpy as np
import pytest
from support.campaigns import WINDOW, make_stack, write_stack

import tomomet
from scripts.known_answers.l1c_writer import Scene, write_l1c_stack
from tomomet._config.campaign import MultilookSettings
from tomomet._errors import TomometError
from tomomet._estimators.polar import Polar, to_complex
from tomomet._pipeline.grid import make_grid
from tomomet._pipeline.patches import PatchReader
from tomomet._pipeline.survey import read_windows, survey_input


def grid_of(stack):
    return make_grid(stack, MultilookSettings(window=WINDOW))


def test_windows_with_steps_are_the_means_of_their_samples():
    stack = make_stack().assign(incidence=("range", np.arange(72.0)))
    windows = read_windows(stack, grid_of(stack), (slice(3, 4), slice(2, None, 4)))
    samples = stack.slc.values[:, 24:32, 30:35].reshape(7, -1)
    assert windows.covariance.shape == (1, 1, 3, 7, 7)
    np.testing.assert_allclose(windows.covariance[0, 0, 1], samples @ samples.conj().T / 40, atol=1e-5)
    np.testing.assert_array_equal(windows.kz[0], stack.kz.values.T[[12, 32, 52]])
    np.testing.assert_array_equal(windows.terrain["incidence"], [[12, 32, 52]])


@pytest.mark.parametrize(("applied", "radiometry"), [("none", "gamma0"), ("flattening", None), ("both", None)])
def test_biomass_goes_to_the_device_as_stored_and_gives_the_samples_of_open_stack(tmp_path, applied, radiometry):
    write_l1c_stack(tmp_path, scene=Scene((100, 38), border=5), polarizations=("HH", "HV"), tile=32, applied=applied)
    keys = {"polarization": ["HV", "HH"], "tracks": [6, 1, 3, 2], "azimuth": (3, 100), "radiometry": radiometry}
    stack = tomomet.open_stack(tmp_path, **keys).isel(range=slice(3, None))
    grid = grid_of(stack).with_tile((7, 4))
    reader = PatchReader(stack, grid, grid.tiles())
    for tile in grid.tiles():
        patch = reader.read_tile(tile)
        assert isinstance(patch.data, Polar)
        rows, columns = (axis.samples_of(part) for axis, part in zip(grid, grid.pixels_of(tile), strict=True))
        expected = stack.slc.values[..., rows, columns]
        samples = np.asarray(jax.jit(to_complex)(patch.data))[..., : expected.shape[2], : expected.shape[3]]
        np.testing.assert_allclose(samples, expected, rtol=1e-4, atol=1e-5)


def test_biomass_samples_that_a_user_has_changed_are_read_as_they_now_are(tmp_path):
    write_l1c_stack(tmp_path, scene=Scene((32, 20)), polarizations=("HV",), tile=32)
    stack = tomomet.open_stack(tmp_path)
    for changed in (stack.isel(range=slice(None, None, 2)), stack.assign(slc=2 * stack.slc)):
        patch = PatchReader(changed, grid_of(changed), []).read((slice(0, 2), slice(0, 2)), (2, 2))
        np.testing.assert_array_equal(patch.data[0], changed.slc[:, :16, :10])


def test_a_stack_that_can_be_read_nowhere_is_named(tmp_path):
    stack = tomomet.open_stack(write_stack(tmp_path / "stack.zarr"))
    for chunk in (tmp_path / "stack.zarr/slc").glob("[0-9]*"):
        chunk.write_bytes(b"damaged")
    with pytest.raises(TomometError, match=r"stack\.zarr cannot be read.*download it again"):
        survey_input(PatchReader(stack, grid_of(stack)))
