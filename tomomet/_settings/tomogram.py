"""The ``tomogram`` section, which adds a cube of height profiles."""

import math
from typing import Literal, Self

from pydantic import Field, model_validator

from tomomet._settings.section import Section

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
