"""HV and VH in phase with each other, so that their mean is the cross-polar channel and not its noise."""

from functools import partial

import numpy as np
import xarray as xr

from tomomet._findings import Code, Finding, add_notes, warn
from tomomet._lazy import combined
from tomomet._readers.source import name_of_stack
from tomomet._readers.stack.sampling import PLACES, read_squares

IN_PHASE = np.radians(20)
"""At this phase between them, their mean loses 3 % of its power."""
ALIKE = 0.3
"""The least coherence between them at which their phase is taken seriously."""


def align_cross_polar(stack: xr.Dataset, given: xr.Dataset | None = None) -> xr.Dataset:
    """A canonical stack, or the dataset `given` that it was made from, with VH turned to HV's phase if far from it.

    The two are equal by reciprocity, but before polarimetric calibration, or in another convention, their signs differ.
    """
    result = stack if given is None else given
    names = [str(name).strip().upper() for name in stack["polarization"].values] if "polarization" in stack.dims else []
    if "slc" not in stack or not {"HV", "VH"} <= set(names):
        return result
    slc, pair = stack.variables["slc"], [names.index("HV"), names.index("VH")]
    # Two tracks settle the usual case, and each costs the decoding of its blocks.
    if (np.abs(np.angle(_coherence(slc.isel(track=[0, -1]), pair))) < IN_PHASE).all():
        return result
    coherence = _coherence(slc, pair)
    phase = float(np.angle(coherence.sum()))
    if (np.abs(np.angle(coherence * np.exp(-1j * phase))[coherence != 0]) > 2 * IN_PHASE).any():
        note = Finding(
            Code.CROSS_POLAR_INCONSISTENT,
            "The phase between HV and VH differs from track to track, so they partly cancel in the forest maps, and "
            "one of them has phase errors. Calibrate the polarimetry, or leave one of them out of the stack.",
        )
    else:
        is_opposite = np.pi - abs(phase) < IN_PHASE / 2
        factors = np.ones(len(names), np.complex64)
        factors[pair[1]] = -1 if is_opposite else np.exp(1j * phase)
        result = result.assign(slc=_times(result.variables["slc"], xr.Variable("polarization", factors)))
        differ = "have opposite signs" if is_opposite else f"are {np.degrees(phase):.0f} degrees apart in phase"
        note = Finding(
            Code.CROSS_POLAR_OFFSET,
            f"HV and VH {differ}, so they would cancel in the forest maps. VH is turned to the phase of HV.",
        )
    result = result.copy()
    add_notes(result.attrs, [note])
    warn(note, source=name_of_stack(stack))
    return result


def _times(slc: xr.Variable, factors: xr.Variable) -> xr.Variable:
    product = slc * factors if slc.chunks else combined(np.multiply, slc.dims, slc.dtype, slc, factors)
    product.encoding = dict(slc.encoding)
    return product


def _coherence(slc: xr.Variable, pair: list[int]) -> np.ndarray:
    """Between HV and VH for each track, in the first patch where they are alike, or else 0."""
    for _, patch in read_squares(slc, 64, PLACES, polarization=pair):
        hv, vh = np.where(np.isfinite(patch).all(axis=0), patch, 0).astype(complex)
        total = partial(np.sum, axis=(1, 2))
        coherence = total(hv * vh.conj()) / np.maximum(np.sqrt(total(abs(hv) ** 2) * total(abs(vh) ** 2)), 1e-300)
        least = np.maximum(ALIKE, 4 / np.sqrt(np.maximum(total(hv != 0), 1)))
        if (alike := np.abs(coherence) > least).any():
            return np.where(alike, coherence, 0)
    return np.zeros(slc.sizes["track"], complex)
