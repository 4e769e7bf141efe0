"""The coverage of the error bars, from SLCs to maps."""

import numpy as np
import pytest
import xarray as xr
from support.campaigns import KZ

import tomomet
from scripts.known_answers.forests import forests
from tomomet._simulation.echoes import draw_slc

STANDS = (10, 12)
SAMPLES_PER_STAND = (48, 32)
WINDOW = (12, 8)


def as_image(values, size):
    """Return one value a stand as an image with `size` pixels a stand."""
    return values.reshape(*STANDS, *values.shape[1:]).repeat(size[0], 0).repeat(size[1], 1)


def test_intervals_from_oversampled_slcs_cover_the_truth_in_short_and_tall_forest():
    truth = forests(KZ, np.prod(STANDS), looks=5000)
    factor = as_image(np.linalg.cholesky(truth.covariance).astype(np.complex64), SAMPLES_PER_STAND)
    slc = draw_slc(factor, 2.0, np.random.default_rng(0))
    stack = xr.Dataset({"slc": (("track", "azimuth", "range"), slc), "kz": ("track", KZ)})
    maps = tomomet.process(stack, window=WINDOW).compute()

    # The power of one track varies from window to window by one over the square root of the looks.
    power = xr.DataArray(np.abs(slc) ** 2).coarsen(dim_1=WINDOW[0], dim_2=WINDOW[1]).mean().values
    assert maps.attrs["looks"] == pytest.approx(power.mean() ** 2 / power.var(), rel=0.07)

    tall = as_image(truth.top > 25, (4, 4))
    expected = {"mean_height": truth.mean_height, "spread": truth.spread, "power": np.ones_like(truth.top)}
    for name, values in expected.items():
        inside = np.abs(maps[name].values - as_image(values, (4, 4))) < 1.96 * maps[f"{name}_std"].values
        for forest in (tall, ~tall):
            assert 0.88 <= inside[forest].mean() <= 0.99, name
