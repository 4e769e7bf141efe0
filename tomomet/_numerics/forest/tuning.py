"""The forest estimator's fitted constants. ``scripts/fits/fit_forest.py`` reproduces them from simulations."""

from typing import NamedTuple


class Tuning(NamedTuple):
    loading: float = 0.39
    """Added to the diagonal of the coherence matrix before it weights the fit, for all that the model leaves out."""
    noise_error: float = 0.22
    """The standard deviation of `prior.INCOHERENT`."""
    contrast_noise_error: float = 0.27
    """The standard deviation of its contrast between polarisations, in the same unit."""
    speckle: float = 0.3
    """The variance of the weighted residual, over what unloaded weights would give."""
    phase_error: float = 0.19
    """The standard deviation of each track's phase error in radians, unless the pixel shows more."""
    usual_misfit: float = 0.37
    """The cost of a degree of freedom, beyond which the data are taken to have flaws."""
    doubt: float = 1.1
    """The power of that excess by which the evidence between classes is flattened. Flaws are not independent."""
    error_scales: tuple[float, ...] = (0.85, 0.61, 0.79, 0.89)
    """Multiply the standard errors of ground, top, mean and spread, so that their 95 % intervals hold 95 %."""
    hidden_canopy: float = 8.5
    """The error in metres of a canopy height of 0 over a ground with all the power: a few trees may be there."""
    hidden_below: float = 8.5
    """It falls to 1 / e at this canopy height, in metres."""
