"""Least squares between Hermitian matrices under the paper's norm ``tr(W X W X)``."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from tomomet._estimators.arithmetic import Complex, PolynomialBasis, identity, invert, is_invertible, trace_of_product
from tomomet._estimators.pixel import Fit, Pixel, demodulate, hermitian, with_covariance


class ModelMatrices(NamedTuple):
    """The paper's matrices A_k: the identity and the even functions, which are real, then the odd ones."""

    real: Array
    """(k, track, track): the real matrices."""
    imag: Array
    """(k, track, track): the imaginary parts of the odd ones."""
    taylor: Array
    """(3, k): what each adds to the power, and to the terms in the lag squared and to the fourth."""

    def times(self, weight: Complex) -> Complex:
        """Return the products ``A_k W``."""
        return Complex(
            jnp.concatenate([self.real @ weight.real, -(self.imag @ weight.imag)]),
            jnp.concatenate([self.real @ weight.imag, self.imag @ weight.real]),
        )

    def combine(self, alpha: Array) -> Complex:
        """Return the paper's B, the sum of ``alpha[k] * A_k``."""
        count = len(self.real)
        return Complex(jnp.tensordot(alpha[:count], self.real, 1), jnp.tensordot(alpha[count:], self.imag, 1))


def make_matrices(even: PolynomialBasis, odd: PolynomialBasis, tracks: int) -> ModelMatrices:
    """Return the matrices of the noise and of these functions of the lag."""

    def as_matrices(basis: PolynomialBasis) -> Complex:
        at_zero = jnp.broadcast_to(basis.taylor[:, :1], (len(basis.taylor), tracks))
        return hermitian(Complex(basis.values, basis.values), at_zero)

    real = jnp.concatenate([identity(tracks)[None], as_matrices(even).real])
    return ModelMatrices(real, as_matrices(odd).imag, jnp.pad(even.taylor, ((1, len(odd.values)), (0, 0))).T)


def inverse_weights(pixel: Pixel) -> tuple[Pixel, Array]:
    """Return the pixel with the inverse covariance in place of the covariance, and whether that exists."""
    inverse, pivots = invert(hermitian(pixel.pairs, pixel.diagonal))
    has_inverse = is_invertible(pivots)
    real = jnp.where(has_inverse, inverse.real, identity(len(pixel.diagonal)))
    return with_covariance(pixel, Complex(real, jnp.where(has_inverse, inverse.imag, 0))), has_inverse


def weight_at(inverse: Pixel, height: Array) -> Complex:
    """Return W with the phase of a scatterer at this height taken out."""
    return hermitian(demodulate(inverse, height), inverse.diagonal)


def gram_matrix(weighted: Complex) -> Array:
    """Return the paper's Y, ``tr(A_k W A_l W)``, from the products ``A_k W`` (k, track, track)."""
    return trace_of_product(weighted.at((slice(None), None)), weighted)


def correct_for_few_looks(result: Fit, pixel: Pixel, variances: Array, residual: Array, parameters: Array | int) -> Fit:
    """Return the fit with its errors and misfit, and with the power that a noisy weight takes away restored.

    `variances` are those of height, variance and power, for one look. W is largest where the power came out low, so the
    fit loses power in step with its residual. For a fit of the scale alone, the moments of the inverse Wishart
    distribution give exactly this fraction.
    """
    assert pixel.looks is not None
    assert result.noise_power is not None
    tracks = len(pixel.diagonal)
    retained = jnp.clip(1 - residual / tracks, 0.3, 1) ** 2
    height, variance, power = jnp.sqrt(variances / pixel.looks / retained)
    return result._replace(
        power=result.power / retained,
        noise_power=result.noise_power / retained,
        errors=jnp.stack([height, variance, power / retained]),
        misfit=residual * pixel.looks / jnp.maximum(tracks**2 - parameters, 1),
    )
