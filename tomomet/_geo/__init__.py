"""Where things lie on Earth: positions, projections, footprints and resampling."""
