# A MATLAB file of any version, here a transect of covariance matrices. Paths are relative to this file.
input:
  path: transect.mat
  format: matlab
  covariance: Rsp                   # For images: slc: I, with axes: [range, azimuth, track].
  kz: kz_sel
  axes: [range, track_i, track_j]   # In the order of MATLAB's size().
  looks: 60                         # Needed for the error maps.

estimator:
  height_range: [-15, 30]

output:
  path: maps.zarr
  report: report.html
