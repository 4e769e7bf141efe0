"""zarr stores, version 2 or 3, on disk or behind an fsspec URL."""

import os
import zipfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr
from numpy.typing import NDArray
from zarr.errors import GroupNotFoundError

from tomomet._config.input import InputSettings
from tomomet._errors import TomometError
from tomomet._lazy import Index, lazy, with_blocks
from tomomet._paths import is_url
from tomomet._readers.assembly.complexes import decoded
from tomomet._readers.assembly.named_arrays import assemble
from tomomet._readers.files.folders import XML_BYTES, check_expansion, check_limit, zip_members
from tomomet._readers.guessing.axes import unnamed

GROUPS = ("zarr.json", ".zgroup")


def detect(path: Path) -> bool:
    if path.suffix.lower() == ".zip":
        return path.name.lower().endswith(".zarr.zip") or (
            zipfile.is_zipfile(path) and _root_in_zip(str(path)) is not None
        )
    return path.suffix == ".zarr" or any((path / name).is_file() for name in (*GROUPS, ".zarray"))


def _root_in_zip(path: str) -> str | None:
    """A store is zipped from inside, or together with its folder."""
    with zipfile.ZipFile(path) as archive:
        parts = [name.rpartition("/") for name in archive.namelist()]
    return min((folder for folder, _, name in parts if name in GROUPS), key=len, default=None)


def _open(path: str) -> zarr.Group:
    if is_url(path) or not Path(path).is_file():
        return zarr.open_group(path, mode="r")
    for member in zip_members(Path(path)):
        if member.member.endswith((*GROUPS, ".zarray", ".zattrs", ".zmetadata")):
            check_limit(member, member.size, XML_BYTES)
        check_expansion(member, member.size, os.path.getsize(path))
    return zarr.open_group(zarr.storage.ZipStore(path, mode="r"), path=_root_in_zip(path), mode="r")


def read(settings: InputSettings) -> xr.Dataset:
    try:
        group = _open(settings.path)
    except ImportError as error:
        fix = 'Install the s3 extra: pip install ".[s3]" in tomomet\'s folder.' if "s3" in str(error) else ""
        raise TomometError(f"{settings.path}: needs a package that is missing ({error}). {fix}".strip()) from error
    except (GroupNotFoundError, FileNotFoundError) as error:
        raise TomometError(
            f"{settings.path}: is not a zarr group. Give the folder that holds slc or covariance, and kz."
        ) from error
    members = sorted(group.members(max_depth=3), key=lambda member: member[0])
    arrays = {name: _variable(array) for name, array in members if isinstance(array, zarr.Array)}
    return assemble(arrays, dict(group.attrs), settings)


def _variable(array: zarr.Array) -> xr.Variable:
    attrs: dict[str, Any] = dict(array.attrs)
    names = attrs.pop("_ARRAY_DIMENSIONS", None) or getattr(array.metadata, "dimension_names", None) or ()
    dims = names if all(names) and len(set(names)) == array.ndim else unnamed(array.ndim)
    # xarray marks missing data with version 2's fill value. But zarr's default, 0, is also the reference's kz.
    if array.metadata.zarr_format == 2 and names and array.fill_value:
        attrs["_FillValue"] = array.fill_value
    elif isinstance(attrs.get("_FillValue"), str | list):
        attrs["_FillValue"] = xr.backends.zarr.FillValueCoder.decode(attrs["_FillValue"], array.dtype)
    if attrs.get("dtype") == "bool":
        attrs.pop("_FillValue", None)
    dtype = object if array.dtype.kind == "T" else array.dtype
    variable = lazy(dims, array.shape, dtype, partial(_read, array))
    variable.attrs = attrs
    return decoded(with_blocks(variable, dict(zip(dims, array.chunks, strict=True))))


def _read(array: zarr.Array, *window: Index) -> NDArray[Any]:
    return np.asarray(array[window] if all(isinstance(index, slice) for index in window) else array.oindex[window])
