"""The run of one stack: from a campaign to a complete map store and its exports, or on from where it stopped."""

import math
import time
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple, Self

import xarray as xr

from tomomet._config.campaign import Campaign, ComputeSettings
from tomomet._errors import TomometError
from tomomet._findings import Code, Finding, warn
from tomomet._jit.devices import gpu_failure
from tomomet._maps import Pair
from tomomet._pipeline.calibration_pass import calibrate
from tomomet._pipeline.forest_inputs import with_neighbours
from tomomet._pipeline.grid import Grid
from tomomet._pipeline.map_layout import describe_maps
from tomomet._pipeline.memory import check_fits, default_tile, default_workers
from tomomet._pipeline.patches import Source
from tomomet._pipeline.plan import Inputs, Settled, Setup, make_setup, open_inputs, stored_survey, study_stack
from tomomet._pipeline.resuming import (
    OLDER_RELEASES,
    check_input,
    check_settings,
    files_signature,
    has_same_layout,
    layout_signature,
)
from tomomet._pipeline.survey import survey_input
from tomomet._pipeline.workers import Job, Outcome, Threads, Workers, describe_failures, start_workers
from tomomet._readers.source import source_of
from tomomet._stages import Progress, Say, Stage
from tomomet._store.lock import lock
from tomomet._store.map_store import MapStore
from tomomet._store.opening import open_calibration, open_maps
from tomomet._workflows.exports import Exports, export_paths, importing_beside
from tomomet._workflows.guards import check_exports, check_exports_apart, check_room, check_store_apart
from tomomet._workflows.summary import RunSummary, summarize, warn_of_maps


@dataclass
class Context:
    """Use it in a ``with`` block, which stops the workers. Copies made by `dataclasses.replace` share them."""

    file: Path
    """The campaign file, which no export may replace."""
    overwrite: bool = False
    progress: Progress = lambda stage, done, total: None
    say: Say = lambda sentence: None
    _started: list[Workers] = field(default_factory=list)
    _cleanup: ExitStack = field(default_factory=ExitStack)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._cleanup.close()

    def workers(self, settings: ComputeSettings, threads: int) -> Workers:
        """Started on first use: a run with nothing to do needs no cluster. `threads` suits the stack's tiles."""
        if not self._started:
            self._started.append(self._cleanup.enter_context(start_workers(settings, threads)))
        (workers,) = self._started
        return replace(workers, count=threads) if isinstance(workers, Threads) else workers


@dataclass(frozen=True)
class StackRun:
    campaign: Campaign
    """With the window in samples."""
    inputs: Inputs
    context: Context

    @property
    def stack(self) -> xr.Dataset:
        return self.inputs.stack

    @cached_property
    def store(self) -> MapStore:
        return MapStore(self.campaign.output.path)

    def threads(self, grid: Grid) -> int:
        return self.campaign.compute.workers or default_workers(self.stack, grid, self.campaign)

    def workers(self, grid: Grid) -> Workers:
        if not self.campaign.compute.scheduler:
            check_fits(self.stack, grid, self.campaign)
        return self.context.workers(self.campaign.compute, self.threads(grid))

    def pending(self, grid: Grid) -> list[Pair]:
        if self.store.attrs["complete"]:
            return []
        done = self.store.done()
        return [tile for tile in grid.tiles() if tile not in done]

    def settings(self, grid: Grid) -> dict[str, Any]:
        """As the store records them."""
        settings = self.campaign.model_dump(mode="json")
        settings["compute"]["tile"] = list(grid.tile)
        return settings


class Plan(NamedTuple):
    """What a new store is made from."""

    source: Source
    setup: Setup
    maps: xr.Dataset
    survey: xr.Dataset
    files: str
    """The signature of the input's files, from before any pixel was read."""


def plan_store(run: StackRun) -> Plan:
    """Survey the stack and refuse whatever is unfit. Nothing is written."""
    campaign, files = run.campaign, files_signature(run.stack)
    grid = with_neighbours(run.inputs.grid, run.stack, campaign)
    grid = grid.with_tile(campaign.compute.tile or default_tile(run.stack, grid, campaign))
    run.workers(grid)  # A missing GPU or cluster is refused now.
    source = Source(run.stack, grid, grid.tiles())
    setup, survey, corrections = study_stack(run.inputs, source, campaign)
    maps = describe_maps(run.stack, setup).assign_attrs(settings=run.settings(grid), corrections=corrections)
    _check_outputs(run, maps)
    said = ("slope", "range_response") * ("incidence" in run.stack) + ("decorrelation",) * ("time" in run.stack.coords)
    for name in said:
        if not corrections[name]["warning"]:
            run.context.say(corrections[name]["text"])
    return Plan(source, setup, maps, stored_survey(survey, setup), files)


