"""The forest estimator's fitted constants. ``scripts/fits/fit_forest.py`` reproduces them from simulations."""

from typing import NamedTuple


class Tuning(NamedTuple):
    """The constants that are fitted. What is assumed about forests is in `prior`."""

    loading: float = 0.47
    """This is added to the coherence matrix's diagonal before it weights the fit, for all that the model lacks."""
    noise_error: float = 0.22
    """The standard deviation of `prior.NOISE_FRACTION`."""
    contrast_noise_error: float = 0.29
    """The standard deviation of its contrast between polarisations, in the same unit."""
    speckle: float = 0.29
    """The variance of the weighted residual, over what unloaded weights would give."""
    phase_error: float = 0.18
    """The standard deviation of each track's phase error in radians, unless the pixel shows more."""
    expected_misfit: float = 0.4
    """The cost of a degree of freedom, beyond which the data are taken to have flaws."""
    flattening_exponent: float = 1.6
    """The evidence between classes is flattened by this power of that excess, since flaws are not independent."""
    error_scales: tuple[float, ...] = (0.86, 0.62, 0.53, 0.47)
    """These multiply the standard errors of ground, top, mean and spread, to give their intervals 95 % coverage."""
    hidden_canopy: float = 6.34
    """The error in metres of a canopy height of 0 over a ground with all the power: a few trees may be there."""
    hidden_by_smear: float = 0.5
    """Each metre of the range cell's smear adds this to that error. It falls half as fast with the canopy's height."""
    hidden_height_scale: float = 6.69
    """`hidden_canopy` falls to 1 / e at this canopy height, in metres."""
