"""A first estimate of a pixel's centre and phase errors, so that all that remains is small enough to be linear."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tomomet._estimators.arithmetic import Complex, identity, invert
from tomomet._estimators.forest.classes import beam_taper
from tomomet._estimators.options import ForestOptions
from tomomet._estimators.pixel import Pixel, demodulate


def find_centre(pixel: Pixel, tallest: Array, known_ground: Array | None, options: ForestOptions) -> Array:
    """Return the peak of a beam of the shortest lags, in which ground and canopy merge.

    The known ground is in metres. `tallest` and the result are in the pixel's units.
    """
    low, high = _centre_range(pixel, tallest, known_ground, options)
    uses_given_range = known_ground is None and (options.height_range or options.mean_range) is not None
    points = 64 if uses_given_range else 16
    step = (high - low) / points
    taper = beam_taper(pixel.lag * jnp.maximum(tallest, 1.5 * pixel.kz_steps), jnp)
    pixel = pixel._replace(pairs=pixel.pairs * (pixel.response * taper))

    def keep_strongest(best: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], None]:
        best_height, best_beam = best
        height = low + step * (index + 0.5)
        beam = demodulate(pixel, height).real.sum()
        return (jnp.where(beam > best_beam, height, best_height), jnp.maximum(beam, best_beam)), None

    (centre, _), _ = lax.scan(keep_strongest, (low, 0 * low - np.inf), jnp.arange(points, dtype="f4"))
    for _ in range(2):  # Newton's steps
        pairs = demodulate(pixel, centre)
        slope = pairs.imag @ pixel.lag
        curvature = abs(pairs.real @ pixel.lag**2) + 1e-20
        centre += jnp.clip(slope / curvature, -step, step)
    return centre


def _centre_range(
    pixel: Pixel, tallest: Array, known_ground: Array | None, options: ForestOptions
) -> tuple[Array, Array]:
    """Return the lowest and highest height at which the centre may lie, in the pixel's units."""
    ambiguity = pixel.high - pixel.low
    if known_ground is not None:
        low = known_ground / pixel.height_unit - ambiguity / 6
        return low, low + ambiguity
    bounds = options.height_range or options.mean_range
    if bounds is None:
        return pixel.low, pixel.high
    low, high = (end / pixel.height_unit for end in bounds)
    if options.height_range is None:
        return low, high
    room = jnp.clip(ambiguity - (high - low), 0, tallest)  # for a canopy above, as far as that adds no alias
    return low - 0.1 * room, high + 0.9 * room


def estimate_phase_errors(mean: Complex, system: Array, looks: Array, prior_error: float) -> Array:
    """Return the phase errors (track) in radians that best explain the imaginary part of a centred coherence matrix.

    A skewed profile gives an imaginary part too, which grows as the square of the coherence that it has lost.
    """
    unit = identity(len(system))
    squared_coherence = mean.squared_magnitude()
    skew = 0.1 * jnp.maximum(1 - squared_coherence / jnp.maximum(system, 0.3) ** 2, 0) ** 2
    weight = (1 - unit) / (skew + jnp.maximum(1 - squared_coherence, 0) / (2 * looks) + 1e-3)
    coupling = weight * mean.real**2
    on_diagonal = coupling.sum(1) + 1 / prior_error**2
    scale = 1 / on_diagonal.max()
    inverse, _ = invert(Complex((on_diagonal * unit - coupling) * scale, 0 * unit))
    return inverse.real @ (weight * mean.real * mean.imag).sum(1) * scale
