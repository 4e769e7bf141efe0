"""The choices that define an estimator, checked against each other and against a stack's geometry."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import ceil, isfinite
from numbers import Integral
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from tomomet._errors import TomometError
from tomomet._estimators.geometry import height_of_ambiguity, highest_order, vertical_resolution
from tomomet._findings import Code, Finding, warn

MAX_CELLS = 256
"""The widest height range has this many cells of the vertical resolution."""
MIN_CELLS = 6
"""With 7 tracks, this lets every range within one ambiguity share the default range's compiled code."""

Method = Literal["momet", "gaussian_ml", "decoupled", "beamforming", "capon"]
METHODS = get_args(Method)


CHANNEL_OF = {"HH": "HH", "HV": "HV", "VH": "HV", "VV": "VV"}
"""The channel of each polarisation. HV and VH are averaged into one."""


@dataclass(frozen=True)
class Options:
    """Checked, hashable estimator options. See `tomomet.estimate` for their meaning."""

    method: str = "momet"
    order: int | Literal["auto"] = "auto"
    weighting: str = "identity"
    height_range: tuple[float, float] | None = None
    higher_moments: bool = False
    cells: float | None = None
    """The number of vertical resolutions that the search has room for. `sized_for` sets it."""
    ambiguities: float = 1.0
    """The number of heights of ambiguity that the search has room for. `sized_for` sets it too."""

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise TomometError(f"method is {self.method!r}: choose one of {', '.join(METHODS)}.")
        if self.weighting not in ("identity", "inverse"):
            raise TomometError(f"weighting is {self.weighting!r}: choose identity or inverse.")
        if self.order != "auto":
            if not isinstance(self.order, Integral) or self.order < 2:
                raise TomometError(f"order is {self.order!r}: give auto, or a whole number of at least 2.")
            object.__setattr__(self, "order", int(self.order))
            if self.higher_moments and self.order < 4:
                raise TomometError(f"higher_moments needs an order of at least 4, not {self.order}: raise the order.")
        if self.method != "momet" and (self.order, self.weighting) != ("auto", "identity"):
            raise TomometError(f"order and weighting belong to the method momet: leave them out for {self.method}.")
        if self.height_range is not None:
            object.__setattr__(self, "height_range", _checked_range(self.height_range))

    def sized_for(self, kz: ArrayLike, margin: float = 1.0) -> "Options":
        """Return the options with room to search the height range under `margin` times these kz (..., M)."""
        if self.height_range is None:
            return self
        kz = np.asarray(kz)
        by_track = kz.reshape(-1, kz.shape[-1]).T.copy()
        with np.errstate(invalid="ignore", over="ignore"):
            spans = by_track.max(0) - by_track.min(0)
        span = spans.max(initial=0, where=np.isfinite(spans))
        cells = min(margin * np.ptp(self.height_range) * span / (2 * np.pi), 2 * MAX_CELLS)
        sample = _sample_kz(kz)
        kz_steps = (height_of_ambiguity(sample) / vertical_resolution(sample)).min(initial=len(by_track) - 1)
        grid_cells = max(cells, min(MIN_CELLS, len(by_track) - 1))
        return replace(self, cells=_round_up(grid_cells), ambiguities=_round_up(cells / kz_steps))


def _round_up(size: float) -> float:
    """Return the size rounded up to at least 1, and to one of eight values an octave, so that few are compiled."""
    unit = 2 ** np.floor(np.log2(max(size, 1))) / 8
    return float(ceil(max(size, 1) / unit) * unit)


def _sample_kz(kz: np.ndarray) -> np.ndarray:
    """Return the kz (pixel, track) of up to 101 pixels, without those that are not finite or all equal."""
    kz = kz.reshape(-1, kz.shape[-1])
    sample = kz[np.linspace(0, len(kz) - 1, min(len(kz), 101)).astype(int)]
    sample = sample[np.isfinite(sample).all(axis=-1)]
    return sample[np.ptp(sample, axis=-1) > 0]


def _checked_range(height_range: tuple[float, float]) -> tuple[float, float]:
    """Return the two heights as floats, or refuse them."""
    error = TomometError(f"height_range is {height_range!r}: give two finite heights in metres, the lower one first.")
    try:
        low, high = map(float, height_range)
    except (TypeError, ValueError):
        raise error from None
    if not (isfinite(low) and isfinite(high) and low < high):
        raise error
    return low, high


def check_geometry(kz: ArrayLike, options: Options) -> None:
    """Refuse options that no pixel's kz (..., M) can serve, and warn of a range that holds ambiguous heights."""
    kz = np.asarray(kz)
    if kz.shape[-1] < 3:
        raise TomometError(f"The stack has {kz.shape[-1]} tracks: a spread needs at least 3.")
    sample = _sample_kz(kz)
    if not len(sample):
        if kz.size == kz.shape[-1] and np.isfinite(kz).all():
            raise TomometError("kz is the same for all tracks, so it holds no height: give each track its own kz.")
        return

    max_order = highest_order(sample).max()
    if max_order < 3:
        raise TomometError("kz has only two distinct values: a spread needs at least 3 tracks with different kz.")
    if options.order != "auto" and options.order > max_order:
        raise TomometError(
            f"order is {options.order}, but these kz identify at most {max_order}: lower it, or use auto."
        )
    if options.height_range is None:
        return
    width = np.ptp(options.height_range)
    max_width = MAX_CELLS * np.median(vertical_resolution(sample))
    ambiguity = np.percentile(height_of_ambiguity(sample), 5)
    if width > max_width:
        raise TomometError(
            f"height_range spans {width:.4g} m, and the height of ambiguity is {ambiguity:.4g} m: narrow the range, "
            "and check that kz is in rad/m."
        )
    if width > 1.01 * ambiguity:
        text = (
            f"height_range spans {width:.4g} m, more than the height of ambiguity of {ambiguity:.4g} m. Heights that "
            "far apart look alike: narrow the range, or leave it out."
        )
        warn(Finding(Code.AMBIGUOUS_HEIGHT_RANGE, text), stacklevel=3)


@dataclass(frozen=True)
class ForestOptions:
    """Checked, hashable options of the forest estimator. See `tomomet.estimate_forest` for their meaning."""

    polarizations: Sequence[str] = ("HH", "HV", "VV")
    height_range: tuple[float, float] | None = None
    mean_range: tuple[float, float] | None = None
    """The range of the whole profile's mean height, which a run may know. The ground itself stays unbounded."""

    def __post_init__(self) -> None:
        names = tuple(str(name).upper() for name in _as_list(self.polarizations))
        if not names or not set(names) <= set(CHANNEL_OF) or len(set(names)) < len(names):
            raise TomometError(
                f"polarizations is {self.polarizations!r}: name the rows' polarisations in their order, each once, "
                "from HH, HV, VH and VV."
            )
        object.__setattr__(self, "polarizations", names)
        for name in ("height_range", "mean_range"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, _checked_range(getattr(self, name)))

    @property
    def channels(self) -> tuple[str, ...]:
        """Return the polarisations that remain when HV and VH are averaged, in a fixed order."""
        return tuple(sorted({CHANNEL_OF[name] for name in self.polarizations}))


def _as_list(names: Sequence[str]) -> list[str]:
    """Return one name, or a sequence or labelled array of names, as a list. It is empty for anything else."""
    if isinstance(names, str):
        return [names]
    try:
        return list(getattr(names, "values", names))
    except TypeError:
        return []
