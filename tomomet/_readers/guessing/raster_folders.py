"""Guessing which of the files in a folder are the images, kz and the other layers of a stack of rasters."""

import xarray as xr

from tomomet._config.input import InputSettings, Parts
from tomomet._errors import InputError, TomometError
from tomomet._findings import Finding
from tomomet._readers.assembly.members import CHANNELS
from tomomet._readers.formats.raster_files import RasterFiles, has_header, is_container
from tomomet._readers.formats.raster_headers import data_folder, parameter_file
from tomomet._readers.guessing.axes import squeezed
from tomomet._readers.guessing.roles import (
    guess_images,
    guess_kz,
    guess_layers,
    has_word,
    not_given,
    unused_phase_files,
    without_channel,
)
from tomomet._readers.stack.choices import listed

MAX_RASTERS = 1000


def holds_images(settings: InputSettings) -> bool:
    """Whether the images are among a folder's rasters, and not in some other file there."""
    files = RasterFiles(settings.model_copy(update={"axes": None}))
    if settings.slc is None:
        return settings.covariance is None and guess_images(files, _rasters(files, files.search())) is not None
    names = [name for name in image_names(files, settings) if ":" not in name]
    return len(names) > 1 or not all(map(is_container, names))


def image_names(files: RasterFiles, settings: InputSettings) -> list[str]:
    """Return the members that ``input.slc`` names in any polarisation, or their first parts if it names parts."""
    first = settings.slc.real or settings.slc.amplitude if isinstance(settings.slc, Parts) else settings.slc
    return list(
        {name: 0 for pattern in listed(first) for channel in CHANNELS for name in files.expand(pattern, channel)}
    )


def guess_keys(files: RasterFiles, settings: InputSettings) -> list[Finding]:
    """Fill in the keys that the files' types and names suggest. Returns what the user should check about them."""
    names, notes = list[str](), list[Finding]()
    if settings.slc is None:
        found = files.search()
        arrays = _rasters(files, found)
        if (images := guess_images(files, arrays)) is None:
            inside = _variables(files, found)
            images = guess_images(files, {name: array for name, array in inside.items() if squeezed(array).ndim > 1})
            arrays |= inside
            _check_one_stack(files, inside)
        if images is None:
            raise _no_images(files, found, arrays)
        files.guessed["slc"] = images
        names = [name for name in dict.fromkeys([*arrays, *found]) if _is_companion(files, name, arrays)]
        files.guessed |= guess_layers([name for name in names if name in arrays])
        notes = (
            [] if settings.flattening else unused_phase_files(files, [name for name in names if name in arrays], images)
        )
    elif images := image_names(files, settings):
        if folder := data_folder(files.folder / images[0]):
            names = files.match(f"{folder.as_posix().replace('[', '[[]')}/**/*.img")
            files.guessed |= guess_layers(names)
        elif settings.kz is None and is_container(images[0].partition(":")[0]):
            names = list(_variables(files, list(dict.fromkeys(name.partition(":")[0] for name in images))))
    files.guessed |= guess_kz(files, names)
    files.guessed = not_given(files.guessed, settings)
    return notes


def _check_one_stack(files: RasterFiles, arrays: dict[str, xr.Variable]) -> None:
    cubes = [name for name, array in arrays.items() if array.dtype.kind == "c" and squeezed(array).ndim > 2]
    if len(set(map(without_channel, cubes))) > 1:
        names = ", ".join(dict.fromkeys(name.partition(":")[0] for name in cubes[:8]))
        raise TomometError(f"{files.path}: holds several stacks ({names}). Give one of them as the path.")


def _is_companion(files: RasterFiles, name: str, arrays: dict[str, xr.Variable]) -> bool:
    if name in arrays:
        return arrays[name].dtype.kind != "c"
    return bool(files.parameters) and not is_container(name) and not name.lower().endswith((".txt", ".csv", ".png"))


def _rasters(files: RasterFiles, found: list[str]) -> dict[str, xr.Variable]:
    paths = {name: files.folder / name for name in found if not is_container(name)}
    names = [name for name, path in paths.items() if has_header(path) or parameter_file(path)]
    if len(names) > MAX_RASTERS:
        raise InputError(f"{files.path}: holds over {MAX_RASTERS} rasters. Name the images in input.slc.")
    rasters = {name: files.open(name) for name in names}
    # Resampled GAMMA images may share the parameter file of their reference.
    shared = [name for name in paths if files.parameters and name.endswith(".rslc") and name not in rasters]
    return rasters | {name: files.open(name) for name in shared}


def _variables(files: RasterFiles, found: list[str]) -> dict[str, xr.Variable]:
    return {
        f"{file}:{name}": array for file in found if is_container(file) for name, array in files.arrays(file).items()
    }


def _no_images(files: RasterFiles, found: list[str], arrays: dict[str, xr.Variable]) -> TomometError:
    if arrays:
        return InputError(
            f"{files.path}: has only real-valued images, but heights come from phases. "
            "Give complex images, or their two parts as input.slc: {real: ..., imag: ...}."
        )
    if files.path.suffix.lower() == ".dim":
        return TomometError(
            f"{files.path}: its bands are in a folder {files.path.stem}.data, which is missing or empty. Copy it too."
        )
    if bare := [name for name in found if name.lower().endswith(("slc", ".img", ".bin", ".raw"))]:
        return TomometError(
            f"{files.title(bare[0])}: has no header that gives its size. Add its GAMMA .par, ENVI .hdr or a VRT file."
        )
    return TomometError(
        f"{files.path}: is not a stack that tomomet knows. Give a folder of BIOMASS L1c, UAVSAR, F-SAR, GAMMA, SNAP or "
        "raster files, a zarr store, or a netCDF or MATLAB file."
    )


def named_bands(files: RasterFiles, settings: InputSettings) -> dict[str, xr.Variable]:
    """The bands of one raster that are named i_... and q_..., as SNAP exports a stack."""
    if (
        not files.path.is_file()
        or not has_header(files.path)
        or image_names(files, settings) not in ([], [files.path.name])
    ):
        return {}
    raster = files.open(files.path.name)
    names = raster.attrs.get("descriptions", ())
    if len(names) < 6 or not all(names) or not any(has_word(name, "imag") for name in names):
        return {}
    return {name: raster[number] for number, name in enumerate(names)}
