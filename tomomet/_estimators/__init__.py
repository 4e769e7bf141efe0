"""Multilooking, the estimators and their errors. They see arrays only: no paths, xarray or dask."""
