"""The paper's asymptotic bias and covariance, in float64, to plan a campaign with."""

from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import brentq

from tomomet._errors import TomometError
from tomomet._estimators.estimate import Arguments
from tomomet._estimators.geometry import height_of_ambiguity
from tomomet._estimators.options import Options, check_geometry

Matrix = NDArray[Any]


class Prediction(NamedTuple):
    """For the mean height (m), the spread (m) and the power, in that order."""

    bias: NDArray[np.float64]
    """(3,): what the estimates tend to with many looks, less the truth."""
    covariance: NDArray[np.float64]
    """(3, 3): of the estimates about that limit. The spread's entries are NaN if it tends to zero."""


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
    """The asymptotic bias and covariance of MoMET for one geometry and one profile.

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
    """
    kz, heights, profile = (np.asarray(a, float) for a in (kz, heights, profile))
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
        system *= Arguments(system).system_coherence(system_coherence, len(kz))
        np.fill_diagonal(system, 1)
        if not np.isfinite(system).all():
            raise TomometError("system_coherence must be finite: give 0 for a pair of tracks that keeps no coherence.")

    mean = np.average(heights, weights=profile)
    truth = np.array([mean, np.sqrt(np.average((heights - mean) ** 2, weights=profile)), profile.sum()])
    steering = np.exp(1j * np.outer(kz, heights - mean))
    true = system * ((steering * profile) @ steering.conj().T) + noise_power * np.eye(len(kz))
    fit = _Fit(kz, true, order, weighting, system)
    offset = fit.best_height()
    alpha = fit.solve(offset)[0]
    power, variance = fit.to_power @ alpha, (fit.to_second @ alpha) / (fit.to_power @ alpha)

    spread = np.sqrt(max(variance, 0))
    by_spread = (fit.to_second - variance * fit.to_power) / (2 * power * spread) if spread else alpha * np.nan
    jacobian = np.array([[1, *0 * alpha], [0, *by_spread], [0, *fit.to_power]])
    covariance = jacobian @ fit.sandwich(offset) @ jacobian.T / looks
    return Prediction(np.array([mean + offset, spread, power]) - truth, covariance)


def cost_curve(kz: Matrix, covariance: Matrix, order: int, heights: Matrix) -> Matrix:
    """The paper's unweighted cost at each trial height, with the best linear parameters there."""
    fit = _Fit(kz, covariance, order, "identity")
    return np.array([np.sum(fit.solve(height)[2] ** 2) / 2 for height in heights])


class _Fit:
    """The paper's cost on an exact covariance. Chebyshev polynomials stand in for its powers of the lag."""

    def __init__(self, kz: Matrix, true: Matrix, order: int, weighting: str, system: Matrix | float = 1) -> None:
        self.kz, self.true, self.lag = kz, true, kz[:, None] - kz
        self.root = np.linalg.inv(np.linalg.cholesky(true)) if weighting == "inverse" else np.eye(len(kz))
        span = np.ptp(kz)
        even = [Chebyshev.basis(d, (-span, span)) for d in range(0, order + 1, 2)]
        odd = [Chebyshev.basis(d - 2, (-span, span))(self.lag) * (self.lag / span) ** 2 for d in range(3, order + 1, 2)]
        self.shapes = np.array(
            [*(system * p(self.lag) for p in even), *(1j * system * p for p in odd), np.eye(len(kz))]
        )
        self.to_power = np.pad([p(0) for p in even], (0, len(odd) + 1))
        self.to_second = np.pad([-p.deriv(2)(0) for p in even], (0, len(odd) + 1))

    def white(self, matrices: Matrix, height: float = 0) -> Matrix:
        """Matrices moved to a height, as real vectors whose dot products are the weighted norm's."""
        white = self.root @ (matrices * np.exp(1j * self.lag * height)) @ self.root.conj().T
        return np.ascontiguousarray(white).reshape(*white.shape[:-2], -1).view(float)

    def solve(self, height: float) -> tuple[Matrix, Matrix, Matrix]:
        """The linear parameters, the model about this height, and the whitened model less the truth."""
        design, data = self.white(self.shapes, height).T, self.white(self.true)
        alpha = np.linalg.lstsq(design, data)[0]
        return alpha, np.tensordot(alpha, self.shapes, 1), design @ alpha - data

    def slope(self, height: float) -> float:
        _, model, error = self.solve(height)
        return float(self.white(1j * self.lag * model, height) @ error)

    def best_height(self) -> float:
        grid = np.linspace(-0.5, 0.5, 24 * len(self.kz)) * height_of_ambiguity(self.kz)
        slopes = np.array([self.slope(height) for height in grid])
        rising = np.flatnonzero((slopes[:-1] < 0) & (slopes[1:] >= 0))
        minima = {z: self.solve(z) for z in (brentq(self.slope, grid[i], grid[i + 1], xtol=1e-14) for i in rising)}
        costs = {z: error @ error for z, (alpha, _, error) in minima.items() if self.to_power @ alpha > 0}
        if not costs:
            raise TomometError("No height gives this profile a positive power: it is too wide for the stack or order.")
        return min(costs, key=costs.__getitem__)

    def sandwich(self, height: float) -> Matrix:
        """The covariance, for one look, of the height and the linear parameters."""
        _, model, error = self.solve(height)
        derivatives = np.concatenate([[1j * self.lag * model], self.shapes])
        first = self.white(derivatives, height)
        hessian = first @ first.T
        mixed = self.white(1j * self.lag * derivatives, height) @ error
        hessian[0] += mixed
        hessian[1:, 0] += mixed[1:]
        products = first.view(complex).reshape(derivatives.shape) @ self.root @ self.true @ self.root.conj().T
        inverse = np.linalg.inv(hessian)
        return inverse @ np.einsum("kmn,lnm->kl", products, products).real @ inverse
