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


def _uneven_kz(tracks, step, seed):
    return np.cumsum(step * np.random.default_rng(seed).uniform(0.4, 1.6, tracks))


GEOMETRIES = {
    "3 uneven": np.array([-0.047, 0, 0.073]),
    "3 even": np.array([-0.05, 0, 0.052]),
    "4 uneven": np.array([0, 0.04, 0.11, 0.165]),
    "5 even": 0.055 * np.arange(5),
    "6 uneven": _uneven_kz(6, 0.05, 1),
    "7 nearly even": np.array([0.002, 0.051, -0.104, 0.158, -0.055, 0.109, -0.161]),
    "7 in clusters": np.array([0, 0.05, 0.052, 0.055, 0.118, 0.12, -0.049]),
    "12 uneven": _uneven_kz(12, 0.05, 2),
    "25 uneven": _uneven_kz(25, 0.045, 3),
}
"""The kz of each track, in rad/m, for some kinds of stack."""


@dataclass(frozen=True)
class Conditions:
    """The forest, the radar and the errors of a simulated cube."""

    shape: tuple[int, int] = (48, 40)
    looks: int = 50
    tops: tuple[float, float] = (5.0, 45.0)
    """The lowest and the highest canopy top, in metres."""
    ground_db: float = -3.0
    """The ground's power over the canopy's. It varies by 4 dB from place to place."""
    relief: float = 5.0
    """The standard deviation of the ground's height."""
    smear: float = 0.0
    """The metres of height in a range cell."""
    slopes: float = 0.0
    """The standard deviation of the logarithm of the slope factor."""
    ageing: float = 0.0
    """The share of its coherence that the canopy loses between the first and the last pass."""
    water: float = 0.0
    """The share of the scene that has no coherence."""
    screens: float = 0.0
    """The RMS, in radians, of phase errors that are smooth over some 15 pixels."""
    offsets: float = 0.0
    """The RMS, in radians, of phase errors that are constant over the scene."""


class Cube(NamedTuple):
    """A stack of covariances, and the truth about it."""

    stack: xr.Dataset
    screens: np.ndarray
    """(azimuth, range, track), with no part that is common to the tracks or proportional to kz."""
    mean_height: np.ndarray
    """(azimuth, range), NaN on water."""
    spread: np.ndarray


def miscalibrated_cube(kz, conditions, seed=0):
    """Return a simulated cube. The same seed gives the same forest and speckle, whatever the screens and offsets."""
    random = np.random.default_rng(seed)
    shape = conditions.shape
    tracks = len(kz)

    def field(scale, count=1):
        """Return random fields (azimuth, range, count) of unit variance, smooth over `scale` pixels."""
        margin = round(3 * scale)
        white = random.normal(size=(shape[0] + 2 * margin, shape[1] + 2 * margin, count))
        smooth = gaussian_filter(white, (scale, scale, 0))[margin:-margin, margin:-margin]
        return smooth * 2 * np.sqrt(np.pi) * scale

    # The forest: a Gaussian canopy of unit power over a thin ground.
    low, high = conditions.tops
    top = np.clip((low + high) / 2 + (high - low) / 3.5 * (0.9 * field(6) + 0.4 * field(0.6)), low, high)
    levels = np.linspace(0, 1, 41)
    heights = top * levels
    canopy = np.exp(-0.5 * ((levels - 0.7 - 0.08 * field(5)) / (0.2 * np.exp(0.4 * field(5)))) ** 2)
    canopy /= canopy.sum(-1, keepdims=True)
    ground_height = conditions.relief * field(2)
    ground_power = 10 ** ((conditions.ground_db + 4 * field(4)) / 10)

    # Its coherences, with temporal and baseline decorrelation. The passes are flown in the order of their kz.
    local_kz = kz * np.exp(conditions.slopes * field(2))
    steering = np.exp(1j * local_kz[..., None] * heights[..., None, :])
    volume = (steering * canopy[..., None, :]) @ steering.conj().swapaxes(-1, -2)
    times = np.argsort(np.argsort(kz)) / (tracks - 1)
    temporal_coherence = (1 - conditions.ageing) ** np.sqrt(abs(times[:, None] - times))
    signal = (volume * temporal_coherence + ground_power[..., None]) / (1 + ground_power[..., None])
    lag = local_kz[..., :, None] - local_kz[..., None, :]
    signal *= np.maximum(1 - abs(lag) * conditions.smear / (2 * np.pi), 0)
    wetness = field(5)[..., 0]
    water = wetness > np.quantile(wetness, 1 - conditions.water)
    signal[water] = 0

    # The samples, with noise and with phase errors of which no part is a height.
    white = random.normal(size=(*shape, tracks, 2 * conditions.looks)).view(complex)
    samples = np.linalg.cholesky(signal + 0.1 * np.eye(tracks)) @ white
    screens = conditions.screens * field(15, tracks) + conditions.offsets * random.normal(size=tracks)
    height_basis = np.stack([np.ones(tracks), kz], 1)
    screens -= screens @ height_basis @ np.linalg.pinv(height_basis)
    samples *= np.exp(1j * (screens + local_kz * ground_height))[..., None]
    covariance = (samples @ samples.conj().swapaxes(-1, -2) / (2 * conditions.looks)).astype(np.complex64)

    variables = {"covariance": (("azimuth", "range", "track_i", "track_j"), covariance), "kz": ("track", kz)}
    stack = xr.Dataset(variables, attrs={"looks": conditions.looks})
    mean, mean_square = ((canopy * heights**power).sum(-1) / (1 + ground_power[..., 0]) for power in (1, 2))
    return Cube(stack, screens, np.where(water, np.nan, ground_height[..., 0] + mean), np.sqrt(mean_square - mean**2))


def self_calibrate(stack, window=None, looks_per_sample=None, height_range=None, stride=None):
    """Return the store's calibration group, and its phases at every pixel (azimuth, range, track), without a run."""
    stack = conform(stack, "The stack")
    grid = make_grid(stack, MultilookSettings(window=window, stride=stride))
    cells = CellGrid(stack, grid, looks_per_sample or stack.attrs.get("looks"))
    reader = PatchReader(stack, cells.blocks, cells.blocks.tiles())
    blocks = {tile: cells.measure(reader.read_tile(tile), tile) for tile in cells.blocks.tiles()}
    screens = fit_screens(stack, cells, blocks, height_range)
    return screens, screens_at(screens, *(slice(0, size) for size in grid.shape))
