"""Covariances from point scatterers and their exact ranges to each track. Nothing here knows a formula for kz or for
the range response: there are only positions, distances, and the Fourier transform of the range window."""

import numpy as np
from scipy.constants import speed_of_light
from scipy.signal import windows

WAVELENGTH, ALTITUDE = 0.689, 666e3
BASELINES = np.array([-2650.0, -1800.0, -850.0, 0.0, 950.0, 1750.0, 2800.0])


def radars(incidence):
    """Positions as across + j up, for a pixel at 0. The baselines are square to the line of sight."""
    towards_radar = np.exp(1j * np.radians(90 + incidence))
    return towards_radar * (ALTITUDE / towards_radar.imag - 1j * BASELINES)


def extra_range(points, incidence):
    """(point, track): how much further each is than the pixel, to which the images are coregistered and flattened."""
    return abs(points[:, None] - radars(incidence)) - abs(radars(incidence))


def flat_kz(incidence):
    """The phases of the point that is 1 m above flat ground and as far from the primary as the pixel."""
    primary = radars(incidence)[3]
    point = primary.real + np.sqrt(abs(primary) ** 2 - (primary.imag - 1) ** 2) + 1j
    return -4 * np.pi / WAVELENGTH * extra_range(np.array([point]), incidence)[0]


def covariance(incidence, slope, heights, powers, bandwidth, window):
    """Of layers that follow a slope, at these vertical heights above it. The diagonal is 1."""
    name, *coefficient = window.split()
    shape = {"none": windows.boxcar, "hamming": windows.general_hamming, "kaiser": windows.kaiser}[name]
    cell, frequencies = speed_of_light / (2 * bandwidth), np.linspace(-0.5, 0.5, 501)
    cells = np.linspace(-80, 80, 4001)
    response = np.cos(2 * np.pi * np.outer(cells, frequencies)) @ shape(501, *map(float, coefficient))
    total, across = 0, np.linspace(-400, 400, 6001) * cell
    for height, power in zip(heights, powers, strict=True):
        delay = extra_range(across + 1j * (height + across * np.tan(np.radians(slope))), incidence)
        echoes = np.interp(delay / cell, cells, response, 0, 0) * np.exp(-4j * np.pi / WAVELENGTH * delay)
        total = total + power * echoes.T @ echoes.conj()
    size = np.sqrt(np.diag(total).real)
    return total / np.outer(size, size)
