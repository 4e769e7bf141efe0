"""Widely varied stacks and forests, on which the constants of the automatic order are fitted and nothing is judged."""

from typing import NamedTuple

import numpy as np

from scripts.known_answers.forests import speckle
from scripts.known_answers.scenes import canopy_profiles

TRACKS = (3, 4, 5, 6, 7, 10, 15, 25)
LEVELS = (np.arange(40) + 0.5) / 40


class Stacks(NamedTuple):
    """Arrays of (stack, pixel, ...). The mean kz step is about 1, so the ambiguity is about 2 pi."""

    covariance: np.ndarray
    kz: np.ndarray
    looks: np.ndarray
    system_coherence: np.ndarray
    mean_height: np.ndarray
    spread: np.ndarray
    power: np.ndarray
    faulty: np.ndarray
    """Whether the stack has phase errors or decorrelation."""


def stacks(tracks: int, count: int, pixels: int, seed: int = 0) -> Stacks:
    rng = np.random.default_rng([seed, tracks])
    return Stacks(*map(np.stack, zip(*(_stack(tracks, number, pixels, rng) for number in range(count)), strict=True)))


def _stack(tracks: int, number: int, pixels: int, rng: np.random.Generator) -> Stacks:
    """The number decides the kind of stack, so that every kind occurs. All else is random."""
    kind = ("even", "nearly even", "uneven", "nearly even", "repeated")[number % 5]
    kz, faulty, smeared = _wavenumbers(tracks, kind, rng), number % 2 == 1, number % 3 == 2
    looks = round(np.exp(rng.uniform(np.log(20), np.log(400))))
    # Stacks are planned for forests of up to a third of the ambiguity. Only a good one can go much beyond.
    depth = rng.uniform(0.15, 0.4) if faulty or kind == "repeated" else rng.uniform(0.3, 0.6)
    tallest = 2 * np.pi * (rng.uniform(0.03, 0.15) if number % 7 in (0, 4) else depth)
    height, share = _profiles(pixels, tallest, rng)
    height = height + rng.uniform(-0.6, 0.6, (pixels, 1))

    steering = np.exp(1j * kz[:, None] * height[:, None])
    parts = [(steering[..., s] * share[:, None, s]) @ steering[..., s].conj().mT for s in (slice(3), slice(3, None))]
    coherence, power = 1.0, 1.0
    if faulty and rng.random() < 0.6:  # The canopy decorrelates, with passes in the order of their kz or in any.
        dates = np.argsort(np.argsort(kz)) if rng.random() < 0.5 else rng.permutation(tracks)
        at_once, lasting, passes = rng.uniform(0.6, 1), rng.uniform(0.4, 1), rng.uniform(1, tracks)
        temporal = lasting + (1 - lasting) * np.exp(-abs(dates[:, None] - dates) / passes)
        coherence = np.where(np.eye(tracks), 1, at_once * temporal)
        power = 1 - (1 - at_once) * share[:, 3:].sum(1)
    phases = np.exp(1j * faulty * rng.uniform(0.03, 0.45) * rng.standard_normal((pixels, tracks)))
    critical = np.ptp(kz) * rng.uniform(1, 3) + 1 if smeared else np.inf
    system = 1 - abs(kz[:, None] - kz) / critical
    signal = (parts[0] + coherence * parts[1]) * system * phases[:, :, None] * phases[:, None].conj()
    noise_db = -rng.uniform(0 if faulty else 3, 20) + faulty * rng.uniform(0, 3) * rng.standard_normal(
        (pixels, 1, tracks)
    )

    mean = (share * height).sum(1)
    spread = np.sqrt((share * (height - mean[:, None]) ** 2).sum(1))
    each = np.ones(pixels)
    covariance = speckle(signal + 10 ** (noise_db / 10) * np.eye(tracks), looks, rng)
    return Stacks(
        covariance, each[:, None] * kz, each * looks, each[:, None, None] * system, mean, spread, each * power, faulty
    )


def _wavenumbers(tracks: int, kind: str, rng: np.random.Generator) -> np.ndarray:
    if kind == "repeated" and tracks > 3:
        places = max(3, round(0.65 * tracks))
        return np.append(np.arange(places), rng.integers(places, size=tracks - places)) + rng.normal(0, 0.04, tracks)
    stray = {"even": 0, "uneven": 0.4}.get(kind, 0.15)
    return np.arange(tracks) + np.pad(rng.uniform(-stray, stray, tracks - 2), 1)


def _profiles(pixels: int, tallest: float, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Heights and shares of the power: three points of rough ground, then the canopy. A tenth is bare."""

    def between(low: float, high: float) -> np.ndarray:
        return rng.uniform(low, high, (pixels, 1))

    canopy = canopy_profiles(len(LEVELS))
    canopy = canopy[rng.integers(len(canopy), size=pixels)]
    ground = np.maximum(between(-0.1, 0.8), 0)
    share = np.hstack([ground * [0.25, 0.5, 0.25], (1 - ground) * canopy / canopy.sum(1, keepdims=True)])
    top = tallest * np.maximum(between(-0.1, 1), 0)
    return np.hstack([between(0, 0.05) * [-1, 0, 1], top * LEVELS]), share
