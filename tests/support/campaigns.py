"""Small stacks with a known answer, and campaigns that process them."""

import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import tomomet

KZ = np.array([0.0, 0.041, -0.052, 0.093, 0.137, -0.098, 0.188])
WINDOW = (8, 5)
TILE = (4, 6)
"""Tests share these where they can, since each new shape is compiled."""


def true_height(shape):
    """Return the heights (azimuth, range), in metres, of the layer in `make_stack`."""
    return np.add.outer(np.linspace(5, 15, shape[0]), np.linspace(0, 6, shape[1]))


def make_stack(shape=(90, 72), seed=0):
    """Return SLCs of a Gaussian layer 3 m thick at `true_height`, with kz that grows across the swath."""
    rng = np.random.default_rng(seed)
    kz = np.outer(KZ, np.linspace(0.95, 1.05, shape[1]))
    covariance = np.exp(-0.5 * (3 * np.subtract.outer(KZ, KZ)) ** 2) + 0.03 * np.eye(len(KZ))
    white = rng.standard_normal((len(KZ), *shape, 2)).view(complex)[..., 0] / np.sqrt(2)
    slc = np.tensordot(np.linalg.cholesky(covariance), white, 1) * np.exp(1j * kz[:, None] * true_height(shape))
    return xr.Dataset(
        {"slc": (("track", "azimuth", "range"), slc.astype(np.complex64)), "kz": (("track", "range"), kz)}
    )


def write_stack(path, stack=None, chunks=(30, 24)):
    """Write a stack, by default that of `make_stack`, as zarr, and return its path."""
    stack = make_stack() if stack is None else stack
    sizes = dict(zip(("azimuth", "range"), chunks, strict=True))
    encoding = {name: {"chunks": [sizes.get(dim, stack.sizes[dim]) for dim in stack[name].dims]} for name in stack}
    stack.to_zarr(path, mode="w", zarr_format=2, encoding=encoding)
    return path


def write_campaign(folder, name="campaign.yaml", **sections):
    """Write a campaign from stack.zarr to maps.zarr in a folder, with the given keys added, and return its path."""
    settings = {
        "input": {"path": "stack.zarr"},
        "multilook": {"window": WINDOW},
        "compute": {"tile": TILE, "workers": 2},
        "output": {"path": "maps.zarr"},
    }
    for section, keys in sections.items():
        settings[section] = {**settings.get(section, {}), **keys}
    path = Path(folder, name)
    path.write_text(json.dumps(settings, default=str))
    return path


def read_maps(path):
    """Return a store's maps in memory, as xarray alone reads them."""
    return xr.open_zarr(path, chunks=None).load()


def assert_identical_maps(maps, expected):
    """Fail unless both have the same maps, bit for bit."""
    assert set(maps) == set(expected)
    for name in expected:
        assert maps[name].values.tobytes() == expected[name].values.tobytes(), name


def snapshot(folder):
    """Return each file under a folder with its content and date, but for the lock."""
    files = (path for path in Path(folder).rglob("*") if path.is_file() and path.name != "lock")
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in files}


@pytest.fixture
def campaign(tmp_path):
    """Return the path of a campaign file, beside the default stack."""
    write_stack(tmp_path / "stack.zarr")
    return write_campaign(tmp_path)


@pytest.fixture(scope="session")
def unbroken(tmp_path_factory):
    """Return the maps of `campaign`, from a run that nothing disturbs."""
    folder = tmp_path_factory.mktemp("unbroken")
    write_stack(folder / "stack.zarr")
    return read_maps(tomomet.run(write_campaign(folder)).path)
