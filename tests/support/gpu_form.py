"""Running on a CPU the programs that a GPU would get. They have other sums, no branches and no barriers."""

import re
from contextlib import contextmanager
from functools import partial
from unittest.mock import patch

import jax

from tomomet._pipeline import kernels, tile

QUICK = {"xla_backend_optimization_level": 1}
"""Such a program takes a CPU's compiler a minute at the usual level. This one still fuses multiplying and adding."""
COUNTED = re.compile(
    r"(.* = stablehlo.constant .*\n)?.* = stablehlo.compare +LT, %iterArg\S*, %c\S*, +SIGNED.*\n.*return.*"
)


def faults(exported):
    """What must not be in a program for a GPU."""
    text = exported.mlir_module()
    products = [line for line in text.splitlines() if re.search(r"stablehlo\.(dot|convolution)", line)]
    # XLA runs a loop without the host only if it can count the rounds: one counter against one number.
    conditions = re.findall(r"stablehlo\.while.*?cond \{(.*?)\} do \{", text, re.DOTALL)
    found = {
        "host callback": re.search(r"stablehlo\.(custom_call|send|recv|infeed|outfeed)", text),
        "branch": re.search(r"stablehlo\.(case|if)\b", text),
        "loop of unknown length": any(not COUNTED.fullmatch(condition.strip()) for condition in conditions),
        "float64": re.search(r"[<x]f64", text),
        "low precision": any("HIGHEST, HIGHEST" not in line for line in products),
    }
    return [name for name, fault in found.items() if fault]


def for_cuda(jitted, *args):
    anywhere = [jax.export.DisabledSafetyCheck.platform()]
    return jax.export.export(jitted, platforms=["cuda"], disabled_checks=anywhere)(*args)


@contextmanager
def gpu_form():
    """Within the block, tiles are computed by programs lowered for CUDA. It gives a list that fills with those."""
    programs, steps_of = [], kernels.steps_of

    def compiled(function, device, *args, **options):
        programs.append(for_cuda(jax.jit(partial(function, **options)), *args))
        return jax.jit(programs[-1].call, compiler_options=QUICK)

    def gpu_steps(recipe, tracks, platform):
        """In the CPU's small batches, as the size changes nothing but the time."""
        return [
            step._replace(multilook=step.multilook | {"platform": "gpu"}) for step in steps_of(recipe, tracks, "cpu")
        ]

    with (
        patch.object(tile, "compiled", compiled),
        patch.object(tile, "call", lambda f, device, *args, **options: compiled(f, device, *args, **options)(*args)),
        patch.object(kernels, "steps_of", gpu_steps),
    ):
        yield programs
