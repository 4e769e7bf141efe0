"""A scale and an offset that take a map to its reference, and their error where they were not fitted.

Neighbouring pairs share their errors, so a random split would flatter the fit. Whole blocks are held out instead.
"""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._errors import TomometError
from tomomet._exports.catalogue import info_of
from tomomet._findings import Code, Finding
from tomomet._maps import PIXELS
from tomomet._report.reference.comparison import Pairs, check_units, pair_up
from tomomet._report.reference.matching import Matches
from tomomet._report.sample import layers_of, read_pixels
from tomomet._stack.positions import WGS84, directions, is_on_map_grid
from tomomet._store.adjusted import Line

HALVINGS = 3
"""The pairs are cut into 2 ** 3 blocks."""
FEWEST_PIXELS = 24
USELESS = 0.95
TIED = "ground_elevation"
"""This map gets a smooth surface in place of a line: see `_mosaic/tying.py`."""


class Adjustment(NamedTuple):
    """adjusted = scale * map + offset. The errors are those of blocks that were left out of the fit."""

    scale: float
    offset: float
    pairs: int
    blocks: int
    held_out_bias: float
    held_out_rmse: float
    held_out_rmse_of_mean: float
    """Of the other blocks' mean reference, which any useful map must beat."""


def adjust(maps: xr.Dataset, matches: Matches) -> tuple[list[Line], dict[str, Any]]:
    """The scale and offset for each polarisation of the map, and the attributes of the adjusted map."""
    spacing = [maps.attrs.get(f"{axis}_spacing", 0) for axis in PIXELS]
    steps = spacing if all(spacing) else [1, 1]
    info = info_of(maps[matches.name])
    source = {"reference": matches.path, "reference_column": matches.file.column if matches.file else ""}
    if matches.name == TIED:
        from tomomet._mosaic.tying import tie

        usable = _usable(pair_up(maps, at_pixel_centres(maps, matches)), TIED)
        both, blocks = np.array([usable.reference, usable.value]), spatial_blocks(usable.pixels * steps)
        surface, figures = tie(maps[TIED], usable.pixels, both, np.array(steps, float), blocks)
        attrs: dict[str, Any] = {
            "long_name": f"{info.long_name}, tied to a reference",
            "vertical_datum": "that of the reference",
        }
        lists = {key: [value] for key, value in figures.items()}
        return [(1.0, surface.at)], attrs | source | {"fitted_polarizations": [""]} | lists
    pairs = {key: pair_up(layer, matches) for key, layer in layers_of(maps, matches.name).items()}
    fits = {key: fit_adjustment(some, steps, f"{matches.name} {key}".strip()) for key, some in pairs.items()}
    is_other_quantity = any(check_units(some, matches.name) for some in pairs.values())
    attrs = {
        "long_name": f"{info.long_name}, adjusted to a reference".replace(", linear", ""),
        "units": "m" if info.units == "m" and not is_other_quantity else "1",
        **source,
        "fitted_polarizations": list(fits),
        **{field: [getattr(fit, field) for fit in fits.values()] for field in Adjustment._fields},
    }
    return [(fit.scale, fit.offset) for fit in fits.values()], attrs


def check_adjusted(adjusted: dict[str, dict[str, Any]]) -> list[Finding]:
    """Warnings, from the attributes of each adjusted map."""
    return [
        Finding(
            Code.USELESS_ADJUSTMENT,
            f"The adjusted map is of no use: away from where it is fitted, {name} is hardly nearer to the reference "
            "than the reference's own mean is. Check that the two measure the same thing, in the same places.",
        )
        for name, fit in adjusted.items()
        if (np.array(fit["held_out_rmse"]) > USELESS * np.array(fit["held_out_rmse_of_mean"])).all()
    ] + [
        Finding(
            Code.SPARSE_POINTS,
            f"The points cover too little of {name}: its pixels lie {fit['distance_to_points'][0] / 1000:.1f} km from "
            f"the nearest on average, and its error was measured at {fit['held_out_distance'][0] / 1000:.1f} km. Far "
            "from them, only their mean offset is removed.",
        )
        for name, fit in adjusted.items()
        if "held_out_distance" in fit and fit["distance_to_points"][0] > 2 * fit["held_out_distance"][0]
    ]


