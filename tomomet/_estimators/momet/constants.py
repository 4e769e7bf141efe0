"""The fitted constants of the automatic order. `scripts/fits/fit_constants.py` reproduces them from simulation."""

from typing import NamedTuple


class Constants(NamedTuple):
    """Lags are in mean kz steps here, and heights in their inverse, so that the ambiguity is 2 pi."""

    lean: float = 4.5
    """How far a lopsided profile moves the first centre from its phase centre."""
    first_width: float = 0.799
    """The first fit's width, over the one that would explain all the loss of coherence at the shortest lags."""
    doubt: float = 4.29
    """The first fit is half trusted where its squared power is this many times its noise."""
    skew_floor: float = 0.287
    """Added to twice the variance, so that a thin profile's noisy third moment does not move the centre."""
    extent: float = 1.6
    """How many widths from the centre a scatterer may lie. It sets the damping."""
    envelope: float = 0.165
    """The variance of the Gaussian that the polynomial multiplies, over the squared width."""
    least_reach: float = 5.98
    """The lag at which the taper ends for a wide profile."""
    reach: float = 1.85
    """For a thin profile, that lag times the width."""


FITTED = Constants()
