"""The campaign file, with every section but ``input``."""

import math
from datetime import date
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import Field, PositiveInt, SerializeAsAny, ValidatorFunctionWrapHandler, field_validator, model_validator

from tomomet._config.input import InputSettings, ListedInput, Text
from tomomet._config.section import Section
from tomomet._estimators.options import Method, Options

LARGEST_WINDOW = 1024
Side = Annotated[int, Field(gt=0, le=LARGEST_WINDOW)]
Metres = Annotated[float, Field(gt=0, allow_inf_nan=False)]


class MultilookSettings(Section):
    window: tuple[Side, Side] | None = Field(
        None, description="Samples averaged, azimuth by range. The default is [7, 7] for SLCs, [1, 1] for covariances."
    )
    window_metres: tuple[Metres, Metres] | None = Field(
        None, description="The window in metres on the ground, instead of in samples."
    )
    stride: tuple[PositiveInt, PositiveInt] | None = Field(
        None, description="Samples from one output pixel to the next. The default is the window."
    )

    @model_validator(mode="after")
    def _one_window(self) -> Self:
        if self.window and self.window_metres:
            raise ValueError("give window or window_metres, not both")
        return self


class ComputeSettings(Section):
    device: Literal["auto", "cpu", "gpu"] = Field("auto", description="auto takes a GPU if JAX sees one.")
    tile: tuple[PositiveInt, PositiveInt] | None = Field(
        None, description="Tile size in output pixels. The default follows from the tracks and the free memory."
    )
    workers: PositiveInt | None = Field(
        None, le=1024, description="Tiles processed at once on this machine. The default uses every core and GPU."
    )
    scheduler: str | None = Field(None, description="The address of a running dask.distributed scheduler.")


class EstimatorSettings(Section):
    method: Method = Field("momet", description="The estimator. The others are there to compare momet with.")
    order: Literal["auto"] | int = Field("auto", description="The highest moment fitted. auto adapts to each pixel.")
    weighting: Literal["identity", "inverse"] = Field(
        "identity", description="identity is plain least squares; inverse weights by the inverse sample covariance."
    )
    height_range: tuple[float, float] | None = Field(
        None, description="Heights searched, in metres. The default is one ambiguity, from a third of it below zero."
    )
    higher_moments: bool = Field(False, description="Also make skewness and kurtosis maps.")

    @model_validator(mode="after")
    def _go_together(self) -> Self:
        Options(**self.model_dump())
        return self


class CalibrationSettings(Section):
    method: Literal["none", "self"] = Field(
        "none", description="self first estimates each track's phase screen and gain from the stack, and removes them."
    )
    slope: Literal["auto", "none"] = Field(
        "auto", description="auto corrects kz for the terrain's slope where it is known, and flags layover and shadow."
    )
    range_response: Literal["auto", "none"] = Field(
        "auto", description="auto allows for the coherence that long baselines lose to the range resolution, if known."
    )
    decorrelation: Literal["auto", "none"] = Field(
        "auto",
        description="auto measures how fast the canopy's coherence fades between passes, where the tracks have dates, "
        "and allows for it.",
    )


class ForestSettings(Section):
    ground: str = Field(
        "estimate",
        min_length=1,
        description="estimate; zero to trust the flattening surface; or a raster of terrain heights above it.",
    )

    @property
    def raster(self) -> str | None:
        """The path of the terrain model, if there is one."""
        return None if self.ground in ("estimate", "zero") else self.ground


MOST_HEIGHTS = 1024


class TomogramSettings(Section):
    heights: tuple[float, float] = Field((-20, 70), description="The lowest and highest height of the cube, in metres.")
    step: float = Field(2, gt=0, description="Metres from one height to the next.")
    method: Literal["capon", "beamforming"] = Field(
        "capon", description="capon is sharper; beamforming keeps powers true and needs fewer looks."
    )
    proxies: bool = Field(False, description="Also make the biomass proxies layer_power and ground_cancelled_power.")
    layer: tuple[float, float] = Field((20, 40), description="The layer of layer_power, in metres above the ground.")

    @property
    def levels(self) -> tuple[float, ...]:
        """Every height of the cube."""
        low, high = self.heights
        return tuple(
            round(low + self.step * n, 6) + 0.0 for n in range(math.floor((high - low) / self.step + 1e-6) + 1)
        )

    @model_validator(mode="after")
    def _rising(self) -> Self:
        for key, (low, high) in (("heights", self.heights), ("layer", self.layer)):
            if low >= high:
                raise ValueError(f"{key} is [{low:g}, {high:g}]. Give two heights in metres, the lower one first")
        if (self.heights[1] - self.heights[0]) / self.step >= MOST_HEIGHTS:
            raise ValueError(f"a cube has at most {MOST_HEIGHTS} heights. Raise step, or narrow heights")
        return self


