"""Running on a CPU the programs that a GPU would get. They have other sums, no branches and no barriers."""

import re
from contextlib import contextmanager
from functools import partial
from unittest.mock import patch

import jax

from tomomet._pipeline import device
from tomomet._pipeline.kernels import multilook_options

QUICK_COMPILATION = {"xla_backend_optimization_level": 1}
"""Such a program takes a CPU's compiler a minute at the usual level. This one still fuses multiplying and adding."""
COUNTED_LOOP = re.compile(
    r"(.* = stablehlo.constant .*\n)?.* = stablehlo.compare +LT, %iterArg\S*, %c\S*, +SIGNED.*\n.*return.*"
)
"""The condition of a loop that compares one counter with one number."""


def faults(exported):
    """Return the name of each thing in an exported program that must not be in one for a GPU."""
    text = exported.mlir_module()
    products = [line for line in text.splitlines() if re.search(r"stablehlo\.(dot|convolution)", line)]
    # XLA runs a loop without the host only if it can count the rounds: one counter against one number.
    conditions = re.findall(r"stablehlo\.while.*?cond \{(.*?)\} do \{", text, re.DOTALL)
    checks = {
        "host callback": re.search(r"stablehlo\.(custom_call|send|recv|infeed|outfeed)", text),
        "branch": re.search(r"stablehlo\.(case|if)\b", text),
        "loop of unknown length": any(not COUNTED_LOOP.fullmatch(condition.strip()) for condition in conditions),
        "float64": re.search(r"[<x]f64", text),
        "low precision": any("HIGHEST, HIGHEST" not in line for line in products),
    }
    return [name for name, fault in checks.items() if fault]


def for_cuda(jitted, *args):
    """Return a jitted function lowered for CUDA with these arguments, in a form that any device may call."""
    anywhere = [jax.export.DisabledSafetyCheck.platform()]
    return jax.export.export(jitted, platforms=["cuda"], disabled_checks=anywhere)(*args)


@contextmanager
def gpu_form():
    """Within the block, tiles are computed by programs lowered for CUDA. It gives a list that fills with those."""
    programs = []

    def compiled(function, device, *args, **options):
        programs.append(for_cuda(jax.jit(partial(function, **options)), *args))
        return jax.jit(programs[-1].call, compiler_options=QUICK_COMPILATION)

    def call(function, device, *args, **options):
        return compiled(function, device, *args, **options)(*args)

    def gpu_options(plan, kernel, tracks, platform):
        """Return the GPU's options with the CPU's small batches, as their size changes nothing but the time."""
        return multilook_options(plan, kernel, tracks, "cpu") | {"platform": "gpu"}

    with (
        patch.object(device, "compiled", compiled),
        patch.object(device, "call", call),
        patch.object(device, "multilook_options", gpu_options),
    ):
        yield programs
