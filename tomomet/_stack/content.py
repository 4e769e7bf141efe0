"""Whether a stack holds what it claims, judged from a few patches before any work starts."""

from collections.abc import Iterator, Sequence
from itertools import chain, combinations, islice
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._findings import Code, Finding, notes_of
from tomomet._stack.checks import check_images, check_matrices
from tomomet._stack.fills import blank, find_fill
from tomomet._stack.fringes import Sample, flattening_note, unit_phasors
from tomomet._stack.sampling import CORNERS, patches, read, windows

INTERFEROGRAMS = Finding(
    Code.INTERFEROGRAMS,
    "The images look like interferograms, not SLCs, so spread and power will be wrong and heights may be mirrored. "
    "Give the coregistered SLCs.",
)
LAG = 6
"""Samples this far apart have independent speckle."""
SPECKLE = np.pi**2 / 24
"""The variance of the logarithm of speckle's amplitude. A product of two images has two to four times as much."""


class Examination(NamedTuple):
    notes: list[Finding]
    fill: complex | None


def examine(data: xr.Variable, kz: xr.Variable, names: Sequence[str], source: str) -> Examination:
    """Refuse canonical data that cannot give heights, and say what would make them wrong."""
    is_slc = "track" in data.dims
    drawn = _samples(data, kz, 64 if is_slc else 32 if len(names) < 32 else 12)
    first = list(islice(drawn, 1))
    fill = find_fill(chain((patch for patch, _ in first), patches(data, 24 if is_slc else 4, CORNERS)))
    seen: list[NDArray[np.complex64]] = []

    def checked() -> Iterator[Sample]:
        for patch, wavenumbers in chain(first, drawn):
            patch = patch if fill is None else blank(patch, fill)
            if not seen:
                _check(patch, wavenumbers, names, source)
            if (np.isfinite(patch) & (patch != 0)).any():
                seen.append(patch)
                yield patch, wavenumbers

    samples = checked()
    notes = [flattening_note(samples, (data.sizes["azimuth"], data.sizes["range"]))]
    if is_slc and seen:
        verdicts = map(_are_interferograms, chain(list(seen), (patch for patch, _ in samples)))
        if next((verdict for verdict in verdicts if verdict is not None), False):
            notes.append(INTERFEROGRAMS)
        notes.append(_copies(seen[0], names))
    return Examination([note for note in notes if note], fill)


def has_false_phases(stack: xr.Dataset) -> bool:
    """Whether opening found a fault that calibration would only mistake for phase errors."""
    return any(note.code in (Code.INTERFEROGRAMS, Code.NOT_FLATTENED) for note in notes_of(stack.attrs))


def _check(patch: NDArray[np.complex64], kz: NDArray[np.float64], names: Sequence[str], source: str) -> None:
    if patch.ndim == 3:
        check_images(patch, names, source)
    else:
        check_matrices(patch, kz, source)


def _samples(data: xr.Variable, kz: xr.Variable, size: int) -> Iterator[Sample]:
    for window in windows(data.sizes, size):
        if (patch := read(data, window)) is not None:
            values = read(kz, {axis: slice(part.start, part.stop, 8) for axis, part in window.items() if part})
            values = np.full(len(kz), np.nan) if values is None else values
            columns = values.reshape(len(values), -1).T
            known = columns[np.isfinite(columns).all(axis=1)]
            yield patch, (known if known.size else columns).mean(axis=0)


def _are_interferograms(patch: NDArray[np.complex64]) -> bool | None:
    """An SLC's phase is random from place to place, and an interferogram's is smooth.

    So is that of an SLC which was referenced to its primary's phase, which is valid. Its amplitude tells it apart.
    None means that this patch cannot tell.
    """
    valid = (np.isfinite(patch) & (patch != 0)).all(axis=0)
    phasors, level = unit_phasors(patch), np.log(np.abs(np.where(valid, patch, 1)).astype(float))
    smoothness, variance = [], []
    for ahead, behind in ((np.s_[..., LAG:, :], np.s_[..., :-LAG, :]), (np.s_[..., LAG:], np.s_[..., :-LAG])):
        both = valid[ahead] & valid[behind]
        if both.sum() < 400:
            return None
        smoothness.append(np.median(np.abs((phasors[ahead] * phasors[behind].conj())[:, both].mean(axis=1))))
        variance.append((level[ahead] - level[behind])[:, both].var(axis=1) / (2 * SPECKLE))
    speckles = np.min(variance, axis=0)
    typical = np.median(speckles)
    primaries = speckles[(np.abs(phasors[:, valid].imag) < 1e-3).all(axis=1)]
    if primaries.size and typical > 1.9:  # The primary is then its own power, or less rough than the products.
        return bool(primaries[0] > 3.5 or typical > 1.6 * primaries[0])
    # Multilooked interferograms have less speckle than an SLC, and a model's images have none.
    if not (typical > 1.9 or 0.02 < typical < 0.6):
        return False
    return True if min(smoothness) > max(0.08, 4 / np.sqrt(valid.sum())) else None


def _copies(patch: NDArray[np.complex64], names: Sequence[str]) -> Finding | None:
    varied = {name: image.tobytes() for name, image in zip(names, patch, strict=True) if np.unique(image[:8]).size > 16}
    for one, other in combinations(varied, 2):
        if varied[one] == varied[other]:
            return Finding(
                Code.DUPLICATE_TRACK,
                f"{one} and {other} are the same image. Replace one, or leave it out with input.tracks.",
            )
    return None
