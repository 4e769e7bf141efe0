"""Least squares between Hermitian matrices under the paper's norm ``tr(W X W X)``."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from tomomet._estimators.arithmetic import Complex, Family, identity, invert, invertible, trace_of_product
from tomomet._estimators.pixel import Fit, Pixel, demodulate, hermitian, with_matrix


class Matrices(NamedTuple):
    """The paper's matrices A_k: the identity and the even functions, which are real, then the odd ones."""

    real: Array
    imag: Array
    """Each (k, track, track)."""
    taylor: Array
    """(3, k): what each adds to the power, and to the terms in the lag squared and to the fourth."""

    def times(self, weight: Complex) -> Complex:
        """The products ``A_k W``."""
        return Complex(
            jnp.concatenate([self.real @ weight.real, -(self.imag @ weight.imag)]),
            jnp.concatenate([self.real @ weight.imag, self.imag @ weight.real]),
        )

    def combine(self, alpha: Array) -> Complex:
        """B, the sum of ``alpha[k] * A_k``."""
        count = len(self.real)
        return Complex(jnp.tensordot(alpha[:count], self.real, 1), jnp.tensordot(alpha[count:], self.imag, 1))


def make_matrices(even: Family, odd: Family, tracks: int) -> Matrices:
    def full(family: Family) -> Complex:
        at_zero = jnp.broadcast_to(family.taylor[:, :1], (len(family.taylor), tracks))
        return hermitian(Complex(family.values, family.values), at_zero)

    real = jnp.concatenate([identity(tracks)[None], full(even).real])
    return Matrices(real, full(odd).imag, jnp.pad(even.taylor, ((1, len(odd.values)), (0, 0))).T)


def inverse_weights(pixel: Pixel) -> tuple[Pixel, Array]:
    """The pixel with the inverse covariance in place of the covariance, and whether that exists."""
    inverse, pivots = invert(hermitian(pixel.pairs, pixel.diagonal))
    usable = invertible(pivots)
    real = jnp.where(usable, inverse.real, identity(len(pixel.diagonal)))
    return with_matrix(pixel, Complex(real, jnp.where(usable, inverse.imag, 0))), usable


def weight_at(inverse: Pixel, height: Array) -> Complex:
    """W with the phase of a scatterer at this height taken out."""
    return hermitian(demodulate(inverse, height), inverse.diagonal)


def gram(weighted: Complex) -> Array:
    """The paper's Y, ``tr(A_k W A_l W)``, from the products ``A_k W`` (k, track, track)."""
    return trace_of_product(weighted.at((slice(None), None)), weighted)


def for_few_looks(result: Fit, pixel: Pixel, variances: Array, residual: Array, parameters: Array | int) -> Fit:
    """Add the errors and the misfit, and give back the power that a noisy weight takes away.

    W is largest where the power came out low, so the fit loses power in step with its residual. For a fit of the scale
    alone, the moments of the inverse Wishart distribution give exactly this share.
    """
    assert pixel.looks is not None
    assert result.noise_power is not None
    tracks = len(pixel.diagonal)
    kept = jnp.clip(1 - residual / tracks, 0.3, 1) ** 2
    height, variance, power = jnp.sqrt(variances / pixel.looks / kept)
    return result._replace(
        power=result.power / kept,
        noise_power=result.noise_power / kept,
        errors=jnp.stack([height, variance, power / kept]),
        misfit=residual * pixel.looks / jnp.maximum(tracks**2 - parameters, 1),
    )
