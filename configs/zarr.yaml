# A zarr store in tomomet's own layout, such as `tomomet simulate` writes. Only the two paths are needed.
input:
  path: stack.zarr        # Or a URL, such as s3://bucket/stack.zarr.

output:
  path: maps.zarr
