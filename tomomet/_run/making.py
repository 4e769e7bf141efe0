"""The passes of a run over its stack: self-calibration if it is asked for, and then the tiles."""

import math
import time
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

from tomomet._errors import TomometError
from tomomet._findings import Code, Finding, warn
from tomomet._maps import Pair
from tomomet._planning.recipe import Setup
from tomomet._planning.study import stored_survey
from tomomet._run.exporting import importing_beside
from tomomet._run.stack_run import StackRun
from tomomet._stages import Stage
from tomomet._store.opening import open_calibration
from tomomet._windows.patches import Source
from tomomet._windows.survey import survey_input
from tomomet._workers.calibrating import calibrate
from tomomet._workers.job import Job, Outcome, describe_failures
from tomomet._workers.scheduling import Workers


class Made(NamedTuple):
    pixels: int = 0
    seconds: float = 0.0
    """Without calibrating and compiling."""


def make_maps(run: StackRun, source: Source, setup: Setup) -> Made:
    """Make the tiles that the store lacks, and declare it complete."""
    grid = setup.grid
    workers, pending, clock = run.workers(grid), run.pending(grid), [time.perf_counter()]
    if run.campaign.calibration.method == "self":
        setup = _calibrated(run, source, setup, workers)
    clock.append(time.perf_counter())

    job = Job(run.stack, setup, run.store.writer)
    if pending:
        run.context.progress(Stage.COMPILING, 0, 0)
        workers = workers.compile(job)
    clock.append(time.perf_counter())

    with importing_beside(run.campaign.output):
        _make_tiles(run, job, source, pending, workers)
    calibrating, compiling, seconds = (end - start for start, end in pairwise([*clock, time.perf_counter()]))

    pixels = sum(math.prod(grid.shape_of(tile)) for tile in pending) * run.inputs.polarizations
    timings = {"seconds": seconds, "pixels": pixels, "pixels_per_second": pixels / seconds if pixels else 0.0}
    others = {"compiling": compiling, "calibrating": calibrating, "device": workers.device}
    run.store.finish(settings=run.settings(grid), timings=timings | others)
    return Made(pixels, seconds)


def _calibrated(run: StackRun, source: Source, setup: Setup, workers: Workers) -> Setup:
    store, context = run.store, run.context
    screens = open_calibration(store.path) if store.record.get("calibrated") else None
    if screens is None:
        limits = run.campaign.estimator.height_range
        screens = calibrate(
            run.stack, setup.grid, setup.looks_per_sample, limits, workers, store.files, context.progress
        )
        store.update_metadata(store.write_group("calibration", screens))
        store.write_group("survey", stored_survey(survey_input(source), replace(setup, screens=screens)))
        store.update_attrs(corrections=store.attrs["corrections"] | {"phase": screens.attrs["correction"]})
        store.update_record(calibrated=True)
    if screens.attrs["correction"]["warning"]:
        warn(Finding(Code.PHASE_ERRORS, screens.attrs["correction"]["text"]))
    else:
        context.say(screens.attrs["correction"]["text"])
    return replace(setup, screens=screens)


def _make_tiles(run: StackRun, job: Job, source: Source, pending: list[Pair], workers: Workers) -> None:
    """A tile whose input cannot be read does not stop the others. All such tiles are named at the end."""
    total = len(job.setup.grid.tiles())
    done, failures = total - len(pending), []

    def report(outcome: Outcome) -> None:
        nonlocal done
        if outcome.failure:
            failures.append(outcome)
        else:
            done += 1
            run.context.progress(Stage.TILES, done, total)

    run.context.progress(Stage.TILES, done, total)
    if pending:
        workers.run(job, source, pending, report)
    if failures:
        raise TomometError(describe_failures(failures, job.setup.grid, run.stack, run.store.path))
