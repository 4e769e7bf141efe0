"""The paper's asymptotic bias and covariance, in float64, to plan a campaign with."""

from __future__ import annotations  # With it, help() shows ArrayLike by name.

from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import brentq

from tomomet._errors import TomometError
from tomomet._estimators.estimate import PixelArguments
from tomomet._estimators.geometry import height_of_ambiguity
from tomomet._estimators.options import Options, check_geometry

Matrix = NDArray[Any]


class Prediction(NamedTuple):
    """The predicted errors of the mean height (m), the spread (m) and the power, in that order."""

    bias: NDArray[np.float64]
    """(3,): what the estimates tend to with many looks, less the truth."""
    covariance: NDArray[np.float64]
    """(3, 3): the covariance of the estimates about that limit. The spread's entries are NaN if it tends to zero."""


def predict_errors(
    kz: ArrayLike,
    heights: ArrayLike,
    profile: ArrayLike,
    *,
    noise_power: float,
    looks: float,
    order: int,
    weighting: str = "identity",
    system_coherence: ArrayLike | None = None,
) -> Prediction:
    """Return the asymptotic bias and covariance of MoMET for one geometry and one profile.

    Parameters
    ----------
    kz
        Vertical wavenumbers (M,) in rad/m.
    heights, profile
        Heights (H,) in metres, and the power at each. The profile sums to the total power.
    noise_power
        White noise in each track, in the profile's units.
    looks
        Independent looks. The covariance falls as their inverse.
    order, weighting
        As in `tomomet.estimate`, but the order is a number.
    system_coherence
        (M, M), as in `tomomet.estimate`. It multiplies the signal, and the model allows for it.

    Returns
    -------
    Prediction
        ``bias`` (3,) and ``covariance`` (3, 3) of the mean height (m), the spread (m) and the power, in that order.
    """
    kz, heights, profile = (np.asarray(values, float) for values in (kz, heights, profile))
    options = Options(order=order, weighting=weighting)
    if options.order == "auto":
        raise TomometError("The theory is for a fixed order: give a whole number.")
    if kz.ndim != 1 or heights.ndim != 1 or profile.shape != heights.shape or not np.isfinite([*kz, *heights]).all():
        raise TomometError("kz must be one finite vector, and heights and profile finite vectors of one length.")
    if not ((profile >= 0).all() and 0 < profile.sum() < np.inf and looks > 0 and 0 <= noise_power < np.inf):
        raise TomometError("profile and noise_power must not be negative, and the total power and looks be positive.")
    if weighting == "inverse" and noise_power == 0:
        raise TomometError("Inverse weighting needs a covariance with an inverse: give a positive noise_power.")
    check_geometry(kz, options)
    system = np.ones((len(kz), len(kz)))
    if system_coherence is not None:
        system *= PixelArguments(system).system_coherence(system_coherence, len(kz))
        np.fill_diagonal(system, 1)
        if not np.isfinite(system).all():
            raise TomometError("system_coherence must be finite: give 0 for a pair of tracks that keeps no coherence.")

    mean = np.average(heights, weights=profile)
    truth = np.array([mean, np.sqrt(np.average((heights - mean) ** 2, weights=profile)), profile.sum()])
    steering = np.exp(1j * np.outer(kz, heights - mean))
    exact_covariance = system * ((steering * profile) @ steering.conj().T) + noise_power * np.eye(len(kz))
    fit = _ExactFit(kz, exact_covariance, order, weighting, system)
    offset = fit.best_height()
    alpha = fit.solve(offset)[0]
    power = fit.power_weights @ alpha
    variance = (fit.second_moment_weights @ alpha) / power

    spread = np.sqrt(max(variance, 0))
    if spread:
        spread_derivative = (fit.second_moment_weights - variance * fit.power_weights) / (2 * power * spread)
    else:
        spread_derivative = np.full_like(alpha, np.nan)
    jacobian = np.array([[1, *0 * alpha], [0, *spread_derivative], [0, *fit.power_weights]])
    covariance = jacobian @ fit.sandwich(offset) @ jacobian.T / looks
    return Prediction(np.array([mean + offset, spread, power]) - truth, covariance)


