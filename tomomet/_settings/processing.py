"""The ``multilook`` and ``compute`` sections: how the scene is cut up and where it is processed."""

from typing import Annotated, Literal, Self

from pydantic import Field, PositiveInt, model_validator

from tomomet._settings.section import Section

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
