"""What a forest is taken to be before its data are seen. docs/method.md explains each assumption.

Heights here are in units of the tallest canopy that the pixel can hold: `TALLEST` metres, or `DEPTH` of its height of
ambiguity if that is less.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

Values = NDArray[np.float64]

TALLEST = 65.0
DEPTH = 0.7
TOP_SHARE = 0.98
"""The share of the canopy's power that lies below `canopy_height`."""
RARE_ABOVE = 48.0
"""Canopy heights are equally likely up to about this many metres, and fade beyond."""
RARE_SHARE = 0.5
"""They also fade beyond this share of the height of ambiguity, since a stack is planned for its forest."""
BARE = 0.15
"""The odds of ground with no canopy."""

GROUND_DB = {"HH": 0.0, "HV": -10.0, "VV": -3.0}
"""The usual ground-to-volume ratio."""
COPOLAR_DB = {"HH": 2.5, "VV": -4.5}
"""The same for the difference and the sum of HH and VV, which part the ground from the canopy better than they do."""
LEVEL_DB = 6.0
"""The standard deviation of the ratio from forest to forest, common to all polarisations. Its tails are long."""
OPEN_ODDS, OPEN_DB = 0.15, 12.0
"""The odds of open woodland, and how much higher the ratio is there."""
CHANNEL_DB = 2.5
"""The standard deviation of each polarisation's own ratio."""
FALL_DB = 4.0
"""By how much the ratio falls from no canopy to the tallest."""
HV_ODDS = 3.0
"""The logarithm of the odds that HV holds less of the ground than the other polarisations, and not more."""

GROUND_THICKNESS = 0.008
"""The mean standard deviation of the ground's own heights: up to 0.5 m. A run allows for rougher ground afterwards."""
KNOWN_GROUND_ERROR = 1.2
"""The standard error of a known ground, in metres."""
UNDERSTOREY = 0.4
"""The most power of the understorey and the regrowth in gaps, over that of the crowns. A third of that is usual."""
EMERGENT_RISE, EMERGENT_POWER = 0.3, 0.11
"""The share of a forest's height by which single crowns may rise above the others, and their power at that."""
ROUGHNESS = 0.12
"""The standard deviation of each of four ripples on the logarithm of the profile."""
SHAPE_ERRORS = (0.0, 0.2, 0.3, 0.3)
"""What shapes outside that family add to the errors of ground, top, mean and spread, over the canopy's spread."""
LAYERING = 0.02
"""The standard deviation of the canopy's mean height between polarisations, over its top."""

INCOHERENT = 0.5
"""The share of the power that is noise, over the share of a track that the other tracks cannot predict.

More suits low canopies and flawed stacks, and less suits the ground under tall forest.
"""
DECAY_DAYS = 30.0
DECAY = 0.11
DECAY_ERROR = 0.12
"""Passes t days apart lose ``DECAY (1 - exp(-t / DECAY_DAYS))`` of their coherence, besides what all pairs lose."""

LEVELS = (np.arange(32) + 0.5) / 32
DRAWS = 3072


class Forests(NamedTuple):
    """`DRAWS` forests with a canopy height of 1."""

    weight: Values
    """(forest): its probability."""
    heights: Values
    """(forest, level)"""
    profile: Values
    """(forest, level): the canopy's power at those heights. It sums to 1."""
    ground_db: Values
    """(forest, polarisation)"""
    thickness: Values
    """(forest, 1), as is `layering`."""
    layering: Values


def even_draws() -> Iterator[Values]:
    """Independent columns (DRAWS, 1) that fill the interval from 0 to 1 more evenly than random numbers do."""
    primes = [n for n in range(2, 140) if all(n % d for d in range(2, n))]
    return (np.arange(1, DRAWS + 1)[:, None] * np.sqrt(prime) % 1 for prime in primes)


def draw_forests(channels: tuple[str, ...], draws: Iterator[Values]) -> Forests:
    # The levels are drawn too widely and weighted back, so that the rare ones have draws enough.
    level = 27 * (2 * next(draws) - 1)
    weight = _logistic(level[:, 0]) + OPEN_ODDS * _logistic(level[:, 0] - OPEN_DB)
    profile = _draw_profiles(draws)
    top = np.array([[np.interp(TOP_SHARE, below, LEVELS + LEVELS[0])] for below in profile.cumsum(1)])
    usual = GROUND_DB | COPOLAR_DB if {"HH", "VV"} <= set(channels) else GROUND_DB
    ground_db = np.hstack([usual[name] + level + CHANNEL_DB * ndtri(next(draws)) for name in channels])
    return Forests(
        weight / weight.sum(),
        LEVELS / top,
        profile,
        ground_db,
        -GROUND_THICKNESS * np.log(next(draws)),
        LAYERING * ndtri(next(draws)),
    )


def _logistic(decibels: Values) -> Values:
    return np.cosh(decibels * np.pi / (2 * np.sqrt(3) * LEVEL_DB)) ** -2


def _draw_profiles(draws: Iterator[Values]) -> Values:
    """Crowns shaped like beta distributions, some on bare trunks, between an understorey and emergents, and rippled."""
    base, emergent = np.maximum(0.9 * next(draws) - 0.5, 0), np.sqrt(1 - next(draws))
    up = np.clip((LEVELS / (1 - EMERGENT_RISE * emergent) - base) / (1 - base), 0, 1)
    crowns = ((up > 0) & (up < 1)) * up ** (2.5 * next(draws)) * (1 - up) ** (1.8 * next(draws) ** 1.5)
    understorey = UNDERSTOREY * next(draws) ** 2 * _unit(np.exp(-LEVELS / (0.1 + 0.4 * next(draws))))
    ripples = sum(ndtri(next(draws)) * np.cos(np.pi * waves * LEVELS) for waves in range(2, 6))
    emergents = EMERGENT_POWER * emergent * (0.3 + next(draws)) * _unit(np.exp(-(((LEVELS - 0.7) / 0.17) ** 2)))
    return _unit((_unit(crowns) + understorey + emergents) * np.exp(ROUGHNESS * ripples))


def ground_shares(forests: Forests, top: Values) -> Values:
    """(forest, polarisation): the ground's share of the power, under canopies of these heights."""
    return 1 / (1 + 10 ** (-(forests.ground_db - FALL_DB * (top - 0.4)) / 10))


def height_density(metres: Any) -> Any:
    """The probability of a canopy height, per metre."""
    return 1 / RARE_ABOVE / (1 + (metres / RARE_ABOVE) ** 8)


def planned_for(metres: Any, ambiguity: Any) -> Any:
    """The chance that a stack with this height of ambiguity was made of a forest this tall."""
    return 1 / (1 + (metres / (RARE_SHARE * ambiguity)) ** 12)


def _unit(profile: Values) -> Values:
    return profile / profile.sum(-1, keepdims=True)
