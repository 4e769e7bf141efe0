"""A first look at a pixel, so that all that remains is small enough to be linear: its centre and its phase errors."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tomomet._estimators.arithmetic import Complex, identity, invert
from tomomet._estimators.forest.classes import beam_taper
from tomomet._estimators.options import ForestOptions
from tomomet._estimators.pixel import Pixel, demodulate


def find_centre(pixel: Pixel, tallest: Array, known: Array | None, options: ForestOptions) -> Array:
    """The peak of a beam of the shortest lags, in which ground and canopy merge. Only ``known`` is in metres."""
    low, high = _range(pixel, tallest, known, options)
    points = 64 if known is None and (options.height_range or options.mean_range) else 16
    step = (high - low) / points
    taper = beam_taper(pixel.lag * jnp.maximum(tallest, 1.5 * pixel.steps), jnp)
    pixel = pixel._replace(pairs=pixel.pairs * (pixel.response * taper))

    def look(best: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], None]:
        height = low + step * (index + 0.5)
        beam = demodulate(pixel, height).real.sum()
        return (jnp.where(beam > best[1], height, best[0]), jnp.maximum(beam, best[1])), None

    (centre, _), _ = lax.scan(look, (low, 0 * low - np.inf), jnp.arange(points, dtype="f4"))
    for _ in range(2):  # Newton's steps
        pairs = demodulate(pixel, centre)
        centre += jnp.clip(pairs.imag @ pixel.lag / (abs(pairs.real @ pixel.lag**2) + 1e-20), -step, step)
    return centre


def _range(pixel: Pixel, tallest: Array, known: Array | None, options: ForestOptions) -> tuple[Array, Array]:
    """Where the centre may lie."""
    ambiguity = pixel.high - pixel.low
    if known is not None:
        low = known / pixel.height_unit - ambiguity / 6
        return low, low + ambiguity
    given = options.height_range or options.mean_range
    if given is None:
        return pixel.low, pixel.high
    low, high = (end / pixel.height_unit for end in given)
    if options.height_range is None:
        return low, high
    room = jnp.clip(ambiguity - (high - low), 0, tallest)  # for a canopy above, as far as that adds no alias
    return low - 0.1 * room, high + 0.9 * room


def guess_phases(mean: Complex, system: Array, looks: Array, error: float) -> Array:
    """(track): the phase errors that best explain the imaginary part of a centred coherence matrix.

    A skewed profile gives an imaginary part too, which grows as the square of the coherence that it has lost.
    """
    unit, size = identity(len(system)), mean.squared_size()
    skew = 0.1 * jnp.maximum(1 - size / jnp.maximum(system, 0.3) ** 2, 0) ** 2
    weight = (1 - unit) / (skew + jnp.maximum(1 - size, 0) / (2 * looks) + 1e-3)
    coupling = weight * mean.real**2
    own = coupling.sum(1) + 1 / error**2
    scale = 1 / own.max()
    inverse, _ = invert(Complex((own * unit - coupling) * scale, 0 * unit))
    return inverse.real @ (weight * mean.real * mean.imag).sum(1) * scale
