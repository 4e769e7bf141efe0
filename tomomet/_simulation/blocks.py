"""One block of a simulated scene: its samples, its geometry and its true maps."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import zarr
from numpy.typing import NDArray

from tomomet._errors import TomometError
from tomomet._simulation.echoes import Echoes, draw_covariance, draw_slc, true_maps
from tomomet._simulation.landscape import TALLEST, Cover, Landscape, Lattice, land_cover
from tomomet._simulation.radar import KZ, Radar, footprints, locate, phase_screens, swath_kz

RADAR = Radar()
"""Of the realistic scene."""
SPACING = {"slc": (6.7, 40.0), "covariance": (120.0, 120.0)}
"""Metres on the ground from one sample to the next, azimuth by range."""
BLOCK = {"slc": (512, 256), "covariance": (128, 128)}
"""The storage chunk, which is also what is simulated at once. Speckle is independent from block to block."""


@dataclass(frozen=True)
class Recipe:
    shape: tuple[int, int]
    kind: Literal["slc", "covariance"]
    seed: int
    looks: int
    oversampling: float
    realistic: bool = False
    phase_screens: float = 0.0
    origin: tuple[float, float] = (0.0, 0.0)
    turn: float = 0.0
    """Where the scene lies on the land, as for `Lattice`."""
    visit: int = 0
    """Which of several stacks of that land this is. Each has its own dates, speckle and phase screens."""

    def __post_init__(self) -> None:
        if self.kind not in BLOCK:
            raise TomometError(f"The kind of scene must be slc or covariance, not {self.kind!r}.")
        if len(self.shape) != 2 or min(self.shape) < 1:
            raise TomometError(f"The shape must be two positive sizes, azimuth and range, not {self.shape}.")
        if self.seed < 0:
            raise TomometError(f"The seed must be 0 or more, not {self.seed}.")
        if not 1 <= self.looks <= 1_000_000:
            raise TomometError(f"The number of looks must be from 1 to 1,000,000, not {self.looks}.")
        if not self.oversampling >= 1 or (self.oversampling != 1 and self.kind != "slc"):
            raise TomometError(f"Oversampling must be 1 or more, and is for SLCs only: got {self.oversampling}.")
        if not 0 <= self.phase_screens <= 100:
            raise TomometError(f"The phase screens must be from 0 to 100 rad, not {self.phase_screens}.")


def read_recipe(path: Path) -> Recipe | None:
    """How the scene at `path` was simulated, or None if anything else is there."""
    try:
        stored: Any = zarr.open_group(path, mode="r", zarr_format=2).attrs
        given = {field.name: stored[key] for field in fields(Recipe) if (key := f"simulation_{field.name}") in stored}
        return Recipe(**{key: tuple(value) if isinstance(value, list) else value for key, value in given.items()})  # type: ignore[arg-type]
    except (OSError, ValueError, KeyError, TypeError):
        return None


GROUND_SPREAD = 0.3
CANOPY_CENTRE, CANOPY_SPREAD = 0.65, 0.16
"""As shares of the forest's height."""
SIGNAL_TO_NOISE = 10.0


class Truth(NamedTuple):
    mean_height: NDArray[np.float64]
    spread: NDArray[np.float64]
    power: NDArray[np.float64]


def true_moments(cover: Cover) -> Truth:
    """The moments of the height profile: what a perfect estimator would give."""
    height, ground = cover
    mean = (1 - ground) * CANOPY_CENTRE * height
    mean_square = ground * GROUND_SPREAD**2 + (1 - ground) * (CANOPY_CENTRE**2 + CANOPY_SPREAD**2) * height**2
    decibels = np.where(height > 0, -15 + 7 * np.sqrt(height / TALLEST) + 6 * (ground - 0.3), -19)
    return Truth(mean, np.sqrt(mean_square - mean**2), 10 ** (decibels / 10))


def true_covariance(cover: Cover, kz: NDArray[np.float64]) -> NDArray[np.complex128]:
    """The covariance (pixel, track, track), noise included, of `cover` (pixel,) seen with `kz` (pixel, track)."""
    height, ground, power = (values[:, None, None] for values in (*cover, true_moments(cover).power))
    lag = kz[:, :, None] - kz[:, None, :]
    floor = np.exp(-0.5 * (GROUND_SPREAD * lag) ** 2)
    canopy = np.exp(1j * CANOPY_CENTRE * height * lag - 0.5 * (CANOPY_SPREAD * height * lag) ** 2)
    noise = np.eye(kz.shape[-1]) / SIGNAL_TO_NOISE
    return np.asarray(power * (ground * floor + (1 - ground) * canopy + noise), complex)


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
