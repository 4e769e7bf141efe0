"""Opening a finished map store."""

import json
import os
from typing import Any

import xarray as xr

from tomomet._errors import TomometError
from tomomet._geo.positions import on_pixel_axes
from tomomet._paths import is_url
from tomomet._store.arrays import read_arrays
from tomomet._store.files import Files, open_files
from tomomet._store.upgrading import with_note_codes

FORMAT_VERSION = 1


def open_maps(path: str | os.PathLike[str]) -> xr.Dataset:
    """The maps of a complete store, lazily indexed. A mosaic's y and x are named as a stack's axes are."""
    maps = _open(path, "")
    maps.attrs = with_note_codes(maps.attrs)
    return on_pixel_axes(maps)


def open_survey(path: str | os.PathLike[str]) -> xr.Dataset:
    """The small sample of the input that a complete store keeps."""
    return _open(path, "/survey").load()


def open_calibration(path: str | os.PathLike[str]) -> xr.Dataset | None:
    """The phase screens and gains of a store, if it was self-calibrated. Its maps need not be complete."""
    files = open_files(path)
    return None if files.read("calibration/.zmetadata") is None else _open_group(files, "/calibration").load()


def read_metadata(files: Files) -> dict[str, Any] | None:
    """The store's zarr metadata by key, or None if this is not a tomomet store."""
    try:
        metadata = json.loads(files.read(".zmetadata") or b"")["metadata"]
        metadata[".zattrs"] = json.loads(files.read(".zattrs") or b"")  # It is written last, and zarr goes by it.
        version, writer = metadata[".zattrs"]["format_version"], metadata[".zattrs"]["tomomet_version"]
    except (ValueError, KeyError, TypeError):
        return None
    if version != FORMAT_VERSION:
        raise TomometError(
            f"{files.path} was written by tomomet {writer} in store format {version}, "
            f"and this release knows format {FORMAT_VERSION}. Upgrade tomomet."
        )
    return metadata


def _open(path: str | os.PathLike[str], group: str) -> xr.Dataset:
    files = open_files(path)
    metadata = read_metadata(files)
    if metadata is None:
        cause = "is not a tomomet map store" if is_url(path) or os.path.exists(files.path) else "does not exist"
        raise TomometError(f"{path} {cause}. Give the output.path of a finished run.")
    if not metadata[".zattrs"].get("complete"):
        raise TomometError(f"{path} is not complete. Run its campaign file again to finish it.")
    if is_url(path):  # On object storage, zarr fetches many chunks at once.
        return _open_group(files, group)
    if group:
        metadata = json.loads(files.read(f"{group[1:]}/.zmetadata") or b"{}").get("metadata")
    maps = read_arrays(open_files(files.path + group), metadata) if metadata else None
    return _open_group(files, group) if maps is None else maps


def _open_group(files: Files, group: str) -> xr.Dataset:
    return xr.open_dataset(files.path + group, engine="zarr", zarr_format=2, consolidated=True, cache=False)
