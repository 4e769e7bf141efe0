"""Run the kernels on two devices, and compare their results and speeds."""

import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from tomomet._numerics.batching.batches import estimate_maps
from tomomet._numerics.multilook import multilook
from tomomet._numerics.options import Options
from tomomet._simulation.acquisition import swath_kz
from tomomet._simulation.forest import true_covariance
from tomomet._simulation.landscape import Cover, land_cover
from tomomet._simulation.speckle import draw_slc

WINDOW = (7, 7)
CASES = {"default": Options(), "order 7": Options(order=7), "inverse weighting": Options(weighting="inverse")}


class Comparison(NamedTuple):
    case: str
    reference_speed: float
    speed: float
    """Pixels a second, for multilooking and estimating together."""
    differing: float
    """The share of pixels that differ by more than 2 cm in height or spread, or by more than 0.2 % in power."""

    @property
    def agrees(self) -> bool:
        """Rounding may tip a few pixels between two equally good heights, but no more."""
        return self.differing <= 0.001


def compare_devices(
    reference: jax.Device, device: jax.Device, cases: dict[str, Options] = CASES, side: int = 256
) -> Iterator[Comparison]:
    """One comparison a case, on a simulated forest of ``side`` by ``side`` pixels."""
    metres = np.arange(0, 50 * side, 50, dtype=np.float64)
    kz = swath_kz(np.arange(side), side)
    cover = Cover(*(values.ravel() for values in land_cover(metres, metres, 0)))
    factor = np.linalg.cholesky(true_covariance(cover, np.tile(kz, (side, 1)))).astype("c8")
    factor = factor.reshape(side, side, *factor.shape[1:])
    random = np.random.default_rng(0)
    slc = np.empty((kz.shape[-1], side * WINDOW[0], side * WINDOW[1]), "c8")
    for row, column in np.ndindex(WINDOW):
        slc[:, row :: WINDOW[0], column :: WINDOW[1]] = draw_slc(factor, 1, random)

    for case, options in cases.items():
        (expected, reference_speed), (found, speed) = (_run(slc, kz, options, on) for on in (reference, device))
        yield Comparison(case, reference_speed, speed, share_differing(expected, found))


def share_differing(expected: dict[str, NDArray[Any]], found: dict[str, NDArray[Any]]) -> float:
    same = np.isclose(found["power"], expected["power"], rtol=0.002, atol=0, equal_nan=True)
    for name in ("mean_height", "spread"):
        same &= np.isclose(found[name], expected[name], rtol=0, atol=0.02, equal_nan=True)
    return float(1 - same.mean())


def _run(slc: NDArray[Any], kz: NDArray[Any], options: Options, device: jax.Device) -> tuple[dict[str, Any], float]:
    with jax.default_device(device):
        for _ in range(2):  # The first time compiles.
            start = time.perf_counter()
            covariance, count = multilook(slc, WINDOW, WINDOW)
            maps = estimate_maps(covariance, kz, count, options)
    return maps, count.size / (time.perf_counter() - start)
