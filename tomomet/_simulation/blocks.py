"""One block of a simulated scene: its samples, its geometry and its true maps, by the names they are stored under."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomomet._simulation import realistic
from tomomet._simulation.acquisition import footprints, locate, phase_screens, swath_incidence, swath_kz
from tomomet._simulation.forest import true_covariance, true_moments
from tomomet._simulation.landscape import Cover, land_cover, terrain_under
from tomomet._simulation.recipe import SPACING, Recipe
from tomomet._simulation.speckle import draw_covariance, draw_slc

HEIGHT_STEP, SHARE_STEP = 0.25, 0.01
"""The plain cover is rounded to these, so that pixels of one column share a covariance and its factorisation."""
LINES = {"slc": 8, "covariance": 1}
"""In the realistic scene, this many lines share them."""

Arrays = dict[str, NDArray[Any]]


def simulate_block(recipe: Recipe, azimuth: slice, range_: slice) -> Arrays:
    rows, columns = np.r_[azimuth], np.r_[range_]
    along, across = rows * SPACING[recipe.kind][0], columns * SPACING[recipe.kind][1]
    random = np.random.default_rng([recipe.seed, 5, azimuth.start, range_.start])
    data, maps = (_realistic if recipe.realistic else _plain)(recipe, along, across, columns, random)
    if recipe.phase_screens:
        maps["true_phase"] = recipe.phase_screens * phase_screens(along, across, recipe.seed)
        turn = np.exp(1j * maps["true_phase"]).astype(np.complex64)
        data *= turn if recipe.kind == "slc" else np.einsum("mar,nar->armn", turn, turn.conj())

    seen = footprints(rows, columns, recipe.shape)
    missing = ~seen.all(axis=0)
    if recipe.kind == "slc":
        data[..., ~seen] = np.nan
    else:
        data[..., missing, :, :] = np.nan
    maps |= {name: np.where(missing, np.nan, values) for name, values in maps.items() if name.startswith("true_")}
    latitude, longitude = locate(along, across)
    return {recipe.kind: data, "latitude": latitude, "longitude": longitude, **maps}


def _plain(
    recipe: Recipe, along: NDArray[Any], across: NDArray[Any], columns: NDArray[np.intp], random: np.random.Generator
) -> tuple[NDArray[np.complex64], Arrays]:
    exact = land_cover(along, across, recipe.seed)
    steps = np.rint(exact.height / HEIGHT_STEP).astype(int), np.rint(exact.ground_share / SHARE_STEP).astype(int)
    cases = np.ravel_multi_index((*steps, columns - columns[0]), (steps[0].max() + 1, steps[1].max() + 1, columns.size))
    _, first, case = np.unique(cases, return_index=True, return_inverse=True)
    cover = Cover(steps[0].flat[first] * HEIGHT_STEP, steps[1].flat[first] * SHARE_STEP)
    kz = swath_kz(columns[first % columns.size], recipe.shape[1])
    factor = np.linalg.cholesky(true_covariance(cover, kz)).astype(np.complex64)[case]
    if recipe.kind == "slc":
        data = draw_slc(factor, recipe.oversampling, random)
    else:
        data = draw_covariance(factor, recipe.looks, random)
    return data, {f"true_{name}": values[case] for name, values in true_moments(cover)._asdict().items()}


def _realistic(
    recipe: Recipe, along: NDArray[Any], across: NDArray[Any], columns: NDArray[np.intp], random: np.random.Generator
) -> tuple[NDArray[np.complex64], Arrays]:
    lines, width = LINES[recipe.kind], recipe.shape[1]
    cover, terrain = land_cover(along[::lines], across, recipe.seed), terrain_under(along[::lines], across, recipe.seed)
    layers = realistic.true_layers(cover, terrain, swath_kz(columns, width), swath_incidence(columns, width))
    if recipe.kind == "slc":
        data = realistic.draw_polarimetric_slc(layers, lines, recipe.oversampling, random)[:, :, : len(along)]
    else:
        data = realistic.draw_polarimetric_covariance(layers, recipe.looks, random)
    maps = {f"true_{name}": values for name, values in realistic.true_maps(cover, terrain).items()}
    maps["slope"] = terrain.slope
    return data, {name: values.repeat(lines, axis=-2)[..., : len(along), :] for name, values in maps.items()}
