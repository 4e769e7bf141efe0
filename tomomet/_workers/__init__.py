"""Who makes the tiles: threads, a dask cluster, or a user's dask graph."""
