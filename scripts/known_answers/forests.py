"""Random forests with known moments, as sample covariances. The accuracy study and the tests share them."""

from typing import NamedTuple

import numpy as np


class Forests(NamedTuple):
    covariance: np.ndarray
    mean_height: np.ndarray
    spread: np.ndarray
    top: np.ndarray


def speckle(covariance, looks, rng):
    """Sample covariances of this many independent looks."""
    white = rng.standard_normal((*covariance.shape[:-1], 2 * looks)).view(complex)
    samples = np.linalg.cholesky(covariance) @ white
    return samples @ samples.conj().swapaxes(-1, -2) / (2 * looks)


def forests(kz, count, looks, seed=0, *, snr_db=10.0, phase_error=0.0, decorrelation=0.0):
    """Ground plus one of four canopy shapes, 5 to 45 m tall, with a power of 1."""
    rng = np.random.default_rng(seed)

    def between(low, high):
        return rng.uniform(low, high, (count, 1))

    top, ground, level = between(5, 45), between(0.1, 0.6), (np.arange(48) + 0.5) / 48
    shapes = [
        np.exp(-0.5 * ((level - between(0.55, 0.75)) / between(0.1, 0.2)) ** 2),
        1.0 * (level > between(0, 0.5)),
        np.exp(level * between(0, 4)),
        level ** between(1, 4) * (1 - level) ** between(0.5, 2),
    ]
    canopy = np.choose(rng.integers(4, size=(count, 1)), shapes)
    power = np.hstack([ground, (1 - ground) * canopy / canopy.sum(1, keepdims=True)])
    height = top * np.append(0, level)
    mean = (power * height).sum(1)

    tracks = kz.shape[-1]
    phase = kz[..., None] * height[:, None] + phase_error * rng.standard_normal((count, tracks, 1))
    steering = np.exp(1j * phase)
    dates = rng.permutation(tracks) / (tracks - 1)
    signal = (steering * power[:, None]) @ steering.conj().swapaxes(1, 2)
    signal *= (1 - decorrelation) ** abs(dates[:, None] - dates)
    covariance = speckle(signal + 10 ** (-snr_db / 10) * np.eye(tracks), looks, rng)
    return Forests(covariance, mean, np.sqrt((power * height**2).sum(1) - mean**2), top[:, 0])


def rmse(values, truth):
    return float(np.sqrt(np.mean((values - truth) ** 2)))


def coverage(result, scene):
    """How often the 95 % intervals of height, spread and power hold the truth, in forest under 20 m and over 30 m."""
    errors = [result.mean_height - scene.mean_height, result.spread - scene.spread, result.power - 1]
    held = np.abs(errors) < 1.96 * np.array([result.mean_height_std, result.spread_std, result.power_std])
    return np.array([held[:, scene.top < 20].mean(axis=1), held[:, scene.top > 30].mean(axis=1)])
