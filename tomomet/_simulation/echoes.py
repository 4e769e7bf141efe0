"""What a radar records of a landscape of point scatterers, and the true maps of those scatterers.

No covariance model is assumed. The slope factor, baseline decorrelation and layover all follow from the geometry.
The functions at the end draw speckle for a covariance that is already known.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, sparse
from scipy.ndimage import uniform_filter

from tomomet._estimators.forest.prior import TOP_POWER_FRACTION
from tomomet._maps import Pair
from tomomet._simulation.landscape import MAX_STAND_HEIGHT, FloatArray, GroundLattice, LandMaps, Landscape, RandomStream
from tomomet._simulation.radar import HAMMING_COEFFICIENT, Radar

ComplexArray = NDArray[np.complex64]

POLARIZATIONS = ("HH", "HV", "VV")
CANOPY_SIGNATURE = np.array([[3, 0, 1], [0, 1, 0], [1, 0, 3]])
"""The polarimetric covariance of random dipoles, for a power of 1 in HV."""
EXTINCTION = 0.1
"""The loss in dB for each metre of canopy, down and up again."""
COLUMNS_PER_SAMPLE = 3
"""Each range sample has this many columns of scatterers."""
BRANCHES_PER_COLUMN = 2
"""Each column has one scatterer on the ground, and this many in its tree."""
CELLS_PER_SAMPLE = 8
"""Scatterers are placed in fine range cells, of which this many make one range sample."""
GUARD_SAMPLES = 12
"""Scatterers are placed up to this many range samples beyond those wanted."""
POOL_SIZE = 2**16
"""Each scatterer takes its echo and its motion from a pool of this many, which is much faster than drawing its own."""
PROFILE_STEP = 1.0
"""The metres between the levels of the canopy's true profile."""

GROUND_LAYER = np.s_[:1]
CANOPY_LAYERS = np.s_[1:]


class _ScattererSelection(NamedTuple):
    """Some of the scatterers, ready to be focused into images."""

    indices: NDArray[np.intp]
    """Their positions in the flattened arrays of all scatterers."""
    angle: NDArray[np.float32]
    """Their look angles, relative to that of the first sample."""
    to_cells: Any
    """The sparse matrix that adds them into the fine range cells of their lines."""


