"""The measured oversampling of simulated speckle, against its closed form."""

import numpy as np
import pytest

from tomomet._estimators.looks import measure_oversampling

SIZE = 64


def band_limited(rng, shares):
    """Patches of speckle that fills a share of the band on each axis, off centre as with a Doppler centroid."""
    frequency = np.fft.fftfreq(4 * SIZE)
    bands = [np.abs((frequency - 0.2 + 0.5) % 1 - 0.5) <= share / 2 for share in shares]
    spectrum = rng.standard_normal((4, 4 * SIZE, 4 * SIZE, 2)).view(complex)[..., 0] * np.outer(*bands)
    image = np.fft.ifft2(spectrum).astype(np.complex64)
    return [image[:, row : row + SIZE, column : column + SIZE] for row in (0, 128) for column in (0, 90, 180)]


def closed_form(window, shares):
    offsets = [np.subtract.outer(np.arange(size), np.arange(size)) for size in window]
    return np.prod([np.sum(np.sinc(s * lags) ** 2) / len(lags) for s, lags in zip(shares, offsets, strict=True)])


@pytest.mark.parametrize("window", [(7, 7), (20, 2), (1, 9)])
@pytest.mark.parametrize("shares", [(1, 1), (0.8, 0.82), (0.4, 0.9)])
def test_matches_the_closed_form_whatever_the_texture_and_gaps(window, shares):
    rng = np.random.default_rng(1)
    patches = band_limited(rng, shares)
    expected = closed_form(window, shares)
    assert measure_oversampling(patches, window) == pytest.approx(expected, rel=0.03)

    for patch in patches:
        patch *= np.kron(10 ** rng.uniform(-3, 3, (8, 8)), np.ones((8, 8))).astype(np.float32)
        patch[0, :20] = np.nan
        patch[1, :, 50:] = 0
    patches[0] = np.ones_like(patches[0])  # Not speckle at all.
    assert measure_oversampling(patches, window) == pytest.approx(expected, rel=0.04)


def test_without_valid_samples_they_count_as_independent():
    assert measure_oversampling([np.zeros((3, 20, 20), np.complex64)], (7, 7)) == 1
    assert measure_oversampling([], (7, 7)) == 1


@pytest.mark.parametrize("kept", [slice(None), slice(1, None)], ids=["with its primary", "without"])
@pytest.mark.parametrize("shares", [(1, 1), (0.8, 0.82), (0.4, 0.9)])
def test_a_stack_referenced_to_its_primarys_phase_keeps_its_looks(shares, kept):
    rng = np.random.default_rng(2)
    mixing = np.linalg.cholesky(0.7 + 0.3 * np.eye(4))
    coherent = [np.einsum("mn,nar->mar", mixing, patch) for patch in band_limited(rng, shares)]
    texture = 10 ** np.sin(np.arange(SIZE) / 20)
    referenced = [(texture * patch * np.exp(-1j * np.angle(patch[0])))[kept] for patch in coherent]
    assert measure_oversampling(referenced, (7, 7)) == pytest.approx(closed_form((7, 7), shares), rel=0.08)
