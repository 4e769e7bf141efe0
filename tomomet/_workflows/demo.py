"""The demo: a small simulated scene with its campaign file, and how far the maps made from it are from the truth."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike, NDArray

from tomomet._config.input import InputSettings
from tomomet._config.loading import load_campaign
from tomomet._config.template import campaign_text
from tomomet._errors import TomometError
from tomomet._simulation.blocks import read_recipe
from tomomet._simulation.scene import write_scene
from tomomet._store.opening import open_maps

SHAPE, SEED = (1536, 256), 2
OLDER_SHAPES = (2880, 480), (2304, 384)
"""Those of earlier releases' demos, whose folders may still be there."""
WINDOW, POLARIZATION = [24, 4], "HV"
PICTURED = ("ground_height", "canopy_height", "mean_height", "spread")
STACK, CAMPAIGN, PICTURE = "stack.zarr", "campaign.yaml", "maps.png"
OUTPUT = {"path": "maps.zarr", "geotiff": "geotiff", "report": "report.html"}
SIGNATURE = "The campaign of tomomet demo."


class MapError(NamedTuple):
    """How far one map is from the truth, over the pixels that have both."""

    name: str
    bias: float
    rmse: float
    units: str
    pixels: int


def prepare_demo(folder: Path) -> Path:
    """Write the scene and the campaign file, where they are not there from an earlier demo. Returns the file."""
    stack, campaign = folder / STACK, folder / CAMPAIGN
    _check_folder(folder)
    recipe = read_recipe(stack)
    # The plain scene of an older demo goes with its campaign file, and has too few polarisations for a new one.
    if recipe is None or not (recipe.realistic or campaign.exists()):
        write_scene(stack, shape=SHAPE, seed=SEED, realistic=True, overwrite=recipe is not None)
    if not campaign.exists():
        campaign.write_text(_campaign_text(), encoding="utf-8")
    _check_paths(campaign)
    return campaign


def measure_errors(folder: Path) -> list[MapError]:
    """The errors of the demo's maps: in metres for the heights, and in per cent for the power."""
    maps = open_maps(folder / OUTPUT["path"])
    multilook = maps.attrs["settings"]["multilook"]
    truth = window_truth(xr.open_dataset(folder / STACK, engine="zarr"), multilook["window"], multilook["stride"])
    errors = []
    for name in (name for name in truth if name in maps):
        error, units = maps[name].to_numpy() - truth[name], "m"
        if name == "power":
            error, units = 100 * error / truth[name], "%"
        if (error := error[np.isfinite(error)]).size:
            errors.append(MapError(name, error.mean(), np.sqrt(np.mean(error**2)), units, error.size))
    return errors


def save_picture(folder: Path) -> Path:
    from tomomet._output.map_figures import save_overview  # matplotlib would hold up the first tile

    save_overview(open_maps(folder / OUTPUT["path"]), folder / PICTURE, PICTURED)
    return folder / PICTURE


def window_truth(scene: xr.Dataset, window: list[int], stride: list[int]) -> dict[str, NDArray[np.float64]]:
    """The true maps of each window. Its profile is the sum of its samples' profiles, so they weigh by power."""

    def windows(values: ArrayLike) -> NDArray[np.float64]:
        return sliding_window_view(np.asarray(values, float), tuple(window))[:: stride[0], :: stride[1]]

    def average(values: ArrayLike) -> NDArray[np.float64]:
        return windows(values).mean(axis=(2, 3))

    if "polarization" in scene.dims:
        scene = scene.sel(polarization=POLARIZATION)
    height, spread, power = (np.asarray(scene[f"true_{name}"], float) for name in ("mean_height", "spread", "power"))
    total = average(power)
    mean = average(power * height) / total
    variance = average(power * (spread**2 + height**2)) / total - mean**2
    truth = {"mean_height": mean, "spread": np.sqrt(variance), "power": total}
    if "true_canopy_height" in scene:
        truth["ground_height"] = average(scene["true_ground_height"])
        truth["canopy_height"] = windows(scene["true_canopy_height"])[..., window[0] // 2, window[1] // 2]
    return truth


def _campaign_text() -> str:
    return campaign_text(
        {
            "input": {"path": STACK, "polarization": POLARIZATION},
            "multilook": {"window": WINDOW},
            "forest": {"ground": "estimate"},
            "output": dict(OUTPUT),
        },
        heading=[
            f"{SIGNATURE} Change the window or the estimator and run the demo again to see what that does to the "
            "errors. To use a key that is commented out, remove its # and space."
        ],
        remarks={"multilook.window": f"This one is 160 m square and holds {WINDOW[0] * WINDOW[1]} samples."},
        omit={f"input.{key}" for key in InputSettings.model_fields},
    )


def _check_folder(folder: Path) -> None:
    """The demo replaces its results on every run, so their names must be free or an earlier demo's."""
    if folder.exists() and not folder.is_dir():
        raise TomometError(f"{folder} is a file. Give the demo a new folder.")
    campaign, recipe = folder / CAMPAIGN, read_recipe(folder / STACK)
    if campaign.is_file():
        earlier_demo = SIGNATURE.encode() in campaign.read_bytes()
    else:
        earlier_demo = recipe is not None and recipe.seed == SEED and recipe.shape in (SHAPE, *OLDER_SHAPES)
    for name in (CAMPAIGN, STACK, PICTURE, *OUTPUT.values()):
        if not earlier_demo and os.path.lexists(folder / name):
            raise TomometError(f"{folder / name} is not the demo's, so it is left alone. Give the demo a new folder.")


def _check_paths(file: Path) -> None:
    """An edited file is kept, but must not turn the demo on other data or results."""
    campaign = load_campaign(file)
    given = {STACK: campaign.input.path} | {name: getattr(campaign.output, key) for key, name in OUTPUT.items()}
    moved = any(path and Path(path).resolve() != (file.parent / name).resolve() for name, path in given.items())
    stated = campaign.input.model_dump(exclude_defaults=True, exclude={"path"})
    if moved or stated not in ({}, {"polarization": POLARIZATION}):
        raise TomometError(
            f"{file} has a changed input section or output paths, so it no longer describes the demo. "
            "Use it with tomomet run, or move it away to get a new one."
        )