class Echoes:
    """The scatterers under the range `samples` of the lines of `lattice`, and what a radar records of them.

    The lattice's own `across` is not used. The scatterers' arrays are (layer, azimuth, column), and the first layer is
    the ground. `across`, `angle`, `surface` and `slope` are (azimuth, range), and describe the terrain model at each
    sample: its distance across in metres, its look angle in radians, its elevation in metres and its slope in degrees.
    """

    def __init__(
        self, landscape: Landscape, radar: Radar, lattice: GroundLattice, samples: range, random: np.random.Generator
    ) -> None:
        self.radar = radar
        self.samples = samples
        self.random = random
        self.ground_signature = draw_ground_signature(landscape.seed)
        self._cell_count = CELLS_PER_SAMPLE * fft.next_fast_len(len(samples) + 2 * GUARD_SAMPLES)

        # Elevation moves a scatterer in range, so the columns reach as far beyond the samples as it can move them.
        ends = np.array([samples.start - GUARD_SAMPLES, samples.stop + GUARD_SAMPLES])
        near, far = radar.level_across(ends)
        margin = landscape.elevation_bound / np.tan(radar.level_angle(ends)[0])
        step = radar.ground_spacing / COLUMNS_PER_SAMPLE
        across = step * np.arange((near - margin) // step, (far + margin) // step)
        land = landscape.sample(lattice._replace(across=across))

        self.ground_height = land.terrain - land.surface
        """The terrain's height (azimuth, column) above the terrain model."""
        self.height, self.power = draw_scatterers(land, random)
        sample, self._scatterer_angle = radar.project(across, land.terrain + self.height)
        self.scatterer_sample = sample - samples.start

        surface_sample, surface_angle = radar.project(across, land.surface)
        surface_sample = np.maximum.accumulate(surface_sample, axis=1)  # In layover, the nearest part counts.

        def at_samples(values: FloatArray) -> FloatArray:
            lines = zip(surface_sample, values, strict=True)
            return np.array([np.interp(np.array(samples), positions, line) for positions, line in lines])

        self.across = at_samples(np.broadcast_to(across, surface_sample.shape))
        self.angle = at_samples(surface_angle)
        self.surface = at_samples(land.surface)
        self.slope = at_samples(np.degrees(np.arctan(np.gradient(land.surface, step, axis=1))))

    def images(self, oversampling: float = 1) -> ComplexArray:
        """Return flattened SLC samples (polarization, track, azimuth, range), with this oversampling in azimuth."""
        selection = self._select(np.s_[:])
        # Each pool has the ground's entries first, and then the canopy's.
        pool_start = np.where(selection.indices < self.ground_height.size, 0, POOL_SIZE)
        echo_index, motion_index = self.random.integers(POOL_SIZE, size=(2, len(pool_start))) + pool_start
        echo_pools = [
            _white_noise((POOL_SIZE, len(POLARIZATIONS)), self.random) @ np.linalg.cholesky(signature).T
            for signature in (self.ground_signature, CANOPY_SIGNATURE)
        ]
        amplitude = np.concatenate(echo_pools, dtype="c8").take(echo_index, axis=0)
        amplitude *= np.sqrt(self.power.take(selection.indices), dtype="f4")[:, None]
        canopy_motions = self.radar.draw_canopy_phases(POOL_SIZE, self.random)
        motions = np.pad(canopy_motions, [(0, 0), (POOL_SIZE, 0)])  # The ground does not move.

        spectrum = self._range_spectrum()
        images = np.empty((len(POLARIZATIONS), len(self.radar.kz), *self.angle.shape), "c8")
        for track, phase_per_angle in enumerate(self.radar.phase_per_angle):
            phase = selection.angle * np.float32(phase_per_angle) + motions[track].take(motion_index)
            echoes = amplitude * _phasor(phase)[:, None]
            images[:, track] = self._focus(selection, echoes, spectrum) * self._flattening(phase_per_angle)
        images += _white_noise(images.shape, self.random) * np.float32(np.sqrt(self.radar.noise))

        if oversampling > 1:
            in_band = abs(fft.fftfreq(images.shape[2])) <= 0.5 / oversampling
            low_pass = (in_band / np.sqrt(in_band.mean()))[:, None].astype("f4")
            images = fft.ifft(fft.fft(images, axis=2) * low_pass, axis=2)
        return images

    def covariances(self) -> ComplexArray:
        """Return the expected covariances (polarization, azimuth, range, track, track) of `images`, noise included."""
        tracks = len(self.radar.kz)
        phase_per_angle = self.radar.phase_per_angle
        power_spectrum = fft.fft(abs(fft.ifft(self._range_spectrum())) ** 2).real
        upper = np.zeros((len(POLARIZATIONS), *self.angle.shape, tracks, tracks), "c8")
        for layers, signature, coherence in (
            (GROUND_LAYER, self.ground_signature, np.ones((tracks, tracks))),
            (CANOPY_LAYERS, CANOPY_SIGNATURE, self.radar.canopy_coherence()),
        ):
            selection = self._select(layers)
            power = self.power.take(selection.indices).astype("f4")
            for m, n in zip(*np.triu_indices(tracks), strict=True):
                lag = phase_per_angle[m] - phase_per_angle[n]
                products = power * _phasor(selection.angle * np.float32(lag))
                interferogram = self._focus(selection, products[:, None], power_spectrum) * self._flattening(lag)
                upper[..., m, n] += np.diag(signature).real[:, None, None] * (interferogram * coherence[m, n])
        lower = np.triu(upper, 1).conj().swapaxes(-1, -2)
        return upper + lower + np.float32(self.radar.noise) * np.eye(tracks, dtype="f4")

    def _select(self, layers: slice) -> _ScattererSelection:
        """Return the scatterers of these layers that have power and lie in a range cell."""
        in_layers = np.zeros(self.power.shape, bool)
        in_layers[layers] = True
        cell = np.rint((self.scatterer_sample + GUARD_SAMPLES) * CELLS_PER_SAMPLE).astype(int)
        indices = np.flatnonzero(in_layers & (self.power > 0) & (cell >= 0) & (cell < self._cell_count))
        angle = (self._scatterer_angle.take(indices) - self.angle[0, 0]).astype("f4")

        # The matrix has a column for each scatterer, with a 1 in the row of its line and cell.
        lines = len(self.angle)
        count = len(indices)
        rows = (cell + self._cell_count * np.arange(lines)[:, None]).take(indices)
        entries = np.ones(count, "f4"), rows, np.arange(count + 1)
        return _ScattererSelection(indices, angle, sparse.csc_array(entries, shape=(lines * self._cell_count, count)))

    def _flattening(self, phase_per_angle: float) -> ComplexArray:
        """Return the phasors (azimuth, range) that remove the phase of the terrain model."""
        return np.exp(-1j * phase_per_angle * (self.angle - self.angle[0, 0])).astype("c8")

    def _range_spectrum(self) -> FloatArray:
        """Return the Hamming-weighted spectrum (cell,). It keeps a scatterer's power, summed over the samples."""
        frequency = fft.fftfreq(self._cell_count, 1 / CELLS_PER_SAMPLE) / self.radar.relative_bandwidth
        window = HAMMING_COEFFICIENT + (1 - HAMMING_COEFFICIENT) * np.cos(2 * np.pi * frequency)
        weight = np.where(abs(frequency) < 0.5, window, 0.0)
        return weight * np.sqrt(CELLS_PER_SAMPLE / np.mean(weight**2))

    def _focus(self, selection: _ScattererSelection, values: ComplexArray, spectrum: FloatArray) -> ComplexArray:
        """Return the images (image, azimuth, range) of the scatterers' values (scatterer, image) under a spectrum."""
        lines = len(self.angle)
        cells = (selection.to_cells @ values.view("f4")).view("c8").reshape(lines, self._cell_count, -1)
        filtered = fft.fft(cells, axis=1) * (spectrum / CELLS_PER_SAMPLE).astype("f4")[:, None]
        # Folding the spectrum keeps one cell of each sample.
        folded = filtered.reshape(lines, CELLS_PER_SAMPLE, self._cell_count // CELLS_PER_SAMPLE, -1).sum(1)
        samples = fft.ifft(folded, axis=1)
        return np.moveaxis(samples[:, GUARD_SAMPLES : GUARD_SAMPLES + len(self.samples)], -1, 0)


def _phasor(phase: NDArray[np.float32]) -> ComplexArray:
    return np.stack([np.cos(phase), np.sin(phase)], axis=-1).view("c8")[..., 0]


def draw_ground_signature(seed: int) -> NDArray[np.complex128]:
    """Return the ground's polarimetric covariance (3, 3) in the landscape of this seed, for a power of 1 in HV.

    It is that of a double bounce, which opposes HH and VV.
    """
    random = np.random.default_rng([seed, RandomStream.GROUND_SIGNATURE])
    hh = 20 * 10 ** random.uniform(-0.15, 0.15)
    vv = hh * 10 ** random.uniform(-0.45, -0.15)
    hh_vv = np.sqrt(hh * vv) * random.uniform(0.3, 0.7) * np.exp(1j * random.uniform(2.2, np.pi))
    return np.array([[hh, 0, hh_vv], [0, 1, 0], [np.conj(hh_vv), 0, vv]])


def draw_scatterers(land: LandMaps, random: np.random.Generator) -> tuple[FloatArray, FloatArray]:
    """Return the scatterers' heights above the terrain and their powers in HV, each (layer, azimuth, column).

    The first layer is the ground. A taller tree holds more wood, and so has more power.
    """
    shape = land.tree_height.shape
    branch = np.arange(BRANCHES_PER_COLUMN)[:, None, None]
    depth_in_crown = (branch + random.random((BRANCHES_PER_COLUMN, *shape))) / BRANCHES_PER_COLUMN
    branch_height = land.tree_height * (1 - land.crown_depth * depth_in_crown**1.3)

    closed_canopy_db = -16 + 5 * np.sqrt(land.stand_height / MAX_STAND_HEIGHT)
    closed_canopy_power = 10 ** (closed_canopy_db / 10) / COLUMNS_PER_SAMPLE
    wood = land.tree_height / np.maximum(0.65 * land.stand_height, 1e-9) / BRANCHES_PER_COLUMN
    height_above_middle = np.minimum(branch_height, land.stand_height) - 0.5 * land.stand_height
    branch_power = closed_canopy_power * wood * 10 ** (EXTINCTION * height_above_middle / 10)
    ground_power = closed_canopy_power * land.ground_ratio
    return np.concatenate([np.zeros((1, *shape)), branch_height]), np.concatenate([ground_power[None], branch_power])


# The true maps.


def true_maps(echoes: Echoes, window: Pair, neighbourhood: Pair = (1, 1)) -> dict[str, FloatArray]:
    """Return the true maps (azimuth, range) by name, for windows that do not overlap.

    ``mean_height``, ``spread`` and ``power`` have the polarisations on a first axis. ``canopy_height`` is taken over a
    `neighbourhood` of windows about each, since a single sample holds too few trees to have one.
    """
    windows = _WindowSums(echoes, window)
    sample_count = window[0] * window[1]
    height_above_surface = echoes.ground_height + echoes.height
    canopy_height = echoes.height[CANOPY_LAYERS]
    canopy_power = echoes.power[CANOPY_LAYERS]

    def raw_moment(order: int) -> FloatArray:
        """Return the sum (polarization, azimuth, range) of each scatterer's power times its height to this order."""
        terms = echoes.power * height_above_surface**order
        ground = np.diag(echoes.ground_signature).real[:, None, None] * windows.sum(GROUND_LAYER, terms[GROUND_LAYER])
        canopy = np.diag(CANOPY_SIGNATURE)[:, None, None] * windows.sum(CANOPY_LAYERS, terms[CANOPY_LAYERS])
        return ground + canopy

    power, first, second = (raw_moment(order) for order in range(3))
    canopy_sum, canopy_first, canopy_second = (
        windows.sum(CANOPY_LAYERS, canopy_power * canopy_height**order) for order in range(3)
    )
    ground_sum = windows.sum(GROUND_LAYER, echoes.power[GROUND_LAYER])
    levels = (canopy_height / PROFILE_STEP).astype(int)
    canopy_profile = windows.histogram(CANOPY_LAYERS, canopy_power, levels, levels.max() + 1).astype("f4")

    with np.errstate(invalid="ignore", divide="ignore"):
        mean_height = first / power
        canopy_mean = canopy_first / canopy_sum
        return {
            "mean_height": mean_height,
            "spread": np.sqrt(np.maximum(second / power - mean_height**2, 0)),
            "power": power / sample_count,
            "ground_height": windows.sum(GROUND_LAYER, echoes.ground_height) / windows.sum(GROUND_LAYER, 1),
            "canopy_height": _canopy_top(uniform_filter(canopy_profile, (*neighbourhood, 1))),
            "ground_power": np.trace(echoes.ground_signature).real * ground_sum / sample_count,
            "canopy_power": np.trace(CANOPY_SIGNATURE) * canopy_sum / sample_count,
            "canopy_mean_height": np.nan_to_num(canopy_mean),
            "canopy_spread": np.nan_to_num(np.sqrt(np.maximum(canopy_second / canopy_sum - canopy_mean**2, 0))),
        }


class _WindowSums:
    """Sums over the scatterers that lie in each window of the images. The windows do not overlap."""

    def __init__(self, echoes: Echoes, window: Pair) -> None:
        lines, samples = echoes.angle.shape
        self._rows = lines // window[0]
        self._columns = samples // window[1]
        row = np.arange(lines)[:, None] // window[0]
        column = (echoes.scatterer_sample + 0.5) // window[1]
        is_inside = (row < self._rows) & (column >= 0) & (column < self._columns)
        # Scatterers outside go to one more window, whose sums are dropped.
        self._window_index = np.where(is_inside, row * self._columns + column, self._rows * self._columns).astype(int)

    def sum(self, layers: slice, values: Any) -> FloatArray:
        """Return the sums (azimuth, range) of the values of the scatterers in these layers."""
        return self.histogram(layers, values, bins=0, bin_count=1)[..., 0]

    def histogram(self, layers: slice, values: Any, bins: Any, bin_count: int) -> FloatArray:
        """Return those sums apart for each bin (azimuth, range, bin), given the bin of each scatterer."""
        index = self._window_index[layers] * bin_count + bins
        weights = np.broadcast_to(values, index.shape)
        sums = np.bincount(index.ravel(), weights.ravel(), (self._rows * self._columns + 1) * bin_count)
        return np.asarray(sums[:-bin_count], float).reshape(self._rows, self._columns, bin_count)


def _canopy_top(profile: Any) -> FloatArray:
    """Return the height with `TOP_POWER_FRACTION` of a profile (..., level) below it, or 0 if it has no power."""
    cumulative = profile.cumsum(-1)
    threshold = TOP_POWER_FRACTION * cumulative[..., -1:]
    level = (cumulative >= threshold).argmax(-1)[..., None]
    excess = (np.take_along_axis(cumulative, level, -1) - threshold) / np.take_along_axis(profile, level, -1)
    return np.where(threshold > 1e-7, PROFILE_STEP * (level + 1 - excess), 0)[..., 0]


# Speckle. Each `factor` (azimuth, range, track, track) is the Cholesky factor of the true covariance.


def draw_slc(factor: ComplexArray, oversampling: float, random: np.random.Generator) -> ComplexArray:
    """Return single-look samples (track, azimuth, range), with `oversampling` samples to an independent look."""
    return np.einsum("armn,arn->mar", factor, _draw_speckle(factor.shape[:3], oversampling, random))


def draw_covariance(factor: ComplexArray, looks: int, random: np.random.Generator) -> ComplexArray:
    """Return sample covariances (azimuth, range, track, track) of `looks` independent looks.

    Bartlett's decomposition makes any number of looks equally cheap.
    """
    pixels = factor.shape[:2]
    tracks = factor.shape[-1]
    diagonal = np.arange(min(looks, tracks))
    bartlett = np.tril(_white_noise((*pixels, tracks, diagonal.size), random), -1)
    bartlett[..., diagonal, diagonal] = np.sqrt(random.gamma(looks - diagonal, size=(*pixels, diagonal.size)))
    root = factor @ bartlett
    total = root @ root.conj().swapaxes(-1, -2)
    return (total + total.conj().swapaxes(-1, -2)) * np.float32(0.5 / looks)  # This is Hermitian to the last bit.


def _draw_speckle(shape: tuple[int, ...], oversampling: float, random: np.random.Generator) -> ComplexArray:
    """Return independent images (azimuth, range, image) of unit power."""
    if oversampling == 1:
        return _white_noise(shape, random)
    rows, columns, images = shape
    # With 256 frequencies or more an axis, the band's width is right to 0.5 %.
    padded = max(rows, 256), max(columns, 256)
    along, across = (np.abs(np.fft.fftfreq(size)) <= 0.5 / np.sqrt(oversampling) for size in padded)
    band = np.outer(along, across).astype(np.float32)
    spectrum = _white_noise((*padded, images), random) * (band / np.sqrt(band.mean()))[..., None]
    return np.fft.ifft2(spectrum, axes=(0, 1), norm="ortho")[:rows, :columns].astype(np.complex64)


def _white_noise(shape: tuple[int, ...], random: np.random.Generator) -> ComplexArray:
    """Return circular Gaussian noise of unit power."""
    parts = random.standard_normal((*shape, 2), np.float32) * np.float32(np.sqrt(0.5))
    return parts.view(np.complex64)[..., 0]
