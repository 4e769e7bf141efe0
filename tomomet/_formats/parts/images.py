"""Checks on images that come one to a file."""

from collections.abc import Mapping

import xarray as xr

from tomomet._errors import InputError, TomometError
from tomomet._maps import PIXELS


def check_same_size(images: Mapping[str, xr.Variable]) -> None:
    """Refuse images, given by the names of their files, that differ in size."""
    sizes = {name: " x ".join(str(image.sizes.get(axis, 1)) for axis in PIXELS) for name, image in images.items()}
    values = list(sizes.values())
    usual = max(values, key=values.count)
    for name, size in sizes.items():
        if size != usual:
            raise TomometError(
                f"{name}: is {size} samples, but {list(sizes)[values.index(usual)]} is {usual}. "
                "All images must be coregistered to one grid."
            )


def check_complex(images: Mapping[str, xr.Variable]) -> None:
    for name, image in images.items():
        if image.dtype.kind != "c":
            raise InputError(
                f"{name}: is real-valued, but heights come from phases. "
                "Give complex images, or their two parts as input.slc: {real: ..., imag: ...}."
            )
