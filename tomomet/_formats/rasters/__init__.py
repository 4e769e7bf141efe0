"""Stacks with one raster file, or one band, a track."""
