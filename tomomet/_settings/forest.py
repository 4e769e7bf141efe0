"""The ``forest`` section, which adds the maps of ground and canopy."""

from pydantic import Field

from tomomet._settings.section import Section


class ForestSettings(Section):
    ground: str = Field(
        "estimate",
        min_length=1,
        description="estimate; zero to trust the flattening surface; or a raster of terrain heights above it.",
    )

    @property
    def raster(self) -> str | None:
        """The path of the terrain model, if there is one."""
        return None if self.ground in ("estimate", "zero") else self.ground
