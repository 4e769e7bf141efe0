"""Covariance cubes of varied forests under known phase screens, for testing self-calibration."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

from tomomet._config.campaign import MultilookSettings
from tomomet._pipeline.calibration import CellGrid, fit_screens, screens_at
from tomomet._pipeline.grid import make_grid
from tomomet._pipeline.patches import PatchReader
from tomomet._readers.stack.layout import conform


def _irregular(tracks, step, seed):
    return np.cumsum(step * np.random.default_rng(seed).uniform(0.4, 1.6, tracks))


GEOMETRIES = {
    "3 uneven": np.array([-0.047, 0, 0.073]),
    "3 even": np.array([-0.05, 0, 0.052]),
    "4 uneven": np.array([0, 0.04, 0.11, 0.165]),
    "5 even": 0.055 * np.arange(5),
    "6 uneven": _irregular(6, 0.05, 1),
    "7 nearly even": np.array([0.002, 0.051, -0.104, 0.158, -0.055, 0.109, -0.161]),
    "7 in clusters": np.array([0, 0.05, 0.052, 0.055, 0.118, 0.12, -0.049]),
    "12 uneven": _irregular(12, 0.05, 2),
    "25 uneven": _irregular(25, 0.045, 3),
}


@dataclass(frozen=True)
class Conditions:
    shape: tuple[int, int] = (48, 40)
    looks: int = 50
    tops: tuple[float, float] = (5.0, 45.0)
    ground_db: float = -3.0
    """The ground's power over the canopy's. It varies by 4 dB from place to place."""
    relief: float = 5.0
    """The standard deviation of the ground's height."""
    smear: float = 0.0
    """Metres of height in a range cell."""
    slopes: float = 0.0
    """The standard deviation of the logarithm of kz's stretch."""
    ageing: float = 0.0
    """The share of its coherence that the canopy loses between the first and the last pass."""
    water: float = 0.0
    """The share of the scene that has no coherence."""
    screens: float = 0.0
    """In radians, smooth over some 15 pixels."""
    offsets: float = 0.0
    """In radians, constant over the scene."""


class Cube(NamedTuple):
    stack: xr.Dataset
    screens: np.ndarray
    """(azimuth, range, track), with no part that is common to the tracks or proportional to kz."""
    mean_height: np.ndarray
    """NaN on water."""
    spread: np.ndarray


def miscalibrated_cube(kz, conditions, seed=0):
    """The same seed gives the same forest and speckle, whatever the screens and offsets."""
    random, shape, tracks = np.random.default_rng(seed), conditions.shape, len(kz)

    def field(scale, count=1):
        margin = round(3 * scale)
        white = random.normal(size=(shape[0] + 2 * margin, shape[1] + 2 * margin, count))
        smooth = gaussian_filter(white, (scale, scale, 0))[margin:-margin, margin:-margin]
        return smooth * 2 * np.sqrt(np.pi) * scale

    low, high = conditions.tops
    top = np.clip((low + high) / 2 + (high - low) / 3.5 * (0.9 * field(6) + 0.4 * field(0.6)), low, high)
    levels = np.linspace(0, 1, 41)
    canopy = np.exp(-0.5 * ((levels - 0.7 - 0.08 * field(5)) / (0.2 * np.exp(0.4 * field(5)))) ** 2)
    canopy /= canopy.sum(-1, keepdims=True)
    ground, floor = conditions.relief * field(2), 10 ** ((conditions.ground_db + 4 * field(4)) / 10)
    local = kz * np.exp(conditions.slopes * field(2))
    steering = np.exp(1j * local[..., None] * (top * levels)[..., None, :])
    passes = np.argsort(np.argsort(kz)) / (tracks - 1)
    volume = (steering * canopy[..., None, :]) @ steering.conj().swapaxes(-1, -2)
    signal = (volume * (1 - conditions.ageing) ** np.sqrt(abs(passes[:, None] - passes)) + floor[..., None]) / (
        1 + floor[..., None]
    )
    signal *= np.maximum(1 - abs(local[..., :, None] - local[..., None, :]) * conditions.smear / (2 * np.pi), 0)
    wet = field(5)[..., 0]
    water = wet > np.quantile(wet, 1 - conditions.water)
    signal[water] = 0
    white = random.normal(size=(*shape, tracks, 2 * conditions.looks)).view(complex)
    samples = np.linalg.cholesky(signal + 0.1 * np.eye(tracks)) @ white

    screens = conditions.screens * field(15, tracks) + conditions.offsets * random.normal(size=tracks)
    heights = np.stack([np.ones(tracks), kz], 1)
    screens -= screens @ heights @ np.linalg.pinv(heights)
    samples *= np.exp(1j * (screens + local * ground))[..., None]
    covariance = (samples @ samples.conj().swapaxes(-1, -2) / (2 * conditions.looks)).astype(np.complex64)
    mean, square = ((canopy * (top * levels) ** power).sum(-1) / (1 + floor[..., 0]) for power in (1, 2))
    variables = {"covariance": (("azimuth", "range", "track_i", "track_j"), covariance), "kz": ("track", kz)}
    stack = xr.Dataset(variables, attrs={"looks": conditions.looks})
    return Cube(stack, screens, np.where(water, np.nan, ground[..., 0] + mean), np.sqrt(square - mean**2))


def self_calibrate(stack, window=None, looks_per_sample=None, height_range=None, stride=None):
    """The store's calibration group, and its phases at every pixel (azimuth, range, track), without a run."""
    stack = conform(stack, "The stack")
    grid = make_grid(stack, MultilookSettings(window=window, stride=stride))
    cells = CellGrid(stack, grid, looks_per_sample or stack.attrs.get("looks"))
    source = PatchReader(stack, cells.blocks, cells.blocks.tiles())
    blocks = {tile: cells.measure(source.read_tile(tile), tile) for tile in cells.blocks.tiles()}
    screens = fit_screens(stack, cells, blocks, height_range)
    return screens, screens_at(screens, *(slice(0, size) for size in grid.shape))
