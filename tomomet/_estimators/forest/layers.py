"""Any profile as the powers of a few thin layers, so that the prior's forests can be added and compared."""

import numpy as np

from tomomet._estimators.forest import prior
from tomomet._estimators.forest.prior import Values


class Layers:
    """Thin layers, a little closer than the stack's resolution, that can stand in for any profile at all its lags.

    ``powers @ metric`` has the size of those layers' coherences, so distances there are what the radar can tell apart.
    """

    FINE = 400
    """Steps in a unit of height, of the grid that profiles are first put on."""

    def __init__(self, tracks: int) -> None:
        # The longest lag of this many tracks, in the prior's units, and layers from below the ground to the top.
        longest = 2 * np.pi * prior.DEPTH * (tracks - 1)
        step = np.pi / (longest + 5.5)
        count = int(1.7 / step) + 4
        self.heights = 0.13 + step * (np.arange(count) - (count - 1) / 2)
        lag = np.linspace(0, longest, 2 * count)[:, None]

        def transform(heights: Values) -> Values:
            return np.vstack([np.cos(lag * heights), np.sin(lag * heights)])

        # Each fine height is matched, at all those lags, by least squares.
        own, fine = transform(self.heights), transform(np.arange(-self.FINE, 1.3 * self.FINE) / self.FINE)
        self._from_fine = np.linalg.solve(own.T @ own + 1e-4 * np.eye(count), own.T @ fine).T
        # Short lags count for more in choosing the modes, as the long ones are the first to lose coherence.
        self.metric = np.linalg.qr(own / np.hypot(1, np.vstack([lag, lag]) / 8)).R.T

    def of(self, heights: Values, power: Values) -> Values:
        """(forest, layer), for scatterers (forest, scatterer) at these heights."""
        size = len(self._from_fine)
        index = np.clip(np.rint((heights + 1) * self.FINE), 0, size - 1) + size * np.arange(len(heights))[:, None]
        fine = np.bincount(
            index.astype(int).ravel(), np.broadcast_to(power, heights.shape).ravel(), size * len(heights)
        )
        return fine.reshape(-1, size) @ self._from_fine
