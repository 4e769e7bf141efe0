"""What a radar records of a landscape of point scatterers, and the true maps of those scatterers.

No covariance model is assumed. The stretch of slopes, the range response and layover all follow from the geometry.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft, sparse
from scipy.ndimage import uniform_filter

from tomomet._estimators.forest.prior import TOP_SHARE
from tomomet._maps import Pair
from tomomet._simulation.landscape import TALLEST, Land, Landscape, Lattice, Values
from tomomet._simulation.radar import HAMMING, Radar

Complex = NDArray[np.complex64]


def draw_slc(factor: Complex, oversampling: float, random: np.random.Generator) -> Complex:
    """Single-look samples (track, azimuth, range), with `oversampling` samples to an independent look."""
    return np.einsum("armn,arn->mar", factor, draw_speckle(factor.shape[:3], oversampling, random))


def draw_speckle(shape: tuple[int, ...], oversampling: float, random: np.random.Generator) -> Complex:
    """Independent images (azimuth, range, image) of unit power."""
    rows, columns, images = shape
    if oversampling == 1:
        return white(shape, random)
    # With 256 frequencies or more an axis, the band's width is right to 0.5 %.
    plane = max(rows, 256), max(columns, 256)
    along, across = (np.abs(np.fft.fftfreq(size)) <= 0.5 / np.sqrt(oversampling) for size in plane)
    band = np.outer(along, across).astype(np.float32)
    spectrum = white((*plane, images), random) * (band / np.sqrt(band.mean()))[..., None]
    return np.fft.ifft2(spectrum, axes=(0, 1), norm="ortho")[:rows, :columns].astype(np.complex64)


def draw_covariance(factor: Complex, looks: int, random: np.random.Generator) -> Complex:
    """Sample covariances of `looks` independent looks. Bartlett's decomposition makes any count equally cheap."""
    pixels, tracks = factor.shape[:2], factor.shape[-1]
    diagonal = np.arange(min(looks, tracks))
    bartlett = np.tril(white((*pixels, tracks, diagonal.size), random), -1)
    bartlett[..., diagonal, diagonal] = np.sqrt(random.gamma(looks - diagonal, size=(*pixels, diagonal.size)))
    root = factor @ bartlett
    total = root @ root.conj().swapaxes(-1, -2)
    return (total + total.conj().swapaxes(-1, -2)) * np.float32(0.5 / looks)  # Hermitian to the last bit


def white(shape: tuple[int, ...], random: np.random.Generator) -> Complex:
    """Circular Gaussian noise of unit power."""
    parts = random.standard_normal((*shape, 2), np.float32) * np.float32(np.sqrt(0.5))
    return parts.view(np.complex64)[..., 0]


POLARIZATIONS = ("HH", "HV", "VV")
CANOPY_SIGNATURE = np.array([[3, 0, 1], [0, 1, 0], [1, 0, 3]])
"""Random dipoles, for a power of 1 in HV."""
EXTINCTION = 0.1
"""In dB for each metre of canopy, down and up again."""
COLUMNS, BRANCHES = 3, 2
"""Each range sample has this many columns of scatterers, each with one on the ground and this many in its tree."""
FINE, GUARD = 8, 12
"""Scatterers are placed to this part of a range sample, and up to this many samples beyond those wanted."""
POOL = 2**16
"""Each scatterer takes its echo and its motion from this many, which is much faster than drawing its own."""


def ground_signature(seed: int) -> NDArray[np.complex128]:
    """A double bounce, which opposes HH and VV, for a power of 1 in HV. Each landscape has its own."""
    random = np.random.default_rng([seed, 19])
    hh = 20 * 10 ** random.uniform(-0.15, 0.15)
    vv = hh * 10 ** random.uniform(-0.45, -0.15)
    both = np.sqrt(hh * vv) * random.uniform(0.3, 0.7) * np.exp(1j * random.uniform(2.2, np.pi))
    return np.array([[hh, 0, both], [0, 1, 0], [np.conj(both), 0, vv]])