def create_store(run: StackRun, plan: Plan) -> tuple[Source, Setup]:
    store, setup, output = run.store, plan.setup, run.campaign.output
    if run.context.overwrite:
        store.disown()
        Exports(store, output).claim(export_paths(plan.maps, output))
    record = {
        "looks_per_sample": setup.looks_per_sample,
        "options": asdict(setup.recipe.options),
        "files": plan.files,
        "layout": layout_signature(run.stack),
        "not_fetched": source_of(run.stack).not_fetched,
    }
    store.create(plan.maps, plan.survey, setup.grid.tile, record)
    return plan.source, setup


def resume_store(run: StackRun) -> tuple[Source, Setup]:
    """Refuse other settings and other input, and go on with all that the store's first run settled."""
    store, stack, tile = run.store, run.stack, run.campaign.compute.tile
    check_settings(store, run.campaign)
    if source_of(stack).not_fetched < store.record.get("not_fetched", 0):
        run.context.say("More of the area has been fetched, so the maps are made again.")
        return create_store(run, plan_store(run))
    grid, files = run.inputs.grid.with_tile(store.writer.tile), files_signature(stack)
    if store.attrs["tomomet_version"] not in OLDER_RELEASES:
        grid = with_neighbours(grid, stack, run.campaign)
    if store.record["files"] != files or not has_same_layout(store, stack):
        if not store.done():  # Nothing is lost, and the looks are measured again.
            return create_store(run, plan_store(run))
        run.context.progress(Stage.COMPARING, 0, 0)
        check_input(store, stack, grid, run.threads(grid))
        store.update_attrs(settings=run.settings(grid))
        store.update_record(files=files)
    setup = make_setup(run.inputs, grid, run.campaign, Settled.from_store(store))
    pending = run.pending(grid)
    maps = open_maps(store.path) if store.attrs["complete"] else describe_maps(stack, setup)
    _check_outputs(run, maps, len(pending) / len(grid.tiles()))
    if tile and grid.with_tile(tile) != grid and not store.attrs["complete"]:
        message = f"{store.path} keeps the tile it was started with, {list(grid.tile)}. --overwrite starts again."
        warn(Finding(Code.TILE_KEPT, message))
    return Source(stack, grid, pending), setup


def _check_outputs(run: StackRun, maps: xr.Dataset, share_left: float = 1) -> None:
    output = run.campaign.output
    paths = export_paths(maps, output)
    check_exports_apart(paths, run.campaign, run.context.file, source_of(run.stack).files)
    if output.report and output.slices:
        from tomomet._analysis.slices import choose_cuts

        choose_cuts(maps, output.slices)
    if not run.context.overwrite:
        Exports(run.store, output).check_free(paths)
    if "tomogram" in maps and share_left:
        run.context.say(check_room(maps["tomogram"], output, share_left=share_left))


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


def run_stack(campaign: Campaign, context: Context, inputs: Inputs | None = None) -> RunSummary:
    """The steps of a run of one stack. Give the campaign's `inputs` if they are open already."""
    context.progress(Stage.OPENING, 0, 0)
    check_exports(campaign.output)
    gpu_failure()  # Start JAX before anything else does, so that a failure is caught.
    inputs = inputs or open_inputs(campaign)
    run = StackRun(campaign.model_copy(update={"multilook": inputs.multilook}), inputs, context)
    store = run.store

    # Whatever can be refused is refused before anything is touched.
    check_store_apart(campaign, source_of(run.stack).files)
    store.check_ours()
    plan = plan_store(run) if context.overwrite or not store.exists() else None

    with lock(store.files):
        if not context.overwrite and store.load():
            source, setup = resume_store(run)
        else:
            source, setup = create_store(run, plan or plan_store(run))
        made = Made() if store.attrs["complete"] else make_maps(run, source, setup)
        del plan, source  # They hold decoded blocks of the stack.
        warn_of_maps(store)

        context.progress(Stage.EXPORTING, 0, 0)
        exports = Exports(store, campaign.output)
        findings = exports.write()
        paths = export_paths(open_maps(store.path), campaign.output)
        return summarize(store, paths, *made, findings, campaign.output, exports.matches)
