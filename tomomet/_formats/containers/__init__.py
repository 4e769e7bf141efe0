"""Files that hold named arrays: zarr, netCDF and MATLAB."""
