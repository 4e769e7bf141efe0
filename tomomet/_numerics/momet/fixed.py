"""MoMET of a fixed order with W = I.

The problem splits. The diagonal gives only the noise. At a trial height, the real parts of the demodulated pairs are
fitted by even powers of the lag, and their imaginary parts by odd powers from the third. In orthonormal bases the
criterion is a sum of squared projections, and needs no solve.
"""

from collections.abc import Sequence
from functools import partial, reduce

import jax
import jax.numpy as jnp
from jax import Array

from tomomet._maps import Flag
from tomomet._numerics.arithmetic.arrays import (
    MOST_READS,
    Complex,
    dot,
    keep,
    multiply,
    phasor,
    project,
    sum_over,
    total,
)
from tomomet._numerics.arithmetic.polynomials import Family, identifies, orthonormal_family
from tomomet._numerics.momet.uncertainty import misfit, sandwich_errors, too_wide
from tomomet._numerics.options import Options
from tomomet._numerics.pixel import Block, Fit, demodulate
from tomomet._numerics.search import Grid, Trial, flag, make_grid, maximise


def model_bases(lag: Array, order: int) -> tuple[Family, Family]:
    """The even and the odd part of the model. At order 2 the odd part is one function that is zero."""
    even = orthonormal_family(jnp.ones_like(lag), lag, order // 2 + 1)
    odd = orthonormal_family(lag**3, lag, max((order - 1) // 2, 1))
    return even, odd if order > 2 else odd._replace(values=0 * odd.values)


def best_height(block: Block, even: Family, odd: Family, options: Options, grid_size: int) -> tuple[Array, Array]:
    """The height at which these bases fit the pairs best with a positive power, and its flags."""
    grid = make_grid(block, options, grid_size)
    reads = (len(even.values) + len(odd.values) + 3) * len(block.lag)
    scores = _fused_scores if block.lag.shape[-1] > 1 and reads <= MOST_READS else _product_scores
    return maximise(grid, scores(block, even, odd, grid), partial(_trial, block, even, odd))


def fit(block: Block, options: Options, grid_size: int) -> Fit:
    assert isinstance(options.order, int)
    even, odd = model_bases(block.lag, options.order)
    height, flags = best_height(block, even, odd, options, grid_size)
    pairs = demodulate(block, height)
    real, imag = _projections(block.lag, even, odd, pairs)
    power, second, fourth = keep(dot(real[0][:, None], even.taylor))
    result = Fit(
        height=height,
        variance=-2 * second / power,
        power=power,
        noise_power=1 - power,
        third_moment=-6 * dot(imag[0], odd.taylor[:, 0]) / power,
        fourth_moment=24 * fourth / power,
        flags=flags | flag(~identifies(even, odd), Flag.SINGULAR),
    )
    if block.looks is None:
        return result

    def curves(real: Array, imag: Array) -> Complex:
        return Complex(project(even.values.swapaxes(0, 1), real), project(odd.values.swapaxes(0, 1), imag))

    # The slope of the criterion stays zero as the pairs change, which says how the height moves with them.
    model, change = curves(real[0], imag[0]), curves(real[1], imag[1])
    stiffness = -_derivatives(real, imag)[1] / 2
    on_height = Complex(
        (change.real - block.lag * model.imag) / stiffness, (change.imag + block.lag * model.real) / stiffness
    )

    def influence(weights: Array) -> Complex:
        """The derivative of ``weights @ real[0]``, directly and through the height."""
        drift = dot(weights, real[1])
        return Complex(dot(weights[:, None], even.values) + drift * on_height.real, drift * on_height.imag)

    by_variance = -(2 * even.taylor[:, 1] + result.variance * even.taylor[:, 0]) / power
    influences = jax.tree.map(lambda *x: jnp.stack(x), on_height, influence(by_variance), influence(even.taylor[:, 0]))
    residual = total((pairs.real - model.real) ** 2 + (pairs.imag - model.imag) ** 2)
    return result._replace(
        errors=sandwich_errors(block, pairs, influences),
        misfit=misfit(block, residual, len(block.lag) - (options.order + 1) / 2),
        flags=result.flags | too_wide(block, result.variance, options.order),
    )


def _criterion(even: Family, real: Array, imag: Array) -> Array:
    value = dot(real, real) + dot(imag, imag)
    return jnp.where(dot(real, even.taylor[:, 0]) > 0, value, -value)


def _fused_scores(block: Block, even: Family, odd: Family, grid: Grid) -> Array:
    """The criterion on the grid in one pass that keeps the demodulated pairs in registers. For few tracks only."""
    heights = keep(grid.heights())

    def terms(lag: Array, pair: Complex, on_real: Array, on_imag: Array) -> tuple[list[Array], list[Array]]:
        real, imag = multiply(pair, phasor(-lag * heights))
        return [value * real for value in on_real], [value * imag for value in on_imag]

    real, imag = sum_over(terms, block.lag, block.pairs, *keep((even.values.swapaxes(0, 1), odd.values.swapaxes(0, 1))))
    value = reduce(jnp.add, (part * part for part in real + imag))
    power = reduce(jnp.add, (part * at_zero for part, at_zero in zip(real, even.taylor[:, 0], strict=True)))
    return keep(jnp.where(power > 0, value, -value))


def _product_scores(block: Block, even: Family, odd: Family, grid: Grid) -> Array:
    """The criterion on the grid by matrix products, which all pixels share if they have one kz.

    Points equally far below and above the grid's middle take the same products, with opposite signs.
    """
    half = grid.size // 2
    pairs = demodulate(block, grid.low + grid.step * (half - 0.5))
    angle = keep((block.lag * grid.step).T)[:, None] * (jnp.arange(half, dtype="f4")[:, None] + 0.5)
    cos, sin = keep(phasor(angle))  # (pixel or 1, point, pair)

    def turned(family: Family, factor: Array, part: Array) -> Array:
        if len(factor) > 1:
            weighted = keep(keep(family.values * part).transpose(2, 0, 1))
            return keep(jnp.einsum("pki,pgi->kgp", weighted, factor, precision="highest"))
        table = keep(family.values[:, None, :, 0] * factor).reshape(-1, len(part), 1)
        return keep(project(table, part)).reshape(-1, half, part.shape[-1])

    real, real_change = turned(even, cos, pairs.real), turned(even, sin, pairs.imag)
    imag, imag_change = turned(odd, cos, pairs.imag), turned(odd, sin, pairs.real)
    below = keep(_criterion(even, real - real_change, imag + imag_change))
    above = keep(_criterion(even, real + real_change, imag - imag_change))
    return keep(jnp.concatenate([below[::-1], above]))


def _project(even: Family, odd: Family, pairs: Complex) -> tuple[Array, Array]:
    return project(even.values, pairs.real), project(odd.values, pairs.imag)


def _projections(lag: Array, even: Family, odd: Family, pairs: Complex) -> tuple[Sequence[Array], Sequence[Array]]:
    """The projections of the real and the imaginary parts, each with its first two derivatives by the height."""
    first = keep(Complex(lag * pairs.imag, -lag * pairs.real))
    second = keep(Complex(lag * first.imag, -lag * first.real))
    real, imag = zip(*(_project(even, odd, part) for part in (pairs, first, second)), strict=True)
    return real, imag


def _derivatives(real: Sequence[Array], imag: Sequence[Array]) -> tuple[Array, Array]:
    slope = dot(real[0], real[1]) + dot(imag[0], imag[1])
    curvature = total(real[1] ** 2 + real[0] * real[2]) + total(imag[1] ** 2 + imag[0] * imag[2])
    return 2 * slope, 2 * curvature


def _trial(block: Block, even: Family, odd: Family, height: Array) -> Trial:
    real, imag = _projections(block.lag, even, odd, demodulate(block, height))
    return Trial(_criterion(even, real[0], imag[0]), *_derivatives(real, imag))
