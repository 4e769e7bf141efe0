"""Working through a stack into its store: self-calibration if it is asked for, and then the tiles.

Each keeps in the store what it has finished, so that a run which was stopped goes on from there.
"""

import io
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from tomomet._errors import TomometError
from tomomet._estimators.calibration.cells import CellMeasurements
from tomomet._maps import Pair
from tomomet._pipeline.calibration import CellGrid, fit_screens
from tomomet._pipeline.kept_covariances import encode_covariance_sample
from tomomet._pipeline.patches import POSITIONS, TERRAIN, Patch, PatchReader
from tomomet._pipeline.plan import RunPlan
from tomomet._pipeline.tile import compute_maps
from tomomet._pipeline.workers import Job, Outcome, Workers
from tomomet._stages import Progress, Stage
from tomomet._store.files import Files
from tomomet._store.map_store import CALIBRATION_CELLS, MapStore, TileWriter

MAX_NAMED_FAILURES = 20


def make_tiles(
    reader: PatchReader, plan: RunPlan, store: MapStore, pending: Sequence[Pair], workers: Workers, progress: Progress
) -> None:
    """Write the pending tiles to the store. An unreadable one does not stop the others, and is named at the end."""
    job = Job(reader.stack, plan.grid, partial(_write_tile, plan, store.writer))
    if failures := _run_job(job, reader, pending, workers, partial(progress, Stage.TILES)):
        raise TomometError(_describe_failures(failures, job, store.path))


def calibrate(stack: xr.Dataset, plan: RunPlan, files: Files, workers: Workers, progress: Progress) -> xr.Dataset:
    """Return the stack's phase screens and gains. Blocks that are in the store's `files` are not measured again."""
    cells = CellGrid(stack, plan.grid, plan.looks_per_sample)
    stored = set(files.names(CALIBRATION_CELLS))
    blocks = {tile: _read_cells(files, tile) for tile in cells.blocks.tiles() if _file_name(tile) in stored}

    def keep(tile: Pair, measured: CellMeasurements) -> None:
        _write_cells(files, tile, measured)
        blocks[tile] = measured

    pending = [tile for tile in cells.blocks.tiles() if tile not in blocks]
    job = Job(stack.drop_vars([*POSITIONS, *TERRAIN], errors="ignore"), cells.blocks, cells.measure)
    reader = PatchReader(job.stack, job.grid, pending)
    if failures := _run_job(job, reader, pending, workers, partial(progress, Stage.CALIBRATING), keep):
        raise TomometError(f"In self-calibration, {_describe_failures(failures, job, files.path)}")
    return fit_screens(stack, cells, blocks, plan.options.height_range)


def _write_tile(plan: RunPlan, writer: TileWriter, patch: Patch, tile: Pair) -> None:
    maps, covariance, pixels = compute_maps(patch, plan)
    for_report = {} if covariance is None else encode_covariance_sample(plan.grid, tile, covariance, pixels)
    writer.write(tile, maps, patch.checksum(), for_report)


def _run_job(
    job: Job,
    reader: PatchReader,
    pending: Sequence[Pair],
    workers: Workers,
    progress: Callable[[int, int], None],
    keep: Callable[[Pair, Any], None] = lambda tile, result: None,
) -> list[Outcome]:
    """Do the job on the pending tiles, hand each result to `keep`, and return the outcomes of those that failed."""
    total = len(job.grid.tiles())
    done = total - len(pending)
    failures = []

    def report(outcome: Outcome) -> None:
        nonlocal done
        if outcome.failure is not None:
            failures.append(outcome)
            return
        keep(outcome.tile, outcome.result)
        done += 1
        progress(done, total)

    progress(done, total)
    if pending:
        workers.run(job, reader, pending, report)
    return failures


def _describe_failures(failures: Sequence[Outcome], job: Job, store: str) -> str:
    lines = [f"{len(failures)} of {len(job.grid.tiles())} tiles of {job.stack.attrs.get('source')} failed:"]
    for tile, _, cause in sorted(failures)[:MAX_NAMED_FAILURES]:
        rows, columns = job.grid.samples_of(job.grid.pixels_of(tile)).values()
        where = f"azimuth {rows.start}:{rows.stop}, range {columns.start}:{columns.stop}"
        lines.append(f"  tile {tile}, samples {where}: {cause}")
    if len(failures) > MAX_NAMED_FAILURES:
        lines.append(f"  and {len(failures) - MAX_NAMED_FAILURES} more")
    lines.append(f"{store} keeps the others and is not complete. Fix the cause and run the same command again.")
    return "\n".join(lines)


def _file_name(tile: Pair) -> str:
    return f"{tile[0]}.{tile[1]}.npz"


def _write_cells(files: Files, tile: Pair, cells: CellMeasurements) -> None:
    content = io.BytesIO()
    np.savez(content, *cells)
    files.write({f"{CALIBRATION_CELLS}/{_file_name(tile)}": content.getvalue()})


def _read_cells(files: Files, tile: Pair) -> CellMeasurements:
    with np.load(io.BytesIO(files.read(f"{CALIBRATION_CELLS}/{_file_name(tile)}") or b"")) as arrays:
        return CellMeasurements(*arrays.values())
