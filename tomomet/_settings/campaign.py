"""The whole campaign file."""

from typing import Any, Self, get_args

from pydantic import Field, SerializeAsAny, ValidatorFunctionWrapHandler, field_validator, model_validator

from tomomet._settings.calibration import CalibrationSettings
from tomomet._settings.estimator import EstimatorSettings
from tomomet._settings.forest import ForestSettings
from tomomet._settings.input import InputSettings, ListedInput
from tomomet._settings.mosaic import MosaicSettings
from tomomet._settings.output import OutputSettings
from tomomet._settings.processing import ComputeSettings, MultilookSettings
from tomomet._settings.section import Section
from tomomet._settings.tomogram import TomogramSettings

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
