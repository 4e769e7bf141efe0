"""The whole campaign file."""

from pydantic import Field

from tomomet._settings.estimator import EstimatorSettings
from tomomet._settings.input import InputSettings
from tomomet._settings.output import OutputSettings
from tomomet._settings.processing import ComputeSettings, MultilookSettings
from tomomet._settings.section import Section


class Campaign(Section):
    input: InputSettings
    multilook: MultilookSettings = Field(default_factory=MultilookSettings.model_construct)
    estimator: EstimatorSettings = Field(default_factory=EstimatorSettings.model_construct)
    compute: ComputeSettings = Field(default_factory=ComputeSettings.model_construct)
    output: OutputSettings
