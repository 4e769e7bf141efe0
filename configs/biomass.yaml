# An ESA BIOMASS L1c stack. Paths are relative to this file.
input:
  path: products          # The BIO_S?_STA__1S_* products, one a pass, zipped or unpacked.
  format: biomass
  polarization: HV
  radiometry: gamma0      # Power per unit area across the beam, which evens out slopes.
  # stack: T029_F152      # If the folder holds several stacks: any part of one's name.

multilook:
  window_metres: [180, 180]

output:
  path: maps.zarr
  geotiff: geotiff
  report: report.html
