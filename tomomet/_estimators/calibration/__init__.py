"""Self-calibration: a phase screen and a gain for each track, from covariances alone. NumPy, so nothing compiles."""
