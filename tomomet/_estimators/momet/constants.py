"""The fitted constants of the automatic order. `scripts/fits/fit_constants.py` reproduces them from simulation."""

from typing import NamedTuple


class Constants(NamedTuple):
    """The constants, for lags in mean kz steps and heights in their inverse, so that the ambiguity is 2 pi."""

    skew_shift: float = 4.5
    """This sets how far a skewed profile moves the first centre from its phase centre."""
    first_width: float = 0.799
    """The first fit's width is this times the one that explains all the loss of coherence at the shortest lags."""
    half_trust_snr: float = 4.29
    """The first fit is half trusted where its squared power is this many times its noise."""
    skew_floor: float = 0.287
    """This is added to twice the variance, so that a thin profile's noisy third moment does not move the centre."""
    extent: float = 1.6
    """A scatterer may lie this many widths from the centre. That sets the damping."""
    envelope: float = 0.165
    """The Gaussian that the polynomial multiplies has a variance of this times the squared width."""
    min_taper_lag: float = 5.98
    """For a wide profile, the taper ends at this lag."""
    taper_scale: float = 1.85
    """For a thin profile, the taper ends at this over the width."""


FITTED = Constants()
