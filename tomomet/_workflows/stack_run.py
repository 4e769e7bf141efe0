"""The run of one stack: from a campaign to a complete map store and its exports, or on from where it stopped."""

import math
import time
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import xarray as xr

from tomomet._config.campaign import Campaign, ComputeSettings
from tomomet._findings import Code, Finding, warn
from tomomet._jit.devices import gpu_failure
from tomomet._maps import Pair
from tomomet._pipeline.grid import Grid
from tomomet._pipeline.map_layout import describe_maps, describe_survey
from tomomet._pipeline.memory import check_fits, default_workers
from tomomet._pipeline.patches import PatchReader
from tomomet._pipeline.plan import Inputs, RunPlan, open_inputs, plan_run, stored_plan
from tomomet._pipeline.resuming import check_input, check_settings, files_signature, has_same_layout, layout_signature
from tomomet._pipeline.storing import calibrate, make_tiles
from tomomet._pipeline.survey import Survey, survey_input
from tomomet._pipeline.workers import Threads, Workers, start_workers
from tomomet._readers.source import source_of
from tomomet._stages import Progress, Say, Stage
from tomomet._store.lock import lock
from tomomet._store.map_store import MapStore
from tomomet._store.opening import open_calibration, open_maps
from tomomet._workflows.exports import export_paths, importing_beside, write_exports
from tomomet._workflows.guards import check_exports, check_exports_apart, check_room, check_store_apart
from tomomet._workflows.ledger import Ledger
from tomomet._workflows.summary import RunOutcome, Work, summarize_run, warn_of_maps


@dataclass
class Context:
    """What all the stacks of one command share: the user's choices, where to report, and the workers.

    Use it in a ``with`` block, which stops the workers. Copies made by `dataclasses.replace` share them.
    """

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
        """Return the workers, with this many threads if they are threads.

        They start on first use, since a run with nothing to do needs no cluster.
        """
        if not self._started:
            self._started.append(self._cleanup.enter_context(start_workers(settings, threads)))
        (workers,) = self._started
        return replace(workers, count=threads) if isinstance(workers, Threads) else workers


def run_stack(campaign: Campaign, context: Context) -> RunOutcome:
    """Make the maps and exports of one stack that are still to be made, and return the outcome."""
    context.progress(Stage.OPENING, 0, 0)
    check_exports(campaign.output)
    gpu_failure()  # Start JAX before anything else does, so that a failure is caught.
    run = _StackRun(campaign, open_inputs(campaign), context)
    store = run.store

    # Whatever can be refused is refused before anything is touched.
    check_store_apart(campaign, source_of(run.stack).files)
    store.check_ours()
    planned = run.plan_new_store() if context.overwrite or not store.exists() else None
    with lock(store.files):
        if not context.overwrite and store.load():
            plan = run.resume_store()
        else:
            plan = run.create_store(*(planned or run.plan_new_store()))
        work = Work(pixels=0, seconds=0.0) if store.attrs["complete"] else run.complete_store(plan)
        del run, planned  # They hold decoded blocks of the stack.
        warn_of_maps(store)
        context.progress(Stage.EXPORTING, 0, 0)
        exports = write_exports(store, campaign.output)
        return summarize_run(store, campaign.output, exports, work)


