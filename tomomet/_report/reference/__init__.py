"""A map against a reference: a raster such as lidar, or points such as GEDI footprints and field plots."""


def check_reference(path: str, column: str | None = None) -> None:
    """`export_paths` checks the reference."""
