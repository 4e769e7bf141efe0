"""Compile whole tile functions for a GPU that need not be present, and count what they ask of it.

    pip install jax-cuda12-plugin jax-cuda12-pjrt nvidia-cuda-nvcc-cu12     # the versions that match your jax
    python scripts/benchmarks/compile_for_gpu.py CARD.txtpb [--all]

CARD.txtpb is XLA's description of the card, a GpuTargetConfigProto. XLA writes one as gpu_target_config.pbtxt when it
compiles on that card with XLA_FLAGS=--xla_dump_to=FOLDER. It exits with 1 if a default run misses a limit.
These are counts. They show nothing about results or speed.
"""

import argparse
import math
import os
import sys
from pathlib import Path

os.environ["JAX_PLATFORMS"] = "cpu"

import jax
from jax.experimental import topologies

from scripts.known_answers import tiles
from scripts.known_answers.hlo import Work, count_work

MOST_LAUNCHES, MOST_PADDING = 230, 0.3


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("card", type=Path)
    parser.add_argument("--all", action="store_true", help="also the other sections, inputs and estimators")
    arguments = parser.parse_args()
    card = topologies.get_topology_desc(platform="cuda", target_config=arguments.card.read_text(), topology="1x1x1")
    sharding = jax.sharding.SingleDeviceSharding(card.devices[0])

    print("| Tile function | Tile | Padding | Launches | Waits | kB moved a pixel | Device memory, MB |")
    print("|---" * 7 + "|")
    missed = []
    for name, case in (tiles.DEFAULTS | (tiles.OTHERS | tiles.METHODS if arguments.all else {})).items():
        size, padding = case.tiling()
        work, held = Work(), 0
        for function, args, calls in case.functions():
            args = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=sharding), args)
            compiled = function.lower(*args).compile()
            work, memory = work + count_work(compiled.as_text()) * calls, compiled.memory_analysis()
            held += memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
        counts = f"{work.launches:,} | {work.waits} | {work.moved / math.prod(size) / 1e3:,.0f} | {held / 1e6:,.0f}"
        print(f"| {name} | {size[0]} x {size[1]} | {100 * padding:.0f} % | {counts} |", flush=True)
        if name in tiles.DEFAULTS and (work.launches > MOST_LAUNCHES or work.waits or padding > MOST_PADDING):
            missed.append(name)
    if missed:
        sys.exit(f"Over {MOST_LAUNCHES} launches, a wait, or over {MOST_PADDING:.0%} padding: {'; '.join(missed)}")


if __name__ == "__main__":
    main()
