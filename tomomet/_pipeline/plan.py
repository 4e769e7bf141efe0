"""The plan of a run: all that is settled once for a stack, before any tile."""

import warnings
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._config.campaign import Campaign, MultilookSettings, TomogramSettings
from tomomet._config.input import InputSettings
from tomomet._errors import InputError, TomometError
from tomomet._estimators.instrument import Instrument
from tomomet._estimators.kernel import map_names
from tomomet._estimators.looks import measure_oversampling
from tomomet._estimators.options import Options, check_geometry
from tomomet._findings import Code, Finding, TomometWarning, warn
from tomomet._maps import FOREST_MAPS, PROXIES, Pair
from tomomet._pipeline.calibration import screens_at
from tomomet._pipeline.corrections import Correction, plan_corrections, with_fading
from tomomet._pipeline.decorrelation import FadingMap, pass_days
from tomomet._pipeline.forest_inputs import check_datum, forest_channels, range_step, with_ground
from tomomet._pipeline.grid import Grid, make_grid
from tomomet._pipeline.patches import Source
from tomomet._pipeline.survey import Survey, correct_windows, count_looks, survey_input
from tomomet._readers.opening import open_scene
from tomomet._readers.source import name_of_stack, source_of
from tomomet._readers.stack.choices import listed
from tomomet._readers.stack.cross_polar import align_cross_polar
from tomomet._store.map_store import MapStore


@dataclass(frozen=True)
class Recipe:
    """The choices that the tile function is compiled for."""

    window: Pair
    stride: Pair
    options: Options = field(default_factory=Options)
    has_looks: bool = True
    polarizations: int = 1
    """How many of the stack's polarisations, from the first, get the moment maps and the tomogram."""
    instrument: Instrument | None = None
    """None if the incidence is not known."""
    forest: tuple[tuple[str, tuple[int, ...]], ...] = ()
    """Each channel of the forest maps, with the polarisations of the stack that it is the mean of."""
    tomogram: TomogramSettings | None = None

    @property
    def outputs(self) -> dict[str, dict[str, int]]:
        """Every map that the tile function makes, with the sizes of its axes before azimuth and range."""
        each = {"polarization": self.polarizations} if self.polarizations > 1 else {}
        outputs = dict.fromkeys((*map_names(self.options, self.has_looks), "coherence"), each)
        if self.instrument:
            outputs["local_incidence"] = {}
        if self.forest:
            outputs |= {name: {} for name in FOREST_MAPS}
        if self.tomogram:
            outputs |= dict.fromkeys(PROXIES if self.tomogram.proxies else (), each)
            outputs["tomogram"] = each | {"height": len(self.tomogram.levels)}
        return outputs


@dataclass(frozen=True)
class Setup:
    """All that decides a pixel's maps besides its own input."""

    recipe: Recipe
    grid: Grid
    device: str = "auto"
    looks_per_sample: float | None = 1.0
    days: NDArray[np.float32] | None = None
    screens: xr.Dataset | None = None
    fading: FadingMap | None = None
    range_step: float | None = None
    """Metres on the ground from one sample to the next in range, negative if towards the radar, if that is known."""
    fitted: dict[str, Pair] = field(default_factory=dict, compare=False)
    """The part of a tile that last fitted on each device, since a GPU takes seconds to report that one does not."""


class Inputs(NamedTuple):
    scene: xr.Dataset
    """The whole stack. The looks and the corrections are settled on it, so that an area changes no pixel."""
    stack: xr.Dataset
    """The part of it under the study area."""
    grid: Grid
    """Of that part, as one tile."""
    polarizations: int
    """How many of the polarisations, from the first, the user chose. The others are there for the forest maps."""

    @property
    def multilook(self) -> MultilookSettings:
        return MultilookSettings(window=self.grid.window, window_metres=None, stride=self.grid.stride)


def open_inputs(campaign: Campaign) -> Inputs:
    scene = open_scene(campaign.input)
    chosen = listed(scene.attrs.get("polarization"))
    if campaign.forest and (others := [name for name in source_of(scene).polarizations if name not in chosen]):
        with warnings.catch_warnings(action="ignore", category=TomometWarning):  # They have just been given.
            scene = open_scene(campaign.input.model_copy(update={"polarization": (*chosen, *others)}))
    if campaign.forest:
        scene = align_cross_polar(scene)
    grid = make_grid(scene, campaign.multilook)
    scene = with_ground(scene, campaign.forest, grid.window)
    inputs = Inputs(scene, scene, grid, max(len(chosen), 1))
    if campaign.input.area is None:
        return inputs
    from tomomet._readers.stack.area import crop_to_pixels

    stack = crop_to_pixels(scene, campaign.input.area, grid.window, grid.stride)
    return inputs._replace(stack=stack, grid=make_grid(stack, inputs.multilook))


STEEP = 2.0
"""The height search has room for a kz this much larger than on flat ground, if slopes are corrected."""


class Settled(NamedTuple):
    """What the survey decides. A run that resumes takes it from the store, so that all tiles are made alike."""

    looks_per_sample: float | None
    instrument: Instrument
    options: Options
    fading: FadingMap | None = None

    @classmethod
    def from_store(cls, store: MapStore) -> "Settled":
        instrument, options = (
            Instrument(**store.attrs.get("instrument", {})),
            Options(**store.record.get("options", {})),
        )
        fading = FadingMap.from_json(store.attrs["fading"]) if "fading" in store.attrs else None
        return cls(store.record["looks_per_sample"], instrument, options, fading)


