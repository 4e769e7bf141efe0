"""The whole campaign file."""

from typing import Any, get_args

from pydantic import Field, model_validator

from tomomet._settings.calibration import CalibrationSettings
from tomomet._settings.estimator import EstimatorSettings
from tomomet._settings.forest import ForestSettings
from tomomet._settings.input import InputSettings
from tomomet._settings.output import OutputSettings
from tomomet._settings.processing import ComputeSettings, MultilookSettings
from tomomet._settings.section import Section
from tomomet._settings.tomogram import TomogramSettings

OPTIONAL = ("forest", "tomogram")
"""Sections that turn their maps on by being there, even with no keys."""


class Campaign(Section):
    input: InputSettings
    multilook: MultilookSettings = Field(default_factory=MultilookSettings.model_construct)
    calibration: CalibrationSettings = Field(default_factory=CalibrationSettings.model_construct)
    estimator: EstimatorSettings = Field(default_factory=EstimatorSettings.model_construct)
    forest: ForestSettings | None = Field(None, description="This section adds maps of the ground and the canopy.")
    tomogram: TomogramSettings | None = Field(None, description="This section adds a cube of height profiles.")
    compute: ComputeSettings = Field(default_factory=ComputeSettings.model_construct)
    output: OutputSettings

    @model_validator(mode="before")
    @classmethod
    def _switches(cls, keys: Any) -> Any:
        """``forest: true`` and ``forest: false`` mean what they say."""
        if not isinstance(keys, dict):
            return keys
        return keys | {name: {} if keys[name] else None for name in OPTIONAL if isinstance(keys.get(name), bool)}


SECTIONS: dict[str, type[Section]] = {
    name: (get_args(field.annotation) or (field.annotation,))[0]  # type: ignore[misc]
    for name, field in Campaign.model_fields.items()
}