def fit_adjustment(pairs: Pairs, spacing: list[float], subject: str) -> Adjustment:
    """Least squares over the usable pairs. `spacing` is that of the pixels, and `subject` starts the errors."""
    pairs = _usable(pairs, subject)
    blocks = spatial_blocks(pairs.pixels * spacing)
    errors, plain_errors = np.empty((2, pairs.value.size))
    for block in np.unique(blocks):
        held = blocks == block
        scale, offset = _line(pairs.value[~held], pairs.reference[~held], subject)
        errors[held] = scale * pairs.value[held] + offset - pairs.reference[held]
        plain_errors[held] = pairs.reference[~held].mean() - pairs.reference[held]
    rmse, plain_rmse = (float(np.sqrt(np.mean(values**2))) for values in (errors, plain_errors))
    line = _line(pairs.value, pairs.reference, subject)
    return Adjustment(*line, errors.size, np.unique(blocks).size, float(errors.mean()), rmse, plain_rmse)


def spatial_blocks(places: NDArray[np.floating]) -> NDArray[np.intp]:
    """Halve the places (pair, 2) across their longer side, again and again. One pixel's pairs stay together."""
    blocks = np.zeros(len(places), np.intp)
    for _ in range(HALVINGS):
        blocks *= 2
        for block in np.unique(blocks):
            members = np.flatnonzero(blocks == block)
            along = places[members, np.argmax(np.ptp(places[members], axis=0))]
            middle = np.median(along)
            blocks[members] += along > middle if middle < along.max() else along == middle
    return blocks


def at_pixel_centres(maps: xr.Dataset, matches: Matches) -> Matches:
    """Each point's elevation, carried along the map's slope to the centre of its pixel.

    On a slope of 5 degrees, the ground within one BIOMASS pixel spans 13 m.
    """
    if matches.position is None:
        return matches
    last = [maps.sizes[axis] - 1 for axis in PIXELS]
    away = directions(matches.position) - _directions(maps, matches.pixels)
    steps, rises = [], []
    for move in np.eye(2, dtype=int):
        before, after = (np.clip(matches.pixels + side * move, 0, last) for side in (-1, 1))
        steps.append(_directions(maps, after) - _directions(maps, before))
        rises.append(read_pixels(maps[matches.name], after) - read_pixels(maps[matches.name], before))
    shares = np.linalg.pinv(np.nan_to_num(np.transpose(steps, (2, 1, 0)))) @ np.nan_to_num(away.T)[..., None]
    return matches._replace(values=matches.values - (shares[..., 0] * np.nan_to_num(rises).T).sum(axis=1))


def _directions(maps: xr.Dataset, pixels: NDArray[np.intp]) -> NDArray[np.float64]:
    if not is_on_map_grid(maps):
        return directions(np.array([read_pixels(maps[name], pixels) for name in ("longitude", "latitude")], float))
    from pyproj import Transformer

    x, y = np.reshape(maps.attrs["transform"], (2, 3)) @ [pixels[:, 1] + 0.5, pixels[:, 0] + 0.5, np.ones(len(pixels))]
    return directions(np.array(Transformer.from_crs(maps.attrs["crs"], WGS84, always_xy=True).transform(x, y)))


def _usable(pairs: Pairs, subject: str) -> Pairs:
    pairs = pairs.where(pairs.usable)
    if (pixels := np.unique(pairs.pixels @ [2**32, 1]).size) < FEWEST_PIXELS:
        raise TomometError(
            f"{subject} cannot be adjusted: the reference covers {pixels} of its unflagged pixels, and checking the "
            f"fit takes {FEWEST_PIXELS}. Give more of the reference, or leave out output.adjust."
        )
    return pairs


def _line(value: NDArray[np.float64], reference: NDArray[np.float64], subject: str) -> tuple[float, float]:
    if np.ptp(value) <= 1e-6 * np.abs(value).max():
        raise TomometError(
            f"{subject} cannot be adjusted: it hardly varies under the reference. Leave out output.adjust."
        )
    centred = value - value.mean()
    scale = centred @ reference / (centred @ centred)
    return float(scale), float(reference.mean() - scale * value.mean())