class Echoes:
    """The scatterers under the range `samples` of the lines of `lattice`, whose own `across` is not used.

    Their arrays are (layer, azimuth, column). The first layer is the ground.
    """

    def __init__(
        self, landscape: Landscape, radar: Radar, lattice: Lattice, samples: range, random: np.random.Generator
    ) -> None:
        self.radar, self.samples, self.random = radar, samples, random
        self.signatures = ground_signature(landscape.seed), CANOPY_SIGNATURE
        (near, far), (steepest, _) = radar.level(np.array([samples.start - GUARD, samples.stop + GUARD]))
        step, shift = radar.ground_spacing / COLUMNS, landscape.reach / np.tan(steepest)
        across = step * np.arange((near - shift) // step, (far + shift) // step)
        land = landscape.on(lattice._replace(across=across))

        self.ground = land.terrain - land.surface
        self.height, self.power = scatterers(land, random)
        sample, self._angle = radar.sees(across, land.terrain + self.height)
        self.sample = sample - samples.start
        self._width = FINE * fft.next_fast_len(len(samples) + 2 * GUARD)

        # Where the terrain model lies at each sample's range. In layover, its nearest part counts.
        ranges, angles = radar.sees(across, land.surface)
        ranges = np.maximum.accumulate(ranges, axis=1)
        slope = np.degrees(np.arctan(np.gradient(land.surface, step, axis=1)))
        self.across, self.angle, self.surface, self.slope = (
            np.array([np.interp(np.array(samples), *line) for line in zip(ranges, values, strict=True)])
            for values in (np.broadcast_to(across, ranges.shape), angles, land.surface, slope)
        )

    def images(self, oversampling: float = 1) -> Complex:
        """Flattened samples (polarization, track, azimuth, range), with this oversampling in azimuth."""
        gather, chosen, angle = self._gather(np.ones(self.power.shape, bool))
        echo, motion = self.random.integers(POOL, size=(2, len(chosen))) + POOL * (chosen >= self.ground.size)
        echoes = [white((POOL, 3), self.random) @ np.linalg.cholesky(each).T for each in self.signatures]
        amplitude = np.concatenate(echoes, dtype="c8").take(echo, axis=0)
        amplitude *= np.sqrt(self.power.take(chosen), dtype="f4")[:, None]
        motions = np.pad(self.radar.canopy_phases(POOL, self.random), [(0, 0), (POOL, 0)])  # The ground has none.
        images = np.empty((3, len(motions), *self.angle.shape), "c8")
        for track, baseline in enumerate(self.radar.baselines):
            values = amplitude * _phasor(angle * np.float32(baseline) + motions[track].take(motion))[:, None]
            images[:, track] = self._focus(gather, values, self._response()) * self._flattening(baseline)
        images += white(images.shape, self.random) * np.float32(np.sqrt(self.radar.noise))
        if oversampling > 1:
            band = abs(fft.fftfreq(images.shape[2])) <= 0.5 / oversampling
            images = fft.ifft(fft.fft(images, axis=2) * (band / np.sqrt(band.mean()))[:, None].astype("f4"), axis=2)
        return images

    def covariances(self) -> Complex:
        """(polarization, azimuth, range, track, track): what the samples' products average to, noise included."""
        tracks, kept = len(self.radar.kz), self.radar.canopy_coherence()
        response = fft.fft(abs(fft.ifft(self._response())) ** 2).real
        result = np.zeros((3, *self.angle.shape, tracks, tracks), "c8")
        for is_canopy, signature in enumerate(self.signatures):
            gather, chosen, angle = self._gather((np.indices(self.power.shape)[0] > 0) == is_canopy)
            for m, n in zip(*np.triu_indices(tracks), strict=True):
                lag = self.radar.baselines[m] - self.radar.baselines[n]
                pair = self.power.take(chosen).astype("f4") * _phasor(angle * np.float32(lag))
                pair = self._focus(gather, pair[:, None], response) * self._flattening(lag) * kept[m, n] ** is_canopy
                result[..., m, n] += np.diag(signature).real[:, None, None] * pair
        upper = np.triu(result, 1)
        return result + upper.conj().swapaxes(-1, -2) + np.float32(self.radar.noise) * np.eye(tracks, dtype="f4")

    def _gather(self, wanted: NDArray[np.bool_]) -> tuple[Any, NDArray[np.intp], NDArray[np.float32]]:
        """The matrix that adds scatterers into the fine range cells of their lines; which it takes; their angles."""
        cell = np.rint((self.sample + GUARD) * FINE).astype(int)
        chosen = np.flatnonzero(wanted & (self.power > 0) & (cell >= 0) & (cell < self._width))
        lines = len(self.angle)
        cell = (cell + self._width * np.arange(lines)[:, None]).take(chosen)
        angle = (self._angle.take(chosen) - self.angle[0, 0]).astype("f4")
        parts = np.ones(len(chosen), "f4"), cell, np.arange(len(chosen) + 1)
        return sparse.csc_array(parts, shape=(lines * self._width, len(chosen))), chosen, angle

    def _flattening(self, baseline: float) -> Complex:
        return np.exp(-1j * baseline * (self.angle - self.angle[0, 0])).astype("c8")

    def _response(self) -> Values:
        """The Hamming-weighted range spectrum. A scatterer's power, summed over the samples, stays the same."""
        frequency = fft.fftfreq(self._width, 1 / FINE) / self.radar.band
        weight = (abs(frequency) < 0.5) * (HAMMING + (1 - HAMMING) * np.cos(2 * np.pi * frequency))
        return weight * np.sqrt(FINE / np.mean(weight**2))

    def _focus(self, gather: Any, values: Complex, response: Values) -> Complex:
        """(image, azimuth, range), from the scatterers' values (scatterer, image)."""
        fine = (gather @ values.view("f4")).view("c8").reshape(len(self.angle), self._width, -1)
        spectrum = fft.fft(fine, axis=1) * (response / FINE).astype("f4")[:, None]
        sampled = fft.ifft(spectrum.reshape(len(fine), FINE, self._width // FINE, -1).sum(1), axis=1)
        return np.moveaxis(sampled[:, GUARD : GUARD + len(self.samples)], -1, 0)


def _phasor(phase: NDArray[np.float32]) -> Complex:
    return np.stack([np.cos(phase), np.sin(phase)], axis=-1).view("c8")[..., 0]


def scatterers(land: Land, random: np.random.Generator) -> tuple[Values, Values]:
    """Their heights above the terrain, and their powers in HV. A taller tree holds more wood."""
    down = (np.arange(BRANCHES)[:, None, None] + random.random((BRANCHES, *land.top.shape))) / BRANCHES
    height = land.top * (1 - land.depth * down**1.3)
    closed = 10 ** ((-16 + 5 * np.sqrt(land.stand / TALLEST)) / 10) / COLUMNS
    wood = land.top / np.maximum(0.65 * land.stand, 1e-9) / BRANCHES
    canopy = closed * wood * 10 ** (EXTINCTION * (np.minimum(height, land.stand) - 0.5 * land.stand) / 10)
    return np.concatenate([0 * height[:1], height]), np.concatenate([(closed * land.ground_ratio)[None], canopy])


LEVEL = 1.0
"""The metres between the levels on which the canopy's power is counted."""


def true_maps(echoes: Echoes, window: Pair, around: Pair = (1, 1)) -> dict[str, Values]:
    """For windows that do not overlap. The moments have the polarisations on their first axis.

    The canopy's height is that of `around` windows about each, since a single sample holds too few trees to have one.
    """
    rows, columns = (size // side for size, side in zip(echoes.angle.shape, window, strict=True))
    row, column = np.arange(len(echoes.angle))[:, None] // window[0], (echoes.sample + 0.5) // window[1]
    inside = (row < rows) & (column >= 0) & (column < columns)
    pixel = np.where(inside, row * columns + column, rows * columns).astype(int)

    def total(layers: slice, values: Any, bins: Any = 0, count: int = 1) -> Values:
        index = pixel[layers] * count + bins
        sums = np.bincount(index.ravel(), np.broadcast_to(values, index.shape).ravel(), (rows * columns + 1) * count)
        return np.asarray(sums[:-count], float).reshape(rows, columns, count)

    def summed(layers: slice, signature: Any) -> Values:
        return np.trace(signature).real * total(layers, echoes.power[layers])[..., 0] / (window[0] * window[1])

    ground, canopy = np.s_[:1], np.s_[1:]
    above = echoes.ground + echoes.height
    power, first, second = (
        sum(
            np.diag(signature).real * total(layers, echoes.power[layers] * above[layers] ** order)
            for layers, signature in zip((ground, canopy), echoes.signatures, strict=True)
        ).transpose(2, 0, 1)  # type: ignore[union-attr]
        for order in range(3)
    )
    height, wood = echoes.height[canopy], echoes.power[canopy]
    own = [total(canopy, wood * height**order)[..., 0] for order in range(3)]
    levels = (height / LEVEL).astype(int)
    profile = total(canopy, wood, levels, levels.max() + 1).astype("f4")
    with np.errstate(invalid="ignore", divide="ignore"):
        return {
            "mean_height": first / power,
            "spread": np.sqrt(np.maximum(second / power - (first / power) ** 2, 0)),
            "power": power / (window[0] * window[1]),
            "ground_height": (total(ground, echoes.ground) / total(ground, 1))[..., 0],
            "canopy_height": _top(uniform_filter(profile, (*around, 1))),
            "ground_power": summed(ground, echoes.signatures[0]),
            "canopy_power": summed(canopy, echoes.signatures[1]),
            "canopy_mean_height": np.nan_to_num(own[1] / own[0]),
            "canopy_spread": np.nan_to_num(np.sqrt(np.maximum(own[2] / own[0] - (own[1] / own[0]) ** 2, 0))),
        }


def _top(profile: Any) -> Values:
    """The height with `TOP_SHARE` of a profile (..., level) below it, or 0 if it has no power."""
    below = profile.cumsum(-1)
    wanted = TOP_SHARE * below[..., -1:]
    level = (below >= wanted).argmax(-1)[..., None]
    excess = (np.take_along_axis(below, level, -1) - wanted) / np.take_along_axis(profile, level, -1)
    return np.where(wanted > 1e-7, LEVEL * (level + 1 - excess), 0)[..., 0]
