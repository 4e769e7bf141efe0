"""ESA's BIOMASS L1c products."""
