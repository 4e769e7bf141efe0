"""Sites with known answers: the true maps on a mosaic's grid, and L1c products of one landscape with ground points."""

from dataclasses import dataclass
from datetime import date, timedelta
from functools import cached_property
from pathlib import Path

import numpy as np
import xarray as xr
from pyproj import Transformer

from scripts.known_answers.l1c_writer import Scene, write_l1c_stack
from tomomet._simulation.echoes import POLARIZATIONS, Echoes
from tomomet._simulation.landscape import GroundLattice, Landscape
from tomomet._simulation.radar import Radar, geolocate
from tomomet._simulation.scene import stack_placement

RADAR = Radar(spacing=(6.7089, 19.8139))
"""With the samples of the L1c writer's annotation."""
SCREEN_WAVELENGTH = 25_000.0
TRACKS_APART = 600.0
"""The metres between GEDI's tracks."""
SHOTS_APART = 60.0
"""The metres between its shots along a track."""


def cell_means(mosaic, longitude, latitude, values, weights):
    """Sums (2, y, x) of the weighted values and of the weights of the points in each cell."""
    x, y = Transformer.from_crs("EPSG:4326", mosaic.crs, always_xy=True).transform(longitude, latitude)
    known = np.isfinite(values * weights)
    step = mosaic.transform[0]
    edges = [np.append(axis - step / 2, axis[-1] + step / 2) for axis in (-mosaic.y.values, mosaic.x.values)]
    parts = values * weights, weights
    return np.array([np.histogram2d(-y[known], x[known], edges, weights=part[known])[0] for part in parts])


def true_values(stack, name):
    """A simulated stack's true map in the cross-polar channel, and each sample's weight in a mean."""
    stack = stack.sel(polarization="HV") if "polarization" in stack.dims else stack
    values = stack[f"true_{name}"].values
    return values, stack.true_power.values if name in ("mean_height", "spread") else np.ones_like(values)


def true_mosaic(mosaic, folder, name):
    """The mean of the true maps of all the simulated stacks in a folder, over each cell."""
    sums = 0
    for path in sorted(Path(folder).glob("*.zarr")):
        stack = xr.open_zarr(path, chunks=None)
        sums = sums + cell_means(mosaic, stack.longitude.values, stack.latitude.values, *true_values(stack, name))
    with np.errstate(invalid="ignore"):
        return sums[0] / sums[1]


def true_pixels(maps, name):
    """The same over each window of one stack's maps."""
    values, weights = true_values(xr.open_zarr(maps.source, chunks=None), name)
    (rows, columns), (down, across) = maps["flags"].shape, maps.settings["multilook"]["window"]
    sums = (
        part[: rows * down, : columns * across].reshape(rows, down, columns, across).sum(axis=(1, 3))
        for part in (values * weights, weights)
    )
    return np.divide(*sums)


@dataclass(frozen=True)
class ForestScene(Scene):
    """One view of a `Landscape`, flattened to a DEM in the canopy. Each pass has a smooth phase error of its own."""

    baselines: tuple[float, ...] = tuple(kz / 5.55e-5 for kz in RADAR.kz)
    landscape: Landscape = Landscape()  # noqa: RUF009
    number: int = 0
    screens: float = 1.0
    """Their RMS, in radians. Unlike those of `tomomet simulate`, they have a part that follows kz."""

    @cached_property
    def lattice(self):
        size = self.shape[0] * RADAR.spacing[0], self.shape[1] * RADAR.ground_spacing
        along, across = (np.arange(count) * length / count for count, length in zip(self.shape, size, strict=True))
        return GroundLattice(along, across, *stack_placement(self.number, size))

    @cached_property
    def echoes(self):
        random = np.random.default_rng([self.landscape.seed, self.number])
        return Echoes(self.landscape, RADAR, self.lattice, range(self.shape[1]), random)

    @cached_property
    def images(self):
        return self.echoes.images()

    @cached_property
    def position(self):
        return geolocate(*self.lattice.to_land(self.lattice.along[:, None], self.echoes.across))

    def kz(self, track, lines, samples):
        return -RADAR.kz_at(samples, RADAR.level_angle(samples))[track] + 0 * lines

    def phase_error(self, track, lines, samples):
        seed = [self.landscape.seed, self.number, track]
        field = self.lattice._replace(along=self.lattice.along[lines[:, 0]], across=self.lattice.across[samples[0]])
        return self.screens * field.smooth_field(SCREEN_WAVELENGTH, seed) * bool(self.baselines[track])

    def latitude(self, lines, samples):
        return self.position[0][lines, samples]

    def longitude(self, lines, samples):
        return self.position[1][lines, samples]

    def incidence(self, lines, samples):
        return np.degrees(RADAR.level_angle(samples)) + 0 * lines

    def range_slope(self, lines, samples):
        return self.echoes.slope[lines, samples]

    def dem(self, lines, samples):
        return self.echoes.surface[lines, samples]

    def strip(self, channel, lines, samples, seed):
        return self.images[POLARIZATIONS.index(channel.replace("VH", "HV"))][:, lines, samples]


def write_l1c_site(folder, stacks, shape, landscape):
    """Returns the land's y and x that the stacks span."""
    corners = []
    for number in range(stacks):
        scene = ForestScene(
            shape, landscape=landscape, number=number, direction=("ascending", "descending")[number % 2]
        )
        start = date(2026, 5, 1) + timedelta(21 * number)
        write_l1c_stack(folder, scene=scene, polarizations=POLARIZATIONS, frame=number + 1, start=start)
        corners.append(np.reshape(scene.lattice.points(), (2, -1)))
    return [(axis.min(), axis.max()) for axis in np.concatenate(corners, axis=1)]


def terrain_points(landscape, span, steps):
    """Longitude, latitude and the terrain's elevation, on a lattice over that span."""
    lattice = GroundLattice(*(np.arange(*ends, step) for ends, step in zip(span, steps, strict=True)))
    latitude, longitude = geolocate(*lattice.points())
    return longitude, latitude, landscape.sample(lattice).terrain


def write_ground_points(path, landscape, span, *, tracks_apart=TRACKS_APART, datum=0.0):
    """As GEDI's: along tracks, half of them lost, with errors of 2 m, and one in fifty from a cloud or a crown."""
    longitude, latitude, terrain = (
        part.ravel() for part in terrain_points(landscape, span, (SHOTS_APART, tracks_apart))
    )
    random = np.random.default_rng(landscape.seed)
    elevation = terrain + datum + random.normal(0, 2, terrain.size)
    elevation += (random.random(terrain.size) < 0.02) * random.uniform(20, 500, terrain.size)
    table = np.transpose([longitude, latitude, elevation])[random.random(terrain.size) < 0.5]
    np.savetxt(path, table, "%.7f", ",", header="lon_lowestmode,lat_lowestmode,elev_lowestmode", comments="")
