"""The forest estimator's fitted constants. ``scripts/fits/fit_forest.py`` reproduces them from simulations."""

from typing import NamedTuple


class Tuning(NamedTuple):
    loading: float = 0.47
    """Added to the diagonal of the coherence matrix before it weights the fit, for all that the model leaves out."""
    noise_error: float = 0.22
    """The standard deviation of `prior.INCOHERENT`."""
    contrast_noise_error: float = 0.29
    """The standard deviation of its contrast between polarisations, in the same unit."""
    speckle: float = 0.29
    """The variance of the weighted residual, over what unloaded weights would give."""
    phase_error: float = 0.18
    """The standard deviation of each track's phase error in radians, unless the pixel shows more."""
    usual_misfit: float = 0.4
    """The cost of a degree of freedom, beyond which the data are taken to have flaws."""
    doubt: float = 1.6
    """The power of that excess by which the evidence between classes is flattened. Flaws are not independent."""
    error_scales: tuple[float, ...] = (0.86, 0.62, 0.53, 0.47)
    """Multiply the standard errors of ground, top, mean and spread, so that their 95 % intervals hold 95 %."""
    hidden_canopy: float = 6.34
    """The error in metres of a canopy height of 0 over a ground with all the power: a few trees may be there."""
    hidden_by_smear: float = 0.5
    """What each metre of the range cell's smear adds to that. It falls half as fast with the canopy's height."""
    hidden_below: float = 6.69
    """The first falls to 1 / e at this canopy height, in metres."""
