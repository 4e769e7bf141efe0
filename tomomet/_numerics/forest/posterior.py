"""Bayes' rule: a linear Gaussian fit within each class, then the average over the classes by their evidence."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tomomet._numerics.arithmetic.linalg import identity
from tomomet._numerics.forest import prior
from tomomet._numerics.forest.classes import GROUND, TOP, Classes
from tomomet._numerics.forest.matching import Cost

TRUST = 10
"""How many degrees of freedom the expected size of the residual counts for, against the size that is found."""


class Candidates(NamedTuple):
    """Each class's answer, under each sign of the contrast."""

    properties: Array
    """(property, sign, class)"""
    variance: Array
    """(property, class)"""
    with_ground: Array
    """(property, class): the covariance with the ground."""
    cost: Array
    """(sign, class): the squared residual, plus the squares of the modes."""
    log_prior: Array
    """(sign, class): the logarithm of the evidence, but for that cost."""


class Posterior(NamedTuple):
    mean: Array
    """(property)"""
    error: Array
    """(property)"""
    sign: Array
    """The expected sign of the contrast, from -1 to 1."""
    misfit: Array
    """The least cost over the degrees of freedom."""


def class_prior(classes: Classes, tallest: Array, in_hv: Array | None) -> Array:
    """(sign, class): the prior's logarithm. ``tallest`` is in metres, and ``in_hv`` is HV's part in the contrast."""
    density = prior.height_density(classes.properties[TOP, -1] * tallest)
    log_prior = jnp.log(jnp.where(classes.weight > 0, classes.weight * tallest * density, prior.BARE))[None]
    return log_prior if in_hv is None else log_prior + prior.HV_ODDS * in_hv * np.array([[-1], [1]], "f4")


def fit_classes(costs: list[Cost], classes: Classes, log_prior: Array) -> Candidates:
    """The costs are the mean's and, with several polarisations, the contrast's."""
    size = classes.profiles.shape[2]
    modes = size - 1
    form = sum(_in_modes(cost.gram, p) for p, cost in zip(classes.profiles, costs, strict=True))
    mean, *contrast = (jnp.tensordot(p, cost.data, (0, 0)) for p, cost in zip(classes.profiles, costs, strict=True))
    data = jnp.stack([mean + contrast[0], mean - contrast[0]], 1) if contrast else mean[:, None]
    signs = data.shape[1]

    unit = identity(modes)[..., None]
    right = [data[:modes] - form[:modes, modes:], classes.properties[:, :modes].swapaxes(0, 1)]
    rows, determinant = _whiten(form[:modes, :modes] + unit, jnp.concatenate(right, axis=1))
    residual, slopes = rows[:, :signs], rows[:, signs:]
    cost = sum(cost.constant for cost in costs) - 2 * data[modes] + form[modes, modes] - (residual**2).sum(0)
    each = np.arange(len(classes.properties))
    return Candidates(
        properties=classes.properties[:, modes:] + (slopes[:, :, None] * residual[:, None]).sum(0),
        variance=(slopes**2).sum(0) + classes.unexplained[each, each],
        with_ground=(slopes * slopes[:, GROUND, None]).sum(0) + classes.unexplained[GROUND],
        cost=jnp.maximum(cost, 0),
        log_prior=log_prior - jnp.log(determinant) / 2,
    )


def _whiten(matrix: Array, right: Array) -> tuple[Array, Array]:
    """`linalg.whiten` with the classes on a last axis, and the matrices' determinants."""
    table, rows, determinant = jnp.concatenate([matrix, right], axis=1), [], jnp.float32(1)
    for left in reversed(range(len(matrix))):
        pivot, row = table[0, 0], table[0, 1:]
        rows.append(row[left:] * lax.rsqrt(pivot))
        determinant *= pivot
        table = table[1:, 1:] - (row[:left] / pivot)[:, None] * row
    return jnp.stack(rows), determinant


def _in_modes(gram: Array, profiles: Array) -> Array:
    """``A.T @ gram @ A`` for each class's A (basis, mode + 1)."""
    half = jnp.tensordot(profiles, gram, (0, 0))
    return (profiles[:, :, None] * half.transpose(2, 0, 1)[:, None]).sum(0)


def given_ground(candidates: Candidates, ground: Array, error: Array) -> Candidates:
    """The candidates after one more measurement, of the ground."""
    variance = candidates.variance[GROUND] + error**2
    surprise, gain = ground - candidates.properties[GROUND], candidates.with_ground / variance
    return candidates._replace(
        properties=candidates.properties + gain[:, None] * surprise,
        variance=candidates.variance - gain * candidates.with_ground,
        cost=candidates.cost + surprise**2 / variance,
        log_prior=candidates.log_prior - jnp.log(variance) / 2,
    )


def ground_within(candidates: Candidates, low: Array, high: Array) -> Candidates:
    """The candidates, with less belief in those whose ground lies outside a range."""
    ground = candidates.properties[GROUND]
    outside = ground - jnp.clip(ground, low, high)
    return candidates._replace(log_prior=candidates.log_prior - outside**2 / (2 * candidates.variance[GROUND]))


def average(candidates: Candidates, freedom: int) -> Posterior:
    """A residual that is larger than expected flattens the evidence and widens the errors."""
    least = candidates.cost.min()
    excess = jnp.maximum((least + TRUST) / (freedom + TRUST), 1)
    evidence = candidates.log_prior - candidates.cost / (2 * excess)
    weight = jnp.exp(evidence - evidence.max())
    weight /= weight.sum()
    mean = (weight * candidates.properties).sum((1, 2))
    scatter = excess * candidates.variance[:, None] + (candidates.properties - mean[:, None, None]) ** 2
    return Posterior(mean, jnp.sqrt((weight * scatter).sum((1, 2))), 2 * weight[0].sum() - 1, least / freedom)
