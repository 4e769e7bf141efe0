"""Compile every kernel for a GPU that need not be present, and report the device memory that a batch takes.

    pip install jax-cuda12-plugin jax-cuda12-pjrt nvidia-cuda-nvcc-cu12     # the versions that match your jax
    python scripts/compile_for_gpu.py CARD.txtpb

CARD.txtpb is XLA's description of the card, a GpuTargetConfigProto. XLA writes one as gpu_target_config.pbtxt when it
compiles on that card with XLA_FLAGS=--xla_dump_to=FOLDER. Compiling shows nothing about results or speed.
"""

import argparse
import os
from pathlib import Path

os.environ["JAX_PLATFORMS"] = "cpu"

import jax
from jax.experimental import topologies

from known_answers import kernels


def megabytes(kernel: jax.stages.Wrapped, arguments: tuple) -> float:
    memory = kernel.lower(*arguments).compile().memory_analysis()
    return (memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes) / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("card", type=Path)
    parser.add_argument("--tracks", type=int, nargs="+", default=[7, 25])
    arguments = parser.parse_args()
    card = topologies.get_topology_desc(platform="cuda", target_config=arguments.card.read_text(), topology="1x1x1")
    sharding = jax.sharding.SingleDeviceSharding(card.devices[0])

    print("| kernel | tracks | pixels a batch | device memory |\n|---|---|---|---|")
    for name, kernel, shapes in kernels.multilook_kernels(sharding):
        print(f"| {name} | 7 | 32,768 | {megabytes(kernel, shapes):,.0f} MB |", flush=True)
    for tracks in arguments.tracks:
        for name, options in kernels.estimator_options():
            kernel, shapes, batch = kernels.estimator_kernel(options, tracks, sharding=sharding)
            print(f"| {name} | {tracks} | {batch:,} | {megabytes(kernel, shapes):,.0f} MB |", flush=True)


if __name__ == "__main__":
    main()