def cost_curve(kz: Matrix, covariance: Matrix, order: int, heights: Matrix) -> Matrix:
    """Return the paper's unweighted cost at each trial height in metres, with the best linear parameters there."""
    fit = _ExactFit(kz, covariance, order, "identity")
    return np.array([np.sum(fit.solve(height)[2] ** 2) / 2 for height in heights])


class _ExactFit:
    """The paper's cost on an exact covariance. Chebyshev polynomials stand in for its powers of the lag."""

    def __init__(self, kz: Matrix, covariance: Matrix, order: int, weighting: str, system: Matrix | float = 1) -> None:
        self.kz = kz
        self.covariance = covariance
        self.lag = kz[:, None] - kz
        self.whitening = np.linalg.inv(np.linalg.cholesky(covariance)) if weighting == "inverse" else np.eye(len(kz))

        span = np.ptp(kz)
        even = [Chebyshev.basis(degree, (-span, span)) for degree in range(0, order + 1, 2)]
        odd = [Chebyshev.basis(degree - 2, (-span, span)) for degree in range(3, order + 1, 2)]
        even_matrices = [system * polynomial(self.lag) for polynomial in even]
        # The squared lag leaves no linear term, which would be a second height.
        odd_matrices = [1j * system * (polynomial(self.lag) * (self.lag / span) ** 2) for polynomial in odd]
        self.model_matrices = np.array([*even_matrices, *odd_matrices, np.eye(len(kz))])
        self.power_weights = np.pad([polynomial(0) for polynomial in even], (0, len(odd) + 1))
        self.second_moment_weights = np.pad([-polynomial.deriv(2)(0) for polynomial in even], (0, len(odd) + 1))

    def whiten(self, matrices: Matrix, height: float = 0) -> Matrix:
        """Return matrices moved to a height, as real vectors whose dot products are those of the weighted norm."""
        whitened = self.whitening @ (matrices * np.exp(1j * self.lag * height)) @ self.whitening.conj().T
        return np.ascontiguousarray(whitened).reshape(*whitened.shape[:-2], -1).view(float)

    def solve(self, height: float) -> tuple[Matrix, Matrix, Matrix]:
        """Return the linear parameters, the model about this height, and the whitened model less the truth."""
        design = self.whiten(self.model_matrices, height).T
        data = self.whiten(self.covariance)
        alpha = np.linalg.lstsq(design, data)[0]
        return alpha, np.tensordot(alpha, self.model_matrices, 1), design @ alpha - data

    def slope(self, height: float) -> float:
        """Return the derivative of the cost by the height."""
        _, model, residual = self.solve(height)
        return float(self.whiten(1j * self.lag * model, height) @ residual)

    def best_height(self) -> float:
        """Return the height of the lowest minimum of the cost that has a positive power."""
        grid = np.linspace(-0.5, 0.5, 24 * len(self.kz)) * height_of_ambiguity(self.kz)
        slopes = np.array([self.slope(height) for height in grid])
        costs = {}
        for index in np.flatnonzero((slopes[:-1] < 0) & (slopes[1:] >= 0)):
            height = brentq(self.slope, grid[index], grid[index + 1], xtol=1e-14)
            alpha, _, residual = self.solve(height)
            if self.power_weights @ alpha > 0:
                costs[height] = residual @ residual
        if not costs:
            raise TomometError("No height gives this profile a positive power: it is too wide for the stack or order.")
        return min(costs, key=costs.__getitem__)

    def sandwich(self, height: float) -> Matrix:
        """Return the covariance, for one look, of the height and the linear parameters."""
        _, model, residual = self.solve(height)
        derivatives = np.concatenate([[1j * self.lag * model], self.model_matrices])
        jacobian = self.whiten(derivatives, height)
        hessian = jacobian @ jacobian.T
        mixed = self.whiten(1j * self.lag * derivatives, height) @ residual
        hessian[0] += mixed
        hessian[1:, 0] += mixed[1:]
        products = (
            jacobian.view(complex).reshape(derivatives.shape)
            @ self.whitening
            @ self.covariance
            @ self.whitening.conj().T
        )
        inverse = np.linalg.inv(hessian)
        return inverse @ np.einsum("kmn,lnm->kl", products, products).real @ inverse
