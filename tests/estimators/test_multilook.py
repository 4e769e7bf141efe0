"""The window sums of the CPU and of the GPU, against a slow version in NumPy."""

from functools import partial

import jax
import numpy as np
import pytest

from tomomet._estimators.multilook import polarimetric_covariances, unpack, window_covariances
from tomomet._jit.compiling import jit_for

platforms = pytest.mark.parametrize("platform", ["cpu", "gpu"])
"""The way of summing that each uses. Both run on the CPU here."""


def multilook(samples, window, stride, platform="cpu"):
    function = partial(window_covariances, window=window, stride=stride, platform=platform)
    return [values[0] for values in averaged(function, samples[None])]


def averaged(function, samples):
    covariance, count = jit_for("cpu", function)(samples)
    return np.asarray(jax.lax.complex(*unpack(covariance))), np.asarray(count)


def speckle(shape, seed=0):
    return np.random.default_rng(seed).standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]


def slow_multilook(slc, window, stride):
    slc = slc.astype(complex)
    starts = [range(0, size - w + 1, s) for size, w, s in zip(slc.shape[1:], window, stride, strict=True)]
    covariance = np.full((*map(len, starts), len(slc), len(slc)), np.nan, complex)
    count = np.zeros(covariance.shape[:2], int)
    for i, row in enumerate(starts[0]):
        for j, column in enumerate(starts[1]):
            samples = slc[:, row : row + window[0], column : column + window[1]].reshape(len(slc), -1)
            samples = samples[:, (np.isfinite(samples) & (samples != 0)).all(axis=0)]
            count[i, j] = samples.shape[1]
            if samples.size:
                covariance[i, j] = samples @ samples.conj().T / samples.shape[1]
    return covariance, count


def assert_same(actual, expected):
    np.testing.assert_array_equal(actual[1], expected[1])
    power = np.einsum("...ii", expected[0]).real[..., None, None]
    with np.errstate(invalid="ignore"):
        np.testing.assert_allclose(actual[0] / power, expected[0] / power, atol=1e-6, rtol=0)
    assert np.isnan(actual[0][actual[1] == 0]).all()


@platforms
@pytest.mark.parametrize(
    ("window", "stride"),
    [
        ((5, 3), (5, 3)),
        ((20, 3), (20, 3)),
        ((19, 11), (4, 6)),
        ((2, 1), (3, 5)),
        ((6, 4), (1, 1)),
        ((1, 75), (1, 2)),
        ((41, 9), (1, 9)),
    ],
)
def test_matches_a_slow_version_with_gaps_and_extreme_powers(window, stride, platform):
    slc = speckle((3, 41, 80))
    slc[:, :, 40:] *= 1e-6
    slc[:, 7, 9] *= 1e6  # A running sum would never recover from this.
    slc[0, 20:30, :12] = np.nan
    slc[1, 3, 50] = 0
    slc[2, 35, 60] = complex(1, np.inf)
    assert_same(multilook(slc, window, stride, platform), slow_multilook(slc, window, stride))


def test_a_wholly_missing_image_gives_nan_and_no_samples():
    covariance, count = multilook(np.full((3, 41, 80), np.nan, np.complex64), (5, 3), (5, 3))
    assert np.isnan(covariance).all()
    assert not count.any()


@platforms
@pytest.mark.parametrize(("window", "stride"), [((10, 3), (2, 3)), ((3, 2), (1, 1))])
def test_averaging_single_look_covariances_is_multilooking(window, stride, platform):
    slc = speckle((3, 23, 17))
    slc[1, :12, :4] = np.nan
    slc[2, 15, 9] = 0
    cube = np.einsum("mar,nar->armn", slc, slc.conj())
    assert_same(multilook(cube, window, stride, platform), slow_multilook(slc, window, stride))


def test_common_fill_values_are_missing_samples():
    slc = speckle((3, 41, 80))
    slc[0, 0, :3] = (-9999, -9999 - 9999j, -32768)
    slc[1, 1, :3] = (9.97e36, -3.4e38j, -99999)
    slc[2, 2, 0] = -9999 + 1j
    assert multilook(slc, (5, 3), (5, 3))[1][0, :2].tolist() == [9, 15]


@platforms
def test_polarizations_are_joined_in_one_matrix(platform):
    slc = speckle((4, 3, 12, 10))
    slc[2, 1, 0, 0] = np.nan
    join = partial(polarimetric_covariances, window=(4, 5), stride=(4, 5), platform=platform, channels=((1,), (0, 2)))
    expected = slow_multilook(np.concatenate([slc[1], (slc[0] + slc[2]) / 2]), (4, 5), (4, 5))
    assert_same(averaged(join, slc), expected)

    covariance, _ = averaged(join, np.einsum("pmar,pnar->parmn", slc, slc.conj()))
    hv, hh, vh = (slow_multilook(images, (4, 5), (4, 5))[0][1, 1] for images in slc[:3])
    np.testing.assert_allclose(covariance[1, 1], np.block([[hh, 0 * hh], [0 * hh, (hv + vh) / 2]]), atol=1e-5)