class Study(NamedTuple):
    setup: Setup
    survey: Survey
    corrections: dict[str, Correction]


def study_stack(inputs: Inputs, source: Source, campaign: Campaign) -> Study:
    """Survey the input, refuse what is unfit for the campaign, and warn of corrections that cannot be made.

    `source` reads ``inputs.stack``, and keeps what it decodes for the tiles.
    """
    survey = whole = survey_input(source)
    if inputs.stack is not inputs.scene:
        whole = survey_input(Source(inputs.scene, make_grid(inputs.scene, inputs.multilook), [], keep_blocks=False))
    kz = np.concatenate([whole.swath_kz.values, whole.kz])
    kz = kz[np.isfinite(kz).all(axis=1)]
    name = name_of_stack(source.stack)
    if not len(kz):
        raise TomometError(f"{name}: kz is missing for some track wherever it was sampled. Leave that track out.")
    options = Options(**campaign.estimator.model_dump())
    check_geometry(kz, options)
    if campaign.forest and "covariance" in inputs.stack and not (campaign.input.looks or "looks" in inputs.stack.attrs):
        raise InputError(f"{name} does not give its number of looks, which the forest maps need. Set input.looks.")
    looks_per_sample = _looks_per_sample(source, whole, campaign.input)
    plan = plan_corrections(inputs.scene, whole, looks_per_sample, campaign.calibration)
    if campaign.forest and campaign.forest.raster:
        check_datum(source, survey, plan.instrument, campaign.estimator.height_range, campaign.forest.raster)
    plan = with_fading(plan, inputs.scene, inputs.stack, source.grid, looks_per_sample, campaign.calibration)
    for finding in plan.warnings:
        warn(finding, stacklevel=1)
    options = options.sized_for(kz, margin=STEEP if plan.instrument.slope else 1)
    setup = make_setup(inputs, source.grid, campaign, Settled(looks_per_sample, plan.instrument, options, plan.fading))
    return Study(setup, survey, plan.corrections)


def make_setup(inputs: Inputs, grid: Grid, campaign: Campaign, settled: Settled) -> Setup:
    stack, (looks_per_sample, instrument, options, fading) = inputs.stack, settled
    recipe = Recipe(
        grid.window,
        grid.stride,
        options,
        has_looks=looks_per_sample is not None,
        polarizations=inputs.polarizations,
        instrument=instrument if "incidence" in stack else None,
        forest=forest_channels(stack) if campaign.forest else (),
        tomogram=campaign.tomogram,
    )
    days = pass_days(stack) if campaign.forest or fading else None
    return Setup(
        recipe,
        grid,
        campaign.compute.device,
        looks_per_sample,
        days,
        fading=fading,
        range_step=range_step(inputs.scene),
    )


def stored_survey(survey: Survey, setup: Setup) -> xr.Dataset:
    """The sample that the store keeps for the report, as the estimator sees it."""
    phase = gain = None
    if setup.screens is not None and len(survey.pixels):
        phase = np.array([screens_at(setup.screens, row[None], column[None])[0, 0] for row, column in survey.pixels])
        gain = setup.screens["gain"].values
    (covariance,), kz, system = correct_windows(survey.windows, setup.recipe.instrument or Instrument(), phase, gain)
    matrices = ("sample", "track_i", "track_j")
    sample = {
        "covariance": (matrices, covariance),
        "kz": (("sample", "track"), kz),
        "looks": ("sample", count_looks(survey.valid_samples, np.float32(setup.looks_per_sample or np.nan))),
        "swath_kz": survey.swath_kz,
    } | ({} if system is None else {"system_coherence": (matrices, system)})
    return xr.Dataset(sample).isel(sample=np.isfinite(covariance).all(axis=(1, 2)) & np.isfinite(kz).all(axis=1))


def _looks_per_sample(source: Source, survey: Survey, settings: InputSettings) -> float | None:
    stack, window, samples = source.stack, source.grid.window, source.grid.window_samples
    name = name_of_stack(stack)
    if "covariance" in stack:
        looks = settings.looks or stack.attrs.get("looks")
        if not looks:
            text = f"{name} does not give its number of looks, so there are no error maps. Set input.looks to get them."
            warn(Finding(Code.UNKNOWN_LOOKS, text), stacklevel=1)
            return None
        return float(looks) / (settings.oversampling or 1 if window != (1, 1) else 1)
    if settings.looks:
        if settings.looks > samples:
            raise TomometError(
                f"input.looks is {settings.looks:g}, but a window holds only {samples} samples of {name}. "
                "Leave it out to have the looks measured."
            )
        return settings.looks / samples
    if settings.oversampling:
        return 1 / settings.oversampling
    if not survey.images:
        text = (
            f"{name} has no valid samples where its oversampling is measured, so the errors assume independent "
            "samples and may be too small. Set input.oversampling."
        )
        warn(Finding(Code.UNKNOWN_OVERSAMPLING, text), stacklevel=1)
    return 1 / measure_oversampling(survey.images, window)
