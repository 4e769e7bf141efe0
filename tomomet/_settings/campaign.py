"""The whole campaign file."""

from tomomet._settings.estimator import EstimatorSettings
from tomomet._settings.input import InputSettings
from tomomet._settings.output import OutputSettings
from tomomet._settings.processing import ComputeSettings, MultilookSettings
from tomomet._settings.section import Section


class Campaign(Section):
    input: InputSettings
    multilook: MultilookSettings = MultilookSettings()
    estimator: EstimatorSettings = EstimatorSettings()
    compute: ComputeSettings = ComputeSettings()
    output: OutputSettings