class _StackRun:
    """One stack on its way to one store."""

    def __init__(self, campaign: Campaign, inputs: Inputs, context: Context) -> None:
        self.campaign = campaign.model_copy(update={"multilook": inputs.grid.multilook})  # The window in samples.
        self.inputs = inputs
        self.stack = inputs.stack
        self.context = context
        self.store = MapStore(campaign.output.path)
        self.files_signature = files_signature(self.stack)  # From before any tile's pixels are read.
        self.reader: PatchReader | None = None
        """That of a new store. It keeps for the tiles what the survey has decoded."""

    def plan_new_store(self) -> tuple[RunPlan, Survey]:
        """Return the plan of a new store and the survey behind it. This refuses what is unfit, and writes nothing."""
        grid = self.inputs.grid
        self._workers(grid)  # A missing GPU or cluster is refused now.
        self.reader = PatchReader(self.stack, grid, grid.tiles())
        plan, survey = plan_run(self.inputs, self.campaign, self.reader)
        self._check_outputs(self._layout(plan))
        relevant = ["slope", "range_response"] if "incidence" in self.stack else []
        if "time" in self.stack.coords:
            relevant.append("decorrelation")
        self._say_corrections(plan, relevant)
        return plan, survey

    def create_store(self, plan: RunPlan, survey: Survey) -> RunPlan:
        """Replace whatever a run left at the store's place by an empty store of this plan, and return the plan."""
        maps, output = self._layout(plan), self.campaign.output
        if self.context.overwrite:
            self.store.disown()
            Ledger(self.store).claim(export_paths(maps, output))
        record = plan.record() | {
            "files": self.files_signature,
            "layout": layout_signature(self.stack),
            "not_fetched": source_of(self.stack).not_fetched,
        }
        self.store.create(maps, describe_survey(survey, plan), plan.grid.tile, record)
        return plan

    def resume_store(self) -> RunPlan:
        """Return the plan that the store was started with, after refusing other settings and other input."""
        store, stack = self.store, self.stack
        check_settings(store, self.campaign)
        if source_of(stack).not_fetched < store.record.get("not_fetched", 0):
            self.context.say("More of the area has been fetched, so the maps are made again.")
            return self.create_store(*self.plan_new_store())

        grid = self.inputs.grid.with_tile(store.writer.tile)
        if store.record["files"] != self.files_signature or not has_same_layout(store, stack):
            if not store.done():  # Nothing is lost, and the looks are measured again.
                return self.create_store(*self.plan_new_store())
            self.context.progress(Stage.COMPARING, 0, 0)
            check_input(store, stack, grid, self._threads(grid))
            store.update_attrs(settings=self._settings(grid))
            store.update_record(files=self.files_signature)

        plan = stored_plan(self.inputs._replace(grid=grid), self.campaign, store)
        if store.attrs["complete"]:
            self._check_outputs(open_maps(store.path), share_left=0)
            return plan
        self._check_outputs(describe_maps(stack, plan), share_left=len(self._pending(grid)) / len(grid.tiles()))
        if self.campaign.compute.tile and self.inputs.grid != grid:
            message = f"{store.path} keeps the tile it was started with, {list(grid.tile)}. --overwrite starts again."
            warn(Finding(Code.TILE_KEPT, message))
        return plan

    def complete_store(self, plan: RunPlan) -> Work:
        """Make the tiles that the store lacks, and return the work that they took."""
        grid, progress = plan.grid, self.context.progress
        workers, pending = self._workers(grid), self._pending(grid)
        reader = self.reader or PatchReader(self.stack, grid, pending)

        started = time.perf_counter()
        if self.campaign.calibration.method == "self":
            plan = self._calibrate(plan, reader, workers)
        calibrated = time.perf_counter()
        if pending:
            progress(Stage.COMPILING, 0, 0)
            workers = workers.compile(self.stack, plan)
        compiled = time.perf_counter()
        with importing_beside(self.campaign.output):
            make_tiles(reader, plan, self.store, pending, workers, progress)
        seconds = time.perf_counter() - compiled

        pixels = sum(math.prod(grid.shape_of(tile)) for tile in pending) * plan.polarizations
        timings = {
            "seconds": seconds,
            "pixels": pixels,
            "pixels_per_second": pixels / seconds if pixels else 0.0,
            "compiling": compiled - calibrated,
            "calibrating": calibrated - started,
            "device": workers.device,
        }
        self.store.finish(settings=self._settings(grid), timings=timings)
        return Work(pixels, seconds)

    def _calibrate(self, plan: RunPlan, reader: PatchReader, workers: Workers) -> RunPlan:
        """Return the plan with the store's phase screens, which are measured first if it has none."""
        store = self.store
        screens = open_calibration(store.path) if store.record.get("calibrated") else None
        if screens is not None:
            plan = plan.with_screens(screens)
        else:
            screens = calibrate(self.stack, plan, store.files, workers, self.context.progress)
            plan = plan.with_screens(screens)
            store.update_metadata(store.write_group("calibration", screens))
            store.write_group("survey", describe_survey(survey_input(reader), plan))
            store.update_attrs(corrections=plan.corrections)
            store.update_record(calibrated=True)
        self._say_corrections(plan, ["phase"])
        return plan

    def _say_corrections(self, plan: RunPlan, names: list[str]) -> None:
        """Tell the user of these corrections, unless a warning has done so."""
        for name in names:
            if not plan.corrections[name]["warning"]:
                self.context.say(plan.corrections[name]["text"])

    def _check_outputs(self, maps: xr.Dataset, share_left: float = 1) -> None:
        """Refuse outputs that cannot be written. `share_left` is that of the tiles which are still to be made."""
        output = self.campaign.output
        paths = export_paths(maps, output)
        check_exports_apart(paths, self.campaign, self.context.file, source_of(self.stack).files)
        if output.report and output.slices:
            from tomomet._analysis.slices import choose_cuts

            choose_cuts(maps, output.slices)
        if not self.context.overwrite:
            Ledger(self.store).check_free(paths)
        if "tomogram" in maps and share_left:
            self.context.say(check_room(maps["tomogram"], output, share_left=share_left))

    def _layout(self, plan: RunPlan) -> xr.Dataset:
        maps = describe_maps(self.stack, plan)
        return maps.assign_attrs(settings=self._settings(plan.grid), corrections=plan.corrections)

    def _settings(self, grid: Grid) -> dict[str, Any]:
        """Return the settings as the store records them."""
        settings = self.campaign.model_dump(mode="json")
        settings["compute"]["tile"] = list(grid.tile)
        return settings

    def _pending(self, grid: Grid) -> list[Pair]:
        done = self.store.done()
        return [tile for tile in grid.tiles() if tile not in done]

    def _threads(self, grid: Grid) -> int:
        return self.campaign.compute.workers or default_workers(self.stack, grid, self.campaign)

    def _workers(self, grid: Grid) -> Workers:
        if not self.campaign.compute.scheduler:
            check_fits(self.stack, grid, self.campaign)
        return self.context.workers(self.campaign.compute, self._threads(grid))
