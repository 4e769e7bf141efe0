"""The ``output`` section: where the results go."""

from pydantic import Field

from tomomet._settings.section import Section


class OutputSettings(Section):
    path: str = Field(description="The zarr store of maps: a folder or a URL.")
    geotiff: str | None = Field(None, description="A folder for one Cloud-Optimised GeoTIFF a map.")
    crs: str | None = Field(
        None, description="The GeoTIFFs' CRS, such as EPSG:4326. The default is the input's own, or the local UTM zone."
    )
    spacing: float | None = Field(
        None,
        gt=0,
        allow_inf_nan=False,
        description="The GeoTIFFs' pixel size, in the units of their CRS. The default follows the maps' own.",
    )
    report: str | None = Field(None, description="An HTML report to write.")
    slices: tuple[int, ...] | None = Field(None, description="Azimuth lines of the maps that the report cuts through.")
    reference: str | None = Field(None, description="A height raster, such as lidar, for the report to compare with.")
