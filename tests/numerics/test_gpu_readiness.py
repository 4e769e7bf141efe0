"""What can be checked of the GPU path without a GPU."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from known_answers import kernels
from tomomet._numerics.options import Options
from tomomet._pipeline.device_check import Comparison, compare_devices, share_differing

CASES = {name: kernels.estimator_kernel(options)[:2] for name, options in kernels.estimator_options()}
CASES["one kz"] = kernels.estimator_kernel(Options(order=7), shared_kz=True)[:2]
CASES["25 tracks"] = kernels.estimator_kernel(Options(), tracks=25)[:2]
CASES["25 tracks, fixed order"] = kernels.estimator_kernel(Options(order=15), tracks=25)[:2]
CASES |= {name: (kernel, arguments) for name, kernel, arguments in kernels.multilook_kernels()}


def faults(kernel, arguments):
    text = jax.export.export(kernel, platforms=["cuda"])(*arguments).mlir_module()
    products = [line for line in text.splitlines() if re.search(r"stablehlo\.(dot|convolution)", line)]
    found = {
        "host callback": re.search(r"stablehlo\.(custom_call|send|recv|infeed|outfeed)", text),
        "float64": re.search(r"[<x]f64", text),
        "low precision": any("HIGHEST, HIGHEST" not in line for line in products),
    }
    return [name for name, fault in found.items() if fault]


@pytest.mark.parametrize("name", CASES)
def test_every_kernel_lowers_for_cuda_in_full_float32(name):
    assert faults(*CASES[name]) == []


def test_the_check_sees_faults():
    matrix = jax.ShapeDtypeStruct((3, 3), "f4")
    assert faults(jax.jit(jnp.matmul), (matrix, matrix)) == ["low precision"]
    with jax.enable_x64():
        assert faults(jax.jit(lambda x: x.astype("f8")), (matrix,)) == ["float64"]
    with pytest.raises((NotImplementedError, ValueError), match=r"callback|lowering platform"):
        faults(jax.jit(lambda x: jax.pure_callback(np.sin, matrix, x)), (matrix,))


def test_the_device_comparison_runs_and_sees_differences():
    cpu = jax.devices("cpu")[0]
    (result,) = compare_devices(cpu, cpu, {"default": Options()}, side=16)
    assert result.agrees
    assert result.speed > 0
    maps = {name: np.ones(4) for name in ("mean_height", "spread", "power")}
    off = {"mean_height": np.array([1.03, 1, 1, 1]), "spread": np.array([1, np.nan, 1, 1.01])}
    differing = share_differing(maps, off | {"power": np.array([1, 1, 1.003, 1])})
    assert differing == 0.75
    assert not Comparison("", 1, 1, differing).agrees
