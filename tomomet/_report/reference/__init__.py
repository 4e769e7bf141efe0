"""A map against a reference: a raster such as lidar, or points such as GEDI footprints and field plots."""
