# Many BIOMASS stacks in one mosaic, with the terrain as elevation. docs/sites.md explains it.
input:
  path: downloads                 # a folder of stacks, a pattern or a list
  area: [11.45, -0.35, 11.75, -0.05]
  polarization: HV
  skp_screens: false              # z = 0 is then the DEM
multilook:
  window: [28, 4]
calibration:
  method: self
forest: {}
mosaic:
  dates: [2026-01-01, 2026-12-31]
output:
  path: site.zarr
  geotiff: geotiff
  report: report.html
  reference: gedi.csv
  reference_map: ground_elevation
  adjust: true
