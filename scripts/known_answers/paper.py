"""The paper's estimator, written slowly and literally in float64, and simulated covariances to try it on."""

from math import factorial

import numpy as np
from scipy.optimize import minimize_scalar

IRREGULAR = np.array([-0.155, -0.108, -0.049, 0.0, 0.057, 0.104, 0.165])


def regular(tracks, ambiguity):
    return np.arange(tracks) * 2 * np.pi / ambiguity


def range_response(kz, smear=15.0):
    """Return the coherence of a thin layer after baseline decorrelation, for an unweighted range spectrum."""
    return np.maximum(1 - abs(kz[..., :, None] - kz[..., None, :]) * smear / (2 * np.pi), 0)


def gaussian(kz, height, spread, power=1.0, noise=0.1):
    lag = kz[..., :, None] - kz[..., None, :]
    height, spread = np.asarray(height)[..., None, None], np.asarray(spread)[..., None, None]
    return power * np.exp(1j * lag * height - (lag * spread) ** 2 / 2) + noise * np.eye(kz.shape[-1])


def momet(covariance, kz, order, weighting, height_range, points=400, system=1.0):
    """Height, variance, power and noise: the best local maximum of the criterion that has a positive power."""
    tracks, span = len(kz), np.ptp(kz)
    lag = (kz[:, None] - kz) / span
    shapes = [*(system * 1j**d / factorial(d) * lag**d for d in (0, *range(2, order + 1))), np.eye(tracks)]
    columns = np.stack([shape.ravel(order="F") for shape in shapes], axis=1)
    norms = np.linalg.norm(columns, axis=0)
    values, vectors = np.linalg.eigh(covariance if weighting == "inverse" else np.eye(tracks))
    root = vectors / np.sqrt(values) @ vectors.conj().T
    whiten = np.kron(root.T, root)
    data = whiten @ covariance.ravel(order="F")
    data = np.concatenate([data.real, data.imag])

    def fit(heights):
        steering = np.exp(1j * np.multiply.outer(heights, kz))
        psi = (steering.conj()[:, :, None] * steering[:, None, :]).reshape(len(heights), -1, 1)
        design = whiten @ (psi * columns / norms)
        q, r = np.linalg.qr(np.concatenate([design.real, design.imag], axis=1))
        projections = data @ q
        residual = data - (q @ projections[..., None])[..., 0]
        return (residual**2).sum(-1), np.linalg.solve(r, projections[..., None])[..., 0] / norms

    grid = np.linspace(*height_range, points)
    cost, alpha = fit(grid)
    padded = np.pad(cost, 1, constant_values=np.inf)
    minima = np.flatnonzero((cost < padded[:-2]) & (cost <= padded[2:]) & (alpha[:, 0] > 0))
    if not len(minima):
        return np.full(4, np.nan)
    refined = [
        minimize_scalar(
            lambda z: fit(np.array([z]))[0][0],
            bounds=(grid[max(i - 1, 0)], grid[min(i + 1, points - 1)]),
            method="bounded",
            options={"xatol": 1e-6 / span},
        )
        for i in minima[np.argsort(cost[minima])[:3]]
    ]
    height = min(refined, key=lambda result: result.fun).x
    alpha = fit(np.array([height]))[1][0]
    return np.array([height, alpha[1] / alpha[0] / span**2, alpha[0], alpha[-1]])
