"""netCDF files, classic or version 4, and plain HDF5 files."""

from pathlib import Path
from typing import Any

import h5py
import xarray as xr

from tomomet._config.input import InputSettings
from tomomet._readers.assembly.complexes import decoded
from tomomet._readers.assembly.named_arrays import assemble
from tomomet._readers.files.arrays import hdf5_attributes, hdf5_datasets, hdf5_variable
from tomomet._readers.guessing.axes import unnamed


def detect(path: Path) -> bool:
    return path.is_file() and (path.suffix.lower() in (".nc", ".h5") or _start(path) in (b"CDF", b"\x89HD"))


def read(settings: InputSettings) -> xr.Dataset:
    return assemble(*contents(settings.path), settings)


def contents(path: str) -> tuple[dict[str, xr.Variable], dict[str, Any]]:
    """A file's arrays and its attributes."""
    if _start(Path(path)) == b"CDF":
        classic = xr.open_dataset(path, engine="scipy", cache=False, decode_times=False)
        return {str(name): array for name, array in classic.variables.items()}, classic.attrs
    with h5py.File(path) as file:
        arrays = {
            name: decoded(hdf5_variable(dataset, _dimensions(dataset)))
            for name, dataset in hdf5_datasets(file).items()
            if "not a netCDF variable" not in str(dataset.attrs.get("NAME"))
        }
        return arrays, hdf5_attributes(file)


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(3)


def _dimensions(dataset: h5py.Dataset) -> list[str]:
    scales = [dataset] if dataset.is_scale else [axis[0] for axis in dataset.dims if len(axis)]
    names = [scale.name.rpartition("/")[2] for scale in scales]
    return names if len(set(names)) == dataset.ndim else unnamed(dataset.ndim)
