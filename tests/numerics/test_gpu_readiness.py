"""What can be checked of the GPU path without a GPU."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from scripts.known_answers import tiles
from tomomet._device.device_check import Comparison, compare_devices, share_differing

CASES = {"BIOMASS": tiles.DEFAULTS["BIOMASS, 28 x 4"], **tiles.METHODS}
CASES |= {name: case for name, case in tiles.OTHERS.items() if name != "covariances"}


def faults(kernel, arguments):
    text = jax.export.export(kernel, platforms=["cuda"])(*arguments).mlir_module()
    products = [line for line in text.splitlines() if re.search(r"stablehlo\.(dot|convolution)", line)]
    found = {
        "host callback": re.search(r"stablehlo\.(custom_call|send|recv|infeed|outfeed)", text),
        "wait for the host": re.search(r"stablehlo\.(case|if)\b", text),
        "float64": re.search(r"[<x]f64", text),
        "low precision": any("HIGHEST, HIGHEST" not in line for line in products),
    }
    return [name for name, fault in found.items() if fault]


@pytest.mark.parametrize("name", CASES)
def test_every_tile_function_lowers_for_cuda_in_full_float32(name):
    for function, arguments, _ in CASES[name].functions():
        assert faults(function, arguments) == []


@pytest.mark.parametrize("window", [(7, 7), (28, 4), (1, 1), (64, 9)])
@pytest.mark.parametrize("scene", [tiles.FRAME, (2049, 2049), (900, 130), (40000, 5000)])
def test_default_tiles_are_mostly_pixels(window, scene):
    size, padding = tiles.Case(tiles.blocks(window), scene=scene).tiling()
    assert padding <= 0.3 or size == (32, 32)


def test_the_check_sees_faults():
    matrix = jax.ShapeDtypeStruct((3, 3), "f4")
    assert faults(jax.jit(jnp.matmul), (matrix, matrix)) == ["low precision"]
    branch = jax.jit(lambda x: jax.lax.cond(x[0, 0] > 0, jnp.sin, jnp.cos, x))
    assert faults(branch, (matrix,)) == ["wait for the host"]
    with jax.enable_x64():
        assert faults(jax.jit(lambda x: x.astype("f8")), (matrix,)) == ["float64"]
    with pytest.raises((NotImplementedError, ValueError), match=r"callback|lowering platform"):
        faults(jax.jit(lambda x: jax.pure_callback(np.sin, matrix, x)), (matrix,))


def test_the_device_comparison_runs_and_sees_differences():
    cpu = jax.devices("cpu")[0]
    (result,) = compare_devices(cpu, cpu, {"default": {}}, side=16, realistic=False)
    assert result.agrees
    assert result.speed > 0
    maps = {name: np.ones(4) for name in ("mean_height", "spread", "power")}
    off = {"mean_height": np.array([1.03, 1, 1, 1]), "spread": np.array([1, np.nan, 1, 1.01])}
    differing = share_differing(maps, off | {"power": np.array([1, 1, 1.003, 1])})
    assert differing == 0.75
    assert not Comparison("", 1, 1, differing).agrees
