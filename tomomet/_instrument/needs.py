"""Whether a stack needs self-calibration, judged from a few hundred pixels."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tomomet._numerics.calibration.cells import measure_cells, typical_gain
from tomomet._numerics.calibration.layers import nearest_layer, without_height
from tomomet._windows.covariances import count_looks
from tomomet._windows.survey import Survey

CELL = 32
PHASE_MATTERS, GAIN_MATTERS = 0.12, 1.0
"""In radians, RMS, and in dB: errors that are worth removing."""
PHASE_HARMS, GAIN_HARMS = 0.2, 2.0
"""And those that are worth a warning. One track of seven that is 3 dB too bright lowers the spread by a tenth."""
SURE = 0.1
"""Only cells whose phases are known to this many radians are asked."""
REACH = 1.5
"""Heights up to this many ambiguities from 0 are not mistaken for errors."""


class Errors(NamedTuple):
    phase: float
    """RMS, in radians, of the part that is not a height."""
    gain_db: NDArray[np.float64]
    """(track,), against the median track."""


def sample_errors(survey: Survey, looks_per_sample: float | None) -> Errors | None:
    """None if too few of the pixels are coherent to tell."""
    patches = [np.flatnonzero(survey.patch == patch) for patch in np.unique(survey.patch)]
    groups = [group for pixels in patches for group in np.array_split(pixels, -(-len(pixels) // CELL))]
    if not groups:
        return None
    index = np.array([np.pad(group, (0, CELL - len(group)), constant_values=-1) for group in groups])
    looks = np.where(index < 0, np.nan, count_looks(survey.valid_samples[index], looks_per_sample or np.inf))
    cells = measure_cells(survey.covariance[index], survey.kz[index], looks, np.zeros((CELL, 2)))
    known, sure = np.isfinite(cells.variance), cells.variance < SURE**2
    if not known.any():
        return None
    gain_db = 20 * np.log10(typical_gain(cells.log_gain[known]))
    if not sure.any():
        return Errors(np.nan, gain_db)
    errors = without_height(nearest_layer(cells.phase[sure], cells.kz[sure], REACH), cells.kz[sure])
    # Twice the stated deviation is taken off: with few looks, a cell is less sure than it says.
    return Errors(float(np.sqrt(max(np.mean(errors**2) - 4 * cells.variance[sure].mean(), 0))), gain_db)


def describe_gains(gain_db: NDArray[np.float64], tracks: NDArray[np.str_]) -> str:
    """The tracks whose gain matters, worst first, or nothing."""
    worst = [track for track in np.argsort(-abs(gain_db)) if abs(gain_db[track]) > GAIN_MATTERS]
    named = [f"{gain_db[track]:+.1f} dB in track {tracks[track]}" for track in worst[:3]]
    more = f" and {len(worst) - 3} more" if len(worst) > 3 else ""
    return f"{'gains' if len(worst) > 1 else 'a gain'} of {', '.join(named)}{more}" if worst else ""
