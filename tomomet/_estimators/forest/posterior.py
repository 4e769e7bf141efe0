"""Bayes' rule: a linear Gaussian fit within each class, then the average over the classes by their evidence."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from tomomet._estimators.arithmetic import diagonal
from tomomet._estimators.forest import prior
from tomomet._estimators.forest.classes import GROUND, SPREAD, TOP, Classes
from tomomet._estimators.forest.constants import Tuning
from tomomet._estimators.forest.matching import Cost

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
    """The least cost over its usual size."""
    weight: Array
    """(class): its probability."""
    grounds: Array
    """(class): its ground."""


def class_prior(classes: Classes, tallest: Array, ambiguity: Array, in_hv: Array | None) -> Array:
    """(sign, class): the prior's logarithm. The heights are in metres, and ``in_hv`` is HV's part in the contrast."""
    tops = classes.properties[TOP, -1] * tallest
    density = prior.height_density(tops) * prior.planned_for(tops, ambiguity)
    log_prior = jnp.log(jnp.where(classes.weight > 0, classes.weight * tallest * density, prior.BARE))[None]
    return log_prior if in_hv is None else log_prior + prior.HV_ODDS * in_hv * np.array([[-1], [1]], "f4")


def fit_classes(costs: list[Cost], classes: Classes, log_prior: Array) -> Candidates:
    """The costs are the mean's and, with several polarisations, the contrast's."""
    pairs = list(zip(classes.profiles, costs, strict=True))
    mean, *contrast = (jnp.tensordot(profiles, cost.data, (0, 0)) for profiles, cost in pairs)
    data = jnp.stack([mean + contrast[0], mean - contrast[0]], 1) if contrast else mean[:, None]
    halves = [jnp.tensordot(profiles, cost.gram, (0, 0)).transpose(2, 0, 1) for profiles, cost in pairs]

    def form(row: int) -> Array:
        """A row of ``A.T @ gram @ A`` from its diagonal on, for each class's A (basis, mode + 1)."""
        first, *rest = ((a[:, row, None] * b[:, row:]).sum(0) for a, b in zip(classes.profiles, halves, strict=True))
        return sum(rest, first)

    # The modes' precision is that form plus the identity. Its Cholesky factor whitens the data and the properties.
    modes, determinant = len(data) - 1, jnp.float32(1)
    factor: list[Array] = []
    residual: list[Array] = []
    slopes: list[Array] = []
    for mode in range(modes):
        above = [row[mode - index :] for index, row in enumerate(factor)]
        own = form(mode)
        row = own - sum(part[0] * part for part in above)
        scale, determinant = jnp.sqrt(1 / (row[0] + 1)), determinant * (row[0] + 1)
        factor.append(row * scale)
        for done, right in ((residual, data[mode] - own[-1]), (slopes, classes.properties[:, mode])):
            done.append((right - sum(part[0] * each for part, each in zip(above, done, strict=True))) * scale)

    at_average = sum(cost.constant for cost in costs) - 2 * data[modes] + form(modes)
    return Candidates(
        properties=classes.properties[:, modes:] + sum(s[:, None] * r for s, r in zip(slopes, residual, strict=True)),
        variance=sum(s**2 for s in slopes) + diagonal(classes.unexplained.T).T,
        with_ground=sum(s * s[GROUND] for s in slopes) + classes.unexplained[GROUND],
        cost=jnp.maximum(at_average - sum(r**2 for r in residual), 0),
        log_prior=log_prior - jnp.log(determinant) / 2,
    )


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


def average(candidates: Candidates, freedom: int, tuning: Tuning) -> Posterior:
    """A residual that is larger than expected flattens the evidence and widens the errors."""
    least = candidates.cost.min() / tuning.usual_misfit
    excess = jnp.maximum((least + TRUST) / (freedom + TRUST), 1)
    evidence = candidates.log_prior - candidates.cost / (2 * excess**tuning.doubt)
    weight = jnp.exp(evidence - evidence.max())
    weight /= weight.sum()
    mean = (weight * candidates.properties).sum((1, 2))
    scatter = excess * candidates.variance[:, None] + (candidates.properties - mean[:, None, None]) ** 2
    other_shapes = (mean[SPREAD] * np.array([*prior.SHAPE_ERRORS, 0, 0], "f4")) ** 2
    error = jnp.sqrt((weight * scatter).sum((1, 2)) + other_shapes) * jnp.array([*tuning.error_scales, 1, 1])
    return Posterior(
        mean, error, 2 * weight[0].sum() - 1, least / freedom, weight.sum(0), candidates.properties[GROUND].mean(0)
    )
