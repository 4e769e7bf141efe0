"""Textbook forests in closed form, for comparing estimators and the paper on any kz. `scenes` has realistic ones."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from scripts.known_answers import scenes

LEVELS = (np.arange(48) + 0.5) / 48


class Forests(NamedTuple):
    covariance: np.ndarray
    mean_height: np.ndarray
    spread: np.ndarray
    top: np.ndarray
    kz: np.ndarray
    system_coherence: np.ndarray | None = None


def speckle(covariance, looks, rng):
    """Sample covariances of this many independent looks."""
    white = rng.standard_normal((*covariance.shape[:-1], 2 * looks)).view(complex)
    samples = np.linalg.cholesky(covariance) @ white
    return samples @ samples.conj().swapaxes(-1, -2) / (2 * looks)


def _profiles(count, rng):
    """Ground plus one of four canopy shapes, 5 to 45 m tall: heights, and shares of the power, the ground's first."""

    def between(low, high):
        return rng.uniform(low, high, (count, 1))

    top, ground = between(5, 45), between(0.1, 0.6)
    shapes = [
        np.exp(-0.5 * ((LEVELS - between(0.55, 0.75)) / between(0.1, 0.2)) ** 2),
        1.0 * (between(0, 0.5) < LEVELS),
        np.exp(LEVELS * between(0, 4)),
        LEVELS ** between(1, 4) * (1 - LEVELS) ** between(0.5, 2),
    ]
    canopy = np.choose(rng.integers(4, size=(count, 1)), shapes)
    power = np.hstack([ground, (1 - ground) * canopy / canopy.sum(1, keepdims=True)])
    return top * np.append(0, LEVELS), power


def _truth(height, power):
    mean = (power * height).sum(1)
    return mean, np.sqrt((power * height**2).sum(1) - mean**2), height[:, -1] / LEVELS[-1]


def forests(kz, count, looks, seed=0, *, snr_db=10.0, phase_error=0.0, decorrelation=0.0):
    """Forests with a power of 1, on flat ground, as a radar of unlimited bandwidth sees them."""
    rng, tracks = np.random.default_rng(seed), kz.shape[-1]
    height, power = _profiles(count, rng)
    phase = kz[..., None] * height[:, None] + phase_error * rng.standard_normal((count, tracks, 1))
    steering = np.exp(1j * phase)
    dates = rng.permutation(tracks) / (tracks - 1)
    signal = (steering * power[:, None]) @ steering.conj().swapaxes(1, 2)
    signal *= (1 - decorrelation) ** abs(dates[:, None] - dates)
    return Forests(speckle(signal + 10 ** (-snr_db / 10) * np.eye(tracks), looks, rng), *_truth(height, power), kz)


def biomass_forests(kz, count, looks, seed=0, *, phase_error=0.05):
    """The HV of the realistic simulator's satellite over level ground, with about this many looks and a power of 1."""
    radar, window = scenes.SATELLITE, (round(looks / 3), 4)
    radar = replace(radar, kz=tuple(1.05 * np.asarray(kz)), sway=0.05, decorrelation_days=250)
    keys = {
        "heights": (5, 45),
        "ground_db": (-3, 5),
        "phase": (phase_error,) * 2,
        "noise_db": (-25, -22),
        "uneven": 0.5,
    }
    inputs, truth = scenes.forests(radar, count, seed, window=window, **keys).only("HV")
    covariance = inputs["covariance"] / truth["power"][:, None, None]
    true = (truth[name] for name in ("mean_height", "spread", "canopy_height"))
    return Forests(covariance, *true, inputs["kz"], inputs["system_coherence"])


def plain_capon(covariance, kz):
    """Mean and spread of the Capon profile above its lower quartile, over the default height range."""
    heights = (np.arange(224) / 224 - 1 / 3) * 2 * np.pi * (kz.shape[-1] - 1) / np.ptp(kz, axis=-1, keepdims=True)
    steering = np.exp(1j * kz[..., None] * heights[..., None, :])
    profile = 1 / ((np.linalg.inv(covariance) @ steering) * steering.conj()).sum(1).real
    excess = np.maximum(profile - np.quantile(profile, 0.25, axis=1, keepdims=True), 0)
    mean, square = ((excess * heights**n).sum(1) / excess.sum(1) for n in (1, 2))
    return mean, np.sqrt(square - mean**2)


def rmse(values, truth):
    return float(np.sqrt(np.mean((values - truth) ** 2)))


def coverage(result, scene):
    """Return the coverage of the 95 % intervals of height, spread and power, in forest under 20 m and over 30 m."""
    errors = [result.mean_height - scene.mean_height, result.spread - scene.spread, result.power - 1]
    covered = np.abs(errors) < 1.96 * np.array([result.mean_height_std, result.spread_std, result.power_std])
    return np.array([covered[:, scene.top < 20].mean(axis=1), covered[:, scene.top > 30].mean(axis=1)])
