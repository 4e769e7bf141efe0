"""Covariance matching: how far any amounts of the basic profiles are from the data, in units of the speckle.

With Q the inverse of the mean coherence matrix and L the looks, a residual E costs ``L tr(Q E Q E)``. The model is
linear in the amounts, so the cost is a quadratic form in them. Noise, decorrelation in time and phase errors are
linear too, with Gaussian priors, and are integrated out of that form once for all classes.

A Hermitian matrix is *flat* as its real plus its imaginary part, in one row. Then ``tr(A B) = flat(A) @ flat(B)``.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from tomomet._estimators.arithmetic import Complex, identity, invert, phasor, trace, whiten
from tomomet._estimators.forest import prior
from tomomet._estimators.forest.classes import Classes
from tomomet._estimators.forest.constants import Tuning
from tomomet._estimators.forest.polarimetry import Polarimetry, strongest_contrast
from tomomet._estimators.pixel import hermitian

MOST_LOOKS = 400
"""The model is not trusted beyond the speckle of this many looks."""

SCALE, NOISE, DECAY, BASIS = range(4)
"""Where the terms of the model begin. The data come last."""


class Cost(NamedTuple):
    """Amounts x of the basic profiles cost ``constant - 2 data @ x + x @ gram @ x``."""

    gram: Array
    data: Array
    constant: Array


class Terms(NamedTuple):
    """The matrices A that the model is made of, weighted."""

    weighted: Array
    """(term, track, track): ``L Q A Q``, real plus imaginary part."""
    gram: Array
    """(term, term): ``L tr(Q A Q B)``."""
    weights: Complex
    """Q."""
    loading: Array
    looks: Array
    coherent: Array
    """The expected share of the power that is coherent between tracks."""


def weigh_terms(
    mean: Complex,
    phases: Array,
    lag: Array,
    system: Array,
    days: Array | None,
    looks: Array,
    channels: int,
    classes: Classes,
    tuning: Tuning,
) -> Terms:
    """``mean`` is centred and rid of the guessed phases. The lags (pair) are in the units of `prior`."""
    tracks, unit = len(system), identity(len(system))
    loading = tuning.loading + 0.5 * tracks / (channels * looks)  # The weights are noisy too.
    weights, _ = invert(Complex(mean.real + loading * unit, mean.imag))
    unpredictable = jnp.clip(tracks / trace(weights.real) - loading, 0.01, 1)
    coherent = 1 - prior.INCOHERENT * unpredictable
    decay = 0 * unit if days is None else 1 - jnp.exp(-abs(days[:, None] - days) / prior.DECAY_DAYS)

    layers = phasor(classes.layers[:, None] * lag)
    pairs = Complex(classes.basis @ layers.real, classes.basis @ layers.imag)
    basis = hermitian(pairs, classes.basis.sum(1)[:, None] * np.ones(tracks, "f4"))
    back = phases[:, None] - phases  # The guess is put back to first order, so that the phases' prior is about 0.
    parts = [
        mean,
        Complex(mean.real - unit, mean.imag) * unpredictable,
        mean * decay,
        basis * (coherent * system * (1 - prior.DECAY * decay)),
        Complex(mean.real - (1 - coherent) * unit - back * mean.imag, mean.imag + back * mean.real),
    ]
    terms = Complex(
        *(jnp.concatenate([a[None] if a.ndim == 2 else a for a in part]) for part in zip(*parts, strict=True))
    )
    looks = 1 / (tuning.speckle * (1 / looks + 1 / MOST_LOOKS))
    weighted = _weighted(terms, weights * jnp.sqrt(looks))
    return Terms(weighted, _dot(weighted[:, None], terms.real + terms.imag), weights, loading, looks, coherent)


def _weighted(matrices: Complex, weights: Complex) -> Array:
    """The real plus the imaginary part of ``Q A Q``."""
    half = matrices @ weights
    return jnp.einsum("mk,...kn->...mn", weights.real + weights.imag, half.real) + jnp.einsum(
        "mk,...kn->...mn", weights.real - weights.imag, half.imag
    )


def _dot(a: Array, b: Array) -> Array:
    return (a * b).sum((-2, -1))


def match_mean(terms: Terms, mean: Complex, phases: Array, channels: int, tuning: Tuning) -> Cost:
    """The cost of the mean profile, which has the looks of all polarisations."""
    # A phase error of track m adds j R to row m and takes it from column m.
    turned = terms.weighted * (mean.real - mean.imag)
    with_phases = (turned.sum(2) - turned.sum(1)).T
    unit = identity(len(phases))
    r_q = Complex(unit - terms.loading * terms.weights.real, -terms.loading * terms.weights.imag)
    r_q_r = mean - r_q * terms.loading
    among_phases = 2 * terms.looks * ((terms.weights * r_q_r.conj()).real - r_q.squared_size())

    rows = jnp.block([[among_phases, with_phases], [with_phases[:, :BASIS].T, terms.gram[:BASIS]]])
    phase_error = jnp.sqrt(tuning.phase_error**2 + (phases**2).mean())
    errors = jnp.stack([*[phase_error] * len(phases), 1, tuning.noise_error / terms.coherent, prior.DECAY_ERROR])
    count = len(errors)
    explained = whiten(rows[:, :count] + identity(count) / (channels * errors**2), rows[:, count:])
    form = channels * (terms.gram[BASIS:, BASIS:] - explained.T @ explained)
    return Cost(form[:-1, :-1], form[-1, :-1], form[-1, -1])


def match_contrast(
    terms: Terms, polarimetry: Polarimetry, turn: Complex, classes: Classes, tuning: Tuning
) -> tuple[Cost, Complex]:
    """The cost of the contrast, whose sign is unknown, and its weights U. ``turn`` was applied to the mean."""
    basis, count = np.s_[BASIS:-1], len(polarimetry.power)
    errors = jnp.stack([1, tuning.contrast_noise_error])
    root = whiten(terms.gram[:DECAY, :DECAY] + identity(DECAY) / errors**2, identity(DECAY))
    explained, nuisances = root @ terms.gram[:DECAY, basis], jnp.tensordot(root, terms.weighted[:DECAY], 1)
    gram = terms.gram[basis, basis] - explained.T @ explained
    weighted = terms.weighted[basis] - jnp.tensordot(explained.T, nuisances, 1)

    flat_probes = jnp.tensordot(classes.templates, weighted, 1)
    probes = Complex(flat_probes + flat_probes.mT, flat_probes - flat_probes.mT) * (turn.conj() * 0.5)
    weights, mix, strength = strongest_contrast(polarimetry, probes)
    contrast = polarimetry.combined(weights) * turn
    flat = contrast.real + contrast.imag
    constant = terms.looks * _dot(_weighted(contrast, terms.weights), flat) - (_dot(nuisances, flat) ** 2).sum()

    # Choosing the strongest contrast has added the speckle of all the others to it.
    template = mix @ classes.templates
    kept = jnp.maximum(1 - (count**2 - 2) * (template @ gram @ template) / strength, 0.1)
    return Cost(gram, jnp.sqrt(kept) * _dot(weighted, flat), kept * constant), weights
