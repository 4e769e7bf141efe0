"""Which corrections a stack needs and allows, and self-calibration."""
