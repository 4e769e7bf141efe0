"""The ``estimator`` section: how a covariance becomes a height, a spread and a power."""

from typing import Literal, Self

from pydantic import Field, model_validator

from tomomet._numerics.options import Method, Options
from tomomet._settings.section import Section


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
