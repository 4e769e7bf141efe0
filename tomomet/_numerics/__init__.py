"""Multilooking and estimators. This package sees arrays only: no paths, no xarray, no dask."""
