"""ESA's tomographic forest height, as a baseline: Kronecker decomposition, Capon profiles and a threshold.

The decomposition is that of Tebaldini, "Algebraic synthesis of forest scenarios from multibaseline PolInSAR data".
"""

from itertools import product

import numpy as np

ESA_LOADING, ESA_THRESHOLD = 0.001, 0.8
LOADINGS, THRESHOLDS = (0.001, 0.01, 0.1, 1, 10), np.arange(0.1, 0.95, 0.1)
HEIGHTS = np.arange(-20, 65, 0.5)
"""Above the true ground, which the baseline is given for its search and for its top."""


def candidates(covariance, tracks):
    """(pixel, 4, M, M): the ends of the two intervals of valid structures, or the channels' own if there are none."""
    count, size = len(covariance), covariance.shape[-1] // tracks
    blocks = _unit_diagonal(covariance.astype(complex)).reshape(count, size, tracks, size, tracks).swapaxes(2, 3)
    left, values, right = np.linalg.svd(blocks.reshape(count, size**2, tracks**2), full_matrices=False)
    c1, c2 = ((left[..., n] * values[:, n, None] * right[:, n, :1]).reshape(count, size, size) for n in (0, 1))
    r1, r2 = ((right[:, n] / right[:, n, :1]).reshape(count, tracks, tracks) for n in (0, 1))
    of_r, of_c = (np.linalg.eigvals(np.linalg.solve(*pair)).real for pair in ((r1, r2), (c1, c2)))
    largest, smallest = of_r.max(1), of_r.min(1)
    ends = np.stack(
        [1 / (1 + of_c.min(1)), largest / (largest - 1), smallest / (smallest - 1), 1 / (1 + of_c.max(1))], axis=1
    )
    mixes = ends[..., None, None] * r1[:, None] + (1 - ends[..., None, None]) * r2[:, None]
    valid = (
        (ends[:, 0] <= ends[:, 1]) & (ends[:, 2] <= ends[:, 3]) & (np.einsum("bkmm->bkm", mixes).real > 0).all((1, 2))
    )
    own = np.arange(4) % size
    return _unit_diagonal(np.where(valid[:, None, None, None], mixes, blocks[:, own, own]))


def _unit_diagonal(matrices):
    scale = np.einsum("...mm->...m", matrices).real ** -0.5
    return matrices * scale[..., None] * scale[..., None, :]


def measure(scene):
    """For each (loading, threshold): the lowest peak, and the last height above that share of the highest peak."""
    kz, ground = scene.inputs["kz"], scene.truth["ground_height"]
    structures, pixels = candidates(scene.inputs["covariance"], kz.shape[1]), np.arange(len(kz))
    steering = np.exp(1j * kz[:, None, :, None] * (ground[:, None, None, None] + HEIGHTS))
    maps = {}
    for loading in LOADINGS:
        inverse = np.linalg.inv(structures + loading * np.eye(kz.shape[1]))
        profiles = 1 / abs((steering.conj() * (inverse @ steering)).sum(2))
        peaks = HEIGHTS[profiles.argmax(2)]
        volume = profiles[pixels, peaks.argmax(1)]
        for threshold in THRESHOLDS:
            top = np.where(volume >= threshold * volume.max(1, keepdims=True), HEIGHTS, 0).max(1)
            maps[loading, round(threshold, 1)] = {"ground_height": ground + peaks.min(1), "canopy_height": top}
    return maps


def errors(training, scene):
    """The RMSE of each map at ESA's settings and at the best, which are chosen on the training scene.

    The best also has the line fitted there that removes its bias: an offset for the ground, and a gain too for the top.
    """
    trained, measured, result = measure(training), measure(scene), {}
    for name in ("ground_height", "canopy_height"):
        lines = {}
        for setting in product(LOADINGS, THRESHOLDS.round(1)):
            values, truth = trained[setting][name], training.truth[name]
            line = (
                (1, np.mean(truth - values))
                if name == "ground_height" or not values.std()
                else np.polyfit(values, truth, 1)
            )
            lines[setting] = np.std(np.polyval(line, values) - truth), line
        best = min(lines, key=lambda setting: lines[setting][0])
        estimates = measured[ESA_LOADING, ESA_THRESHOLD][name], np.polyval(lines[best][1], measured[best][name])
        result[name] = [np.sqrt(np.mean((values - scene.truth[name]) ** 2)) for values in estimates]
    return result
