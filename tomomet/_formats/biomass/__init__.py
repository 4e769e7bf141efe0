"""ESA BIOMASS L1c products."""
