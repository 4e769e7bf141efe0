"""The ``input`` section: what to read and how."""

from pydantic import Field

from tomomet._settings.section import Section


class InputSettings(Section):
    path: str = Field(description="The stack: a file, a folder or a URL.")
    format: str = Field("auto", description="The stack's format.")
    polarization: str | tuple[str, ...] | None = Field(None, description="One polarisation, or a list of several.")
    looks: float | None = Field(
        None, gt=0, description="Independent looks in one covariance, or in one full window of SLC samples."
    )
    oversampling: float | None = Field(
        None, ge=1, description="SLC samples per independent look. By default it is measured from the data."
    )
