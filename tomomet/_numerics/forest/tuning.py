"""The forest estimator's fitted constants. ``scripts/fits/fit_forest.py`` reproduces them from simulations."""

from typing import NamedTuple


class Tuning(NamedTuple):
    loading: float = 0.3
    """Added to the diagonal of the coherence matrix before it weights the fit, for all that the model leaves out."""
    noise: float = 0.74
    """The expected incoherent share of the power, over the share of a track that the others cannot predict."""
    noise_error: float = 0.23
    """Its standard deviation, in the same unit."""
    contrast_noise_error: float = 0.28
    """The standard deviation of its contrast between polarisations, in the same unit."""
    speckle: float = 0.35
    """The variance of the weighted residual, over what unloaded weights would give."""
    phase_error: float = 0.2
    """The standard deviation of each track's phase error in radians, unless the pixel shows more."""
    usual_misfit: float = 0.37
    """The cost of a degree of freedom, beyond which the data are taken to have flaws."""
    doubt: float = 0.92
    """The power of that excess by which the evidence between classes is flattened. Flaws are not independent."""
    error_scales: tuple[float, ...] = (0.85, 0.6, 0.77, 0.86)
    """Multiply the standard errors of ground, top, mean and spread, so that their 95 % intervals hold 95 %."""
    hidden_canopy: float = 8.4
    """The error in metres of a canopy height of 0 over a ground with all the power: a few trees may be there."""
    hidden_below: float = 8.4
    """It falls to 1 / e at this canopy height, in metres."""
