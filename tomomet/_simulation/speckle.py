"""Random draws with a given covariance. `factor` (azimuth, range, track, track) is its Cholesky factor."""

import numpy as np
from numpy.typing import NDArray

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
