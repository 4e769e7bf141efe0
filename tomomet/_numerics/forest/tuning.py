"""The forest estimator's fitted constants. ``scripts/fit_forest.py`` reproduces them from simulations."""

from typing import NamedTuple


class Tuning(NamedTuple):
    loading: float = 0.12
    """Added to the diagonal of the coherence matrix before it weights the fit, for all that the model leaves out."""
    noise: float = 0.45
    """The expected incoherent share of the power, over the share of a track that the others cannot predict."""
    noise_error: float = 0.25
    """Its standard deviation, in the same unit."""
    contrast_noise_error: float = 0.5
    """The standard deviation of its contrast between polarisations, in the same unit."""
    speckle: float = 1.0
    """The variance of the weighted residual, over what unloaded weights would give."""
    error_scale: float = 1.0
    """Multiplies the standard errors, so that 95 % intervals hold 95 % of the truths."""
