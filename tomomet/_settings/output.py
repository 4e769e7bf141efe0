"""The ``output`` section: where the results go."""

from typing import Self

from pydantic import Field, model_validator

from tomomet._settings.section import Section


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
