"""What the forest maps take from a stack: its channels, each pixel's neighbours, and a known ground."""

import numpy as np
import xarray as xr

from tomomet._config.campaign import Campaign, ForestSettings
from tomomet._errors import InputError, TomometError
from tomomet._estimators.empirical_corrections import NEIGHBOURS
from tomomet._estimators.geometry import beam_peak, default_height_range, vertical_resolution
from tomomet._estimators.instrument import Instrument
from tomomet._findings import Code, Finding, Severity, warn
from tomomet._maps import PIXELS, Pair
from tomomet._pipeline.grid import Grid
from tomomet._pipeline.patches import PatchReader
from tomomet._pipeline.survey import Survey, correct_windows, survey_input
from tomomet._readers.source import add_source_files, name_of_stack
from tomomet._readers.stack.choices import listed

ForestChannels = tuple[tuple[str, tuple[int, ...]], ...]
"""Each channel of the forest maps, with the numbers of the stack's polarisations that it is the mean of."""

CHANNELS = {"HH": ("HH",), "HV": ("HV", "VH", "XX"), "VV": ("VV",)}
FEWEST_PIXELS = 16
LATTICE = 64
SLACK, MOST_BELOW = 0.25, 0.75
"""A terrain model is too high if, in this share of the pixels, the peak lies over that share of a resolution below."""

DATUM = (
    "It must hold heights above z = 0 of the stack, the surface that the images were flattened to, not above the sea "
    "or the ellipsoid. Subtract that surface from it, or set forest.ground to estimate."
)


def forest_channels(stack: xr.Dataset) -> ForestChannels:
    """Each channel that the stack has, with the numbers of its polarisations."""
    names, source = listed(stack.attrs.get("polarization")), name_of_stack(stack)
    found = {
        channel: tuple(number for number, name in enumerate(names) if name.strip().upper() in spellings)
        for channel, spellings in CHANNELS.items()
    }
    if any(found.values()):
        return tuple((channel, numbers) for channel, numbers in found.items() if numbers)
    if len(names) > 1:
        raise TomometError(
            f"{source}: its polarisations are {', '.join(names)}. The forest maps need HH, HV, VH or VV."
        )
    message = f"{source} is not named HH, HV, VH or VV, so the forest maps take it for HH."
    warn(Finding(Code.POLARIZATION_ASSUMED, message))
    return (("HH", (0,)),)


def with_neighbours(grid: Grid, stack: xr.Dataset, campaign: Campaign) -> Grid:
    """Where slopes are corrected, a pixel's forest maps depend on its neighbours in range. Tiles read those too."""
    if not (campaign.forest and campaign.calibration.slope == "auto" and "incidence" in stack and "slope" in stack):
        return grid
    return grid._replace(range=grid.range._replace(halo=NEIGHBOURS * grid.range.independent_step))


def range_step(stack: xr.Dataset) -> float | None:
    """Metres on the ground from one sample to the next, negative if range runs towards the radar.

    None on a map grid, whose rows do not run along the line of sight.
    """
    if "crs" in stack.attrs or "incidence" not in stack or not stack.attrs.get("range_spacing"):
        return None
    line = {"azimuth": stack.sizes["azimuth"] // 2}
    incidence = np.ravel(stack.variables["incidence"].isel(line, missing_dims="ignore").values)
    incidence = incidence[np.isfinite(incidence)]
    return float(stack.attrs["range_spacing"]) * (-1 if incidence.size and incidence[-1] < incidence[0] else 1)


def with_ground(stack: xr.Dataset, forest: ForestSettings | None, window: Pair) -> xr.Dataset:
    """The stack with the variable ``ground``, if the ground is known."""
    if forest is None or forest.ground == "estimate":
        return stack
    if forest.raster is None:
        return stack.assign(ground=0.0)
    from tomomet._readers.stack.height_raster import raster_on_samples

    stack = stack.assign(ground=raster_on_samples(stack, forest.raster, window, "The terrain model"))
    add_source_files(stack, [forest.raster])
    return stack


def check_datum(
    stack: xr.Dataset,
    grid: Grid,
    survey: Survey,
    instrument: Instrument,
    height_range: tuple[float, float] | None,
    path: str,
) -> None:
    """Refuse a terrain model that lies outside the heights searched, or above what the radar sees."""
    if np.isfinite(survey.terrain["ground"]).sum() < FEWEST_PIXELS:  # Lidar often covers a small part of a scene.
        survey = _survey_under_ground(stack, grid) or survey
    (covariance, *_), kz, _ = correct_windows(survey.windows, instrument)
    ground = survey.terrain["ground"]
    known = np.isfinite(ground) & np.isfinite(covariance).all(axis=(1, 2)) & (np.ptp(kz, axis=1) > 0)
    if not known.any():
        message = f"The terrain model {path} covers none of the pixels sampled, so its datum is not checked. {DATUM}"
        warn(Finding(Code.TERRAIN_DATUM_UNCHECKED, message, Severity.UNCHECKED))
        return
    covariance, kz, ground = covariance[known], kz[known], ground[known]
    below, above = default_height_range(kz)
    low, high = height_range or (np.median(below), np.median(above))
    if not low <= np.median(ground) <= high:
        raise TomometError(
            f"The terrain model {path} is typically at {np.median(ground):.0f} m, outside the heights searched, "
            f"{low:.0f} to {high:.0f} m. {DATUM} If the terrain does lie there, set estimator.height_range."
        )
    offsets = np.linspace(below, above, 32 * kz.shape[1], axis=1)
    peak = beam_peak(covariance, kz, ground[:, None] + offsets) - ground
    if np.mean(peak < -SLACK * vertical_resolution(kz)) > MOST_BELOW:
        raise InputError(
            f"The terrain model {path} lies about {-np.median(peak):.0f} m above the strongest return, so it cannot be "
            f"the ground, unless input.sign is wrong. {DATUM}"
        )


def _survey_under_ground(stack: xr.Dataset, grid: Grid) -> Survey | None:
    lattice = [np.unique(np.linspace(0, axis.pixels - 1, LATTICE).astype(int)) for axis in grid]
    centres = {dim: axis.centres()[0][pixels] for dim, axis, pixels in zip(PIXELS, grid, lattice, strict=True)}
    covered = np.isfinite(stack.variables["ground"].isel(centres).values).nonzero()
    if not covered[0].size:
        return None
    box = [slice(pixels[found.min()], pixels[found.max()] + 1) for pixels, found in zip(lattice, covered, strict=True)]
    samples, part = grid.part(box)
    return survey_input(PatchReader(stack.isel(samples), part, keep_blocks=False))
