"""One block of a simulated scene: its samples, its geometry and its true maps, by the names they are stored under."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomomet._simulation.acquisition import KZ, footprints, locate, phase_screens, swath_kz
from tomomet._simulation.echoes import Echoes
from tomomet._simulation.landscape import Landscape
from tomomet._simulation.lattice import Lattice
from tomomet._simulation.plain import true_covariance, true_moments
from tomomet._simulation.recipe import RADAR, SPACING, Recipe
from tomomet._simulation.speckle import draw_covariance, draw_slc
from tomomet._simulation.stands import Cover, land_cover
from tomomet._simulation.truth import true_maps

HEIGHT_STEP, SHARE_STEP = 0.25, 0.01
"""The plain cover is rounded to these, so that pixels of one column share a covariance and its factorisation."""
PARTS = {"slc": (1, 1), "covariance": (4, 3)}
"""The lines and range samples that make up one sample of a realistic scene."""
STAND = {"slc": (24, 4), "covariance": (1, 1)}
"""The samples, 120 to 160 m square, over which its true canopy height is taken."""

TRUE_MAPS = ("mean_height", "spread", "power", "ground_height", "canopy_height", "canopy_mean_height")
"""The first three are the plain scene's too."""

Arrays = dict[str, NDArray[Any]]


def simulate_block(recipe: Recipe, azimuth: slice, range_: slice) -> Arrays:
    rows, columns = np.r_[azimuth], np.r_[range_]
    along, across = rows * SPACING[recipe.kind][0], columns * SPACING[recipe.kind][1]
    lattice, visit = Lattice(along, across, recipe.origin, recipe.turn), [recipe.visit] * bool(recipe.visit)
    random = np.random.default_rng([recipe.seed, 5, azimuth.start, range_.start, *visit])
    data, maps = (_realistic if recipe.realistic else _plain)(recipe, lattice, columns, random)
    if recipe.phase_screens:
        kz = np.array(RADAR.kz) if recipe.realistic else KZ
        maps["true_phase"] = recipe.phase_screens * phase_screens(lattice, kz, [recipe.seed, 8, *visit])
        turn = np.exp(1j * maps["true_phase"]).astype(np.complex64)
        data *= turn if recipe.kind == "slc" else np.einsum("mar,nar->armn", turn, turn.conj())

    seen = footprints(rows, columns, recipe.shape)
    missing = ~seen.all(axis=0)
    if recipe.kind == "slc":
        data[..., ~seen] = np.nan
    else:
        data[..., missing, :, :] = np.nan
    maps |= {name: np.where(missing, np.nan, values) for name, values in maps.items() if name.startswith("true_")}
    latitude, longitude = locate(*lattice.place(along[:, None], maps.pop("across", across)))
    return {recipe.kind: data, "latitude": latitude, "longitude": longitude, **maps}


def _plain(
    recipe: Recipe, lattice: Lattice, columns: NDArray[np.intp], random: np.random.Generator
) -> tuple[NDArray[np.complex64], Arrays]:
    exact = land_cover(lattice, recipe.seed)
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
    recipe: Recipe, lattice: Lattice, columns: NDArray[np.intp], random: np.random.Generator
) -> tuple[NDArray[np.complex64], Arrays]:
    lines, samples = PARTS[recipe.kind]
    offsets = (np.arange(lines) - (lines - 1) / 2) / lines * SPACING[recipe.kind][0]
    fine = lattice._replace(along=(lattice.along[:, None] + offsets).ravel())
    ranges = range(samples * columns[0], samples * (columns[-1] + 1))
    echoes = Echoes(Landscape(recipe.seed), RADAR, fine, ranges, random)

    def averaged(values: NDArray[Any]) -> NDArray[Any]:
        return values.reshape(-1, lines, len(columns), samples, *values.shape[2:]).mean(axis=(1, 3))

    if recipe.kind == "slc":
        data = echoes.images(recipe.oversampling)
    else:
        factors = (np.linalg.cholesky(averaged(channel)) for channel in echoes.covariances())
        data = np.stack([draw_covariance(factor, recipe.looks, random) for factor in factors])
    truth = true_maps(echoes, (lines, samples), STAND[recipe.kind])
    maps = {f"true_{name}": values for name, values in truth.items() if name in TRUE_MAPS}
    return data, maps | {name: averaged(getattr(echoes, name)) for name in ("slope", "surface", "across")}


def swath(recipe: Recipe) -> tuple[NDArray[np.float64], NDArray[np.float64] | None]:
    """kz (track, range), and the incidence (range,) in degrees if the scene has one."""
    columns = np.arange(recipe.shape[1])
    if not recipe.realistic:
        return swath_kz(columns, len(columns)).T, None
    samples = (columns + 0.5) * PARTS[recipe.kind][1] - 0.5
    angle = RADAR.level(samples)[1]
    return RADAR.kz_at(samples, angle), np.degrees(angle)
