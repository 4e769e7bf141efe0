"""Fit `SHARED_VARIANCE_FRACTION` in tomomet/_mosaic/pooling.py: how much of an error other stacks and pixels share.

    python scripts/fits/fit_sharing.py [--folder DIR]

On the realistic simulated site, each pixel's error is divided by its standard error. The mean product of two such
errors, over their mean square, is the share that they have in common. The constant is the larger of that between
stacks and that between neighbours, rounded up to 0.05.
The canopy's spread has no true map, and takes the share of its mean height.
"""

import argparse
import math
from itertools import combinations
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from scripts.known_answers.sites import true_pixels
from scripts.studies.site_study import run_site
from tomomet._mosaic.pooling import SHARED_VARIANCE_FRACTION
from tomomet._store.contents import flag_map_name, is_usable

MAX_DISTANCE = 80 / 111_000
"""Two stacks' pixels are compared if they are within this distance, half a pixel, in degrees."""
SEED = 1
"""This gives another landscape than that on which the mosaic is judged."""
LAGS = (1, 2, 3)
"""Neighbours are this many pixels apart."""


def scaled_errors(maps: xr.Dataset, name: str) -> np.ndarray:
    """Return a map's errors over its standard errors, limited to 4, and NaN where it is not usable."""
    errors = (maps[name].values - true_pixels(maps, name)) / maps[f"{name}_std"].values
    return np.where(is_usable(maps[flag_map_name(name)].values, flag_map_name(name)), np.clip(errors, -4, 4), np.nan)


def shared_fractions(stacks: list[xr.Dataset], name: str) -> tuple[float, float]:
    """Return the fraction of a map's squared error that other stacks share, and the fraction that neighbours share."""
    errors = [scaled_errors(maps, name) for maps in stacks]
    places = [np.stack([maps.longitude.values.ravel(), maps.latitude.values.ravel()], axis=-1) for maps in stacks]
    between = []
    for first, second in combinations(range(len(stacks)), 2):
        distance, nearest = KDTree(places[second]).query(places[first])
        between.append((errors[first].ravel() * errors[second].ravel()[nearest])[distance < MAX_DISTANCE])
    adjacent = [(part[lag:] * part[:-lag]).ravel() for image in errors for part in (image, image.T) for lag in LAGS]
    between, adjacent, squares = (
        np.nanmean(np.concatenate(parts)) for parts in (between, adjacent, [(image**2).ravel() for image in errors])
    )
    return float(between / squares), float(adjacent / squares)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, help="keeps the stacks and their maps")
    with TemporaryDirectory() as scratch:
        _, stacks = run_site((parser.parse_args().folder or Path(scratch)).absolute() / "sharing", "realistic", SEED)
        for name in (name for name in SHARED_VARIANCE_FRACTION if name != "canopy_spread"):
            fractions = shared_fractions(stacks, name)
            fitted = math.ceil(20 * max(fractions)) / 20
            print(
                f"{name}: {fitted} (is {SHARED_VARIANCE_FRACTION[name]}); "
                f"stacks {fractions[0]:.2f}, neighbours {fractions[1]:.2f}"
            )


if __name__ == "__main__":
    main()