class MosaicSettings(Section):
    dates: tuple[date, date] | None = Field(
        None, description="Use the stacks whose middle date is from the first to the last of these. The default is all."
    )
    direction: Literal["both", "ascending", "descending"] = Field(
        "both", description="Use the stacks that were flown northwards (ascending), southwards (descending), or both."
    )
    omit: tuple[Text, ...] | None = Field(None, description="Stacks to leave out, each by any part of its name.")
    # The number in this type has YAML read the values as numbers where it can, and not as they are spelled.
    overrides: dict[Text, dict[str, float | Any]] | None = Field(
        None, description="Input keys for single stacks, each under any part of the stack's name."
    )
    level: bool = Field(True, description="Shift each stack's z = 0 so that its heights agree with its neighbours'.")
    outliers: Literal["omit", "keep"] = Field(
        "omit", description="What becomes of a stack that disagrees with the rest. It is named either way."
    )

    @field_validator("dates", mode="before")
    @classmethod
    def _two_days(cls, value: Any) -> Any:
        """As a list, or as ``FIRST/LAST`` like the option of ``fetch``."""
        try:
            days = value.split("/") if isinstance(value, str) else value
            first, last = (date.fromisoformat(str(day).strip()) for day in days)
        except (ValueError, TypeError):
            raise ValueError("give the first and the last day, as in [2026-01-01, 2026-03-31]") from None
        if first > last:
            raise ValueError("give the earlier day first")
        return first, last

    @field_validator("omit", mode="before")
    @classmethod
    def _listed(cls, value: Any) -> Any:
        return [value] if isinstance(value, str) else value

    @field_validator("overrides")
    @classmethod
    def _input_keys(cls, value: dict[str, dict[str, Any]]) -> dict[str, dict[str, Any]]:
        for name, keys in value.items():
            for key in keys:
                if key not in InputSettings.model_fields or key in ("path", "stack", "area"):
                    raise ValueError(f"{key} under {name} is no input key that can differ between stacks, as sign can")
        return value


class OutputSettings(Section):
    path: str = Field(description="The zarr store of maps: a folder or a URL.")
    geotiff: str | None = Field(None, description="A folder for one Cloud-Optimised GeoTIFF a map.")
    crs: str | None = Field(
        None, description="The CRS of GeoTIFFs and mosaics. The default is the input's own, or the local UTM zone."
    )
    spacing: float | None = Field(
        None,
        gt=0,
        allow_inf_nan=False,
        description="The pixel size of GeoTIFFs and mosaics, in the units of their CRS. The default suits the maps.",
    )
    report: str | None = Field(None, description="An HTML report to write.")
    slices: tuple[int, ...] | None = Field(None, description="Azimuth lines of the maps that the report cuts through.")
    reference: str | None = Field(
        None, description="What the maps are compared with: rasters, or points such as GEDI's, in a file or a folder."
    )
    reference_column: str | None = Field(
        None, description="The column or band to compare with. The default is rh98, canopy_height or height."
    )
    reference_place: tuple[str, str] | None = Field(
        None, description="The points' columns of longitude and latitude, or of x and y, if their names are unusual."
    )
    reference_crs: str | None = Field(
        None, description="The CRS of a table's positions, such as EPSG:32732. The default is longitude and latitude."
    )
    reference_map: str | None = Field(
        None, description="The map to compare. The default is canopy_height if the run makes it, else mean_height."
    )
    adjust: bool = Field(
        False, description="Fit the map to the reference, and write the adjusted map beside the original."
    )

    @model_validator(mode="after")
    def _has_reference(self) -> Self:
        for key in ("reference_column", "reference_place", "reference_crs", "reference_map", "adjust"):
            if getattr(self, key) and not self.reference:
                raise ValueError(f"{key} needs a reference; add output.reference")
        return self


OPTIONAL = ("forest", "tomogram", "mosaic")
"""Sections that turn their maps on by being there, even with no keys."""


class Campaign(Section):
    input: SerializeAsAny[InputSettings]
    multilook: MultilookSettings = Field(default_factory=MultilookSettings.model_construct)
    calibration: CalibrationSettings = Field(default_factory=CalibrationSettings.model_construct)
    estimator: EstimatorSettings = Field(default_factory=EstimatorSettings.model_construct)
    forest: ForestSettings | None = Field(None, description="This section adds maps of the ground and the canopy.")
    tomogram: TomogramSettings | None = Field(None, description="This section adds a cube of height profiles.")
    mosaic: MosaicSettings | None = Field(None, description="This section makes one mosaic of many stacks.")
    compute: ComputeSettings = Field(default_factory=ComputeSettings.model_construct)
    output: OutputSettings

    @model_validator(mode="before")
    @classmethod
    def _switches(cls, keys: Any) -> Any:
        """``forest: true`` and ``forest: false`` mean what they say."""
        if not isinstance(keys, dict):
            return keys
        return keys | {name: {} if keys[name] else None for name in OPTIONAL if isinstance(keys.get(name), bool)}

    @field_validator("input", mode="wrap")
    @classmethod
    def _one_or_many(cls, keys: Any, validate: ValidatorFunctionWrapHandler) -> Any:
        is_listed = isinstance(keys, dict) and isinstance(keys.get("path"), list | tuple)
        return ListedInput.model_validate(keys) if is_listed else validate(keys)

    @model_validator(mode="after")
    def _many_need_a_mosaic(self) -> Self:
        if isinstance(self.input, ListedInput) and self.mosaic is None:
            raise ValueError("input.path is a list. Give one stack, or add the line `mosaic: {}` to merge them")
        return self


SECTIONS: dict[str, type[Section]] = {
    name: (get_args(field.annotation) or (field.annotation,))[0]  # type: ignore[misc]
    for name, field in Campaign.model_fields.items()
}
