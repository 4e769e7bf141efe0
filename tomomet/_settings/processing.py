"""The ``multilook`` and ``compute`` sections: how the scene is cut up and where it is processed."""

from typing import Literal

from pydantic import Field, PositiveFloat, PositiveInt

from tomomet._settings.section import Section


class MultilookSettings(Section):
    window: tuple[PositiveInt, PositiveInt] | None = Field(
        None, description="Samples averaged, azimuth by range. The default is [7, 7] for SLCs, [1, 1] for covariances."
    )
    window_metres: tuple[PositiveFloat, PositiveFloat] | None = Field(
        None, description="The window in metres on the ground, instead of in samples."
    )
    stride: tuple[PositiveInt, PositiveInt] | None = Field(
        None, description="Samples from one output pixel to the next. The default is the window."
    )


class ComputeSettings(Section):
    device: Literal["auto", "cpu", "gpu"] = Field("auto", description="auto takes a GPU if JAX sees one.")
    tile: tuple[PositiveInt, PositiveInt] | None = Field(None, description="Tile size in output pixels.")
    workers: PositiveInt | None = Field(None, description="Tiles processed at once.")
    scheduler: str | None = Field(None, description="The address of a running dask.distributed scheduler.")
