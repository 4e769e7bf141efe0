"""The part of the tracks' phases that is a height. A layer at z gives kz z, which no stack can tell from an error."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomomet._numerics.geometry import height_of_ambiguity

TRIALS_PER_RESOLUTION = 6


def height_in(phase: NDArray[Any], kz: NDArray[Any]) -> NDArray[Any]:
    """The height that unwrapped phases (..., track) hold: their least-squares slope against kz."""
    kz = kz - kz.mean(-1, keepdims=True)
    return (phase * kz).sum(-1) / (kz**2).sum(-1)


def without_height(phase: NDArray[Any], kz: NDArray[Any]) -> NDArray[Any]:
    """Unwrapped phases (..., track) less their height and their mean."""
    rest = phase - height_in(phase, kz)[..., None] * kz
    return rest - rest.mean(-1, keepdims=True)


def turn(angle: NDArray[Any]) -> NDArray[np.complex64]:
    """exp(j angle), many times faster than NumPy's complex exponential."""
    angle, result = angle.astype(np.float32), np.empty(angle.shape, np.complex64)
    result.real, result.imag = np.cos(angle), np.sin(angle)
    return result


def nearest_layer(phase: NDArray[Any], kz: NDArray[Any], reach: float = 0.5) -> NDArray[np.float64]:
    """Phases (..., track) unwrapped about those of the layer that they match best, within `reach` ambiguities of 0."""
    steps = round(2 * reach * TRIALS_PER_RESOLUTION * (kz.shape[-1] - 1))
    ambiguity, phasors = height_of_ambiguity(kz)[..., None], turn(phase)
    best, share = np.zeros(phase.shape[:-1]), np.zeros(phase.shape[:-1])
    for trial in np.linspace(-reach, reach, steps + 1):
        # Even tracks match as well one ambiguity away. Nearly even ones should then take the nearer height.
        match = abs((phasors * turn(-trial * ambiguity * kz)).sum(-1)) * (1 - 0.02 * trial**2)
        best, share = np.maximum(match, best), np.where(match > best, trial, share)
    return unwrapped_about(phase, share[..., None] * ambiguity * kz)


def unwrapped_about(phase: NDArray[Any], layer: NDArray[Any]) -> NDArray[np.float64]:
    common = np.angle(turn(phase - layer).sum(-1, keepdims=True))
    return phase - 2 * np.pi * np.rint((phase - layer - common) / (2 * np.pi)).astype(float)
