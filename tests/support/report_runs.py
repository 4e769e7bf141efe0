"""Small stacks with chosen faults, and finished runs of them, for the tests of the report."""

import json
import math

import numpy as np
import xarray as xr

import tomomet

KZ = np.array([-0.155, -0.108, -0.047, 0.0, 0.058, 0.104, 0.165])
QUICK = {"order": 5}
"""This estimator compiles sooner than the default."""


def forest_looks(random, kz, tops, looks, noise=0.1):
    """Return samples (..., track, look) of ground under a Gaussian canopy, for `kz` (..., track) and `tops` (...)."""
    lag = kz[..., :, None] - kz[..., None, :]
    top = tops[..., None, None]
    truth = 0.3 + 0.7 * np.exp(0.65j * top * lag - 0.5 * (0.16 * top * lag) ** 2) + noise * np.eye(kz.shape[-1])
    return np.linalg.cholesky(truth) @ white(random, (*truth.shape[:-1], looks))


def white(random, shape):
    """Return complex white noise of unit power."""
    return (random.normal(size=shape) + 1j * random.normal(size=shape)) / np.sqrt(2)


def to_covariance(samples):
    """Return the sample covariance (..., track, track) of samples (..., track, look)."""
    return samples @ samples.conj().swapaxes(-1, -2) / samples.shape[-1]


def forest_stack(seed=0, shape=(24, 40), looks=50, tallest=40, spoil=lambda samples, random: samples):
    """Return a covariance stack of stands from 5 m to `tallest`. `spoil` changes the samples (..., track, look)."""
    random = np.random.default_rng(seed)
    kz = np.outer(np.linspace(1.08, 0.92, shape[1]), KZ)
    tops = np.kron(random.uniform(5, tallest, [math.ceil(size / 6) for size in shape]), np.ones((6, 6)))
    samples = spoil(forest_looks(random, kz, tops[: shape[0], : shape[1]], looks), random)
    return xr.Dataset(
        {
            "covariance": (("azimuth", "range", "track_i", "track_j"), to_covariance(samples), {"looks": looks}),
            "kz": (("range", "track"), kz),
        },
        attrs={"azimuth_spacing": 50.0, "range_spacing": 60.0},
    )


def run_stack(folder, stack, name="stack.zarr", **sections):
    """Run a stack, or the input that `sections` names if it is None, and return the path of the maps."""
    if stack is not None:
        stack.to_zarr(folder / name, zarr_format=2)
    # Tiles of up to 32 x 32 pixels share one compilation.
    campaign = {
        "compute": {"tile": [32, 32]},
        **sections,
        "output": {"path": "maps.zarr", **sections.get("output", {})},
    }
    campaign["input"] = {"path": name, **sections.get("input", {})}
    (folder / "campaign.yaml").write_text(json.dumps(campaign))
    tomomet.run(folder / "campaign.yaml")
    return folder / "maps.zarr"
