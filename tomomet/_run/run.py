"""A run: from a campaign file to a complete map store and its exports, from the start or from where it stopped."""

import math
import os
import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import asdict, dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from tomomet._errors import TomometError, TomometWarning
from tomomet._maps import Pair
from tomomet._planning.inputs import Inputs, open_inputs
from tomomet._planning.layout import describe_maps
from tomomet._planning.memory import check_fits, default_tile, default_workers
from tomomet._planning.recipe import Setup
from tomomet._planning.study import Settled, make_setup, stored_survey, study_stack
from tomomet._run import changes
from tomomet._run.exporting import Exports, export_paths
from tomomet._run.guards import check_exports, check_exports_apart, check_room, check_store_apart
from tomomet._run.summary import RunSummary, summarize, warn_of_maps
from tomomet._settings.campaign import Campaign
from tomomet._settings.loading import load_campaign
from tomomet._store.lock import lock
from tomomet._store.map_store import MapStore
from tomomet._store.opening import open_calibration, open_maps
from tomomet._windows.devices import gpu_failure
from tomomet._windows.patches import Source
from tomomet._windows.survey import survey_input
from tomomet._windows.tiling import Grid
from tomomet._workers.calibrating import calibrate
from tomomet._workers.job import Job, Outcome, describe_failures
from tomomet._workers.scheduling import Workers, start_workers

Progress = Callable[[str, int, int], None]
"""Called with the stage, and the tiles done and in all (0 for a stage that has none)."""

Say = Callable[[str], None]
"""Called with a sentence that is worth knowing and is no warning."""


def run(campaign: str | os.PathLike[str], *, overwrite: bool = False) -> RunSummary:
    """Do what ``tomomet run`` does: make the maps and exports of a campaign file, resuming if it stopped before.

    Tiles run on the active ``dask.distributed`` client if there is one and the file names no scheduler.

    Parameters
    ----------
    campaign
        The YAML file.
    overwrite
        Start again, replacing the map store and the exports that are there.

    Raises
    ------
    TomometError
        If the settings or the input are unfit, the output is taken, or some tiles failed. Finished tiles are kept.
    """
    return run_campaign(campaign, overwrite, lambda stage, done, total: None)


def run_campaign(
    path: str | os.PathLike[str], overwrite: bool, progress: Progress, say: Say = lambda sentence: None
) -> RunSummary:
    progress("Opening", 0, 0)
    campaign = load_campaign(path)
    check_exports(campaign.output)
    gpu_failure()  # Start JAX before anything else does, so that a failure is caught.
    inputs = open_inputs(campaign)
    campaign = campaign.model_copy(update={"multilook": inputs.multilook})
    with ExitStack() as cleanup:
        return _Run(Path(path), campaign, inputs, overwrite, progress, say, cleanup).execute()


class _Start(NamedTuple):
    """What a new store is made from."""

    source: Source
    setup: Setup
    maps: xr.Dataset
    survey: xr.Dataset


@dataclass
class _Run:
    file: Path
    campaign: Campaign
    inputs: Inputs
    overwrite: bool
    progress: Progress
    say: Say
    cleanup: ExitStack
    workers: Workers | None = None

    def __post_init__(self) -> None:
        self.stack, self.store = self.inputs.stack, MapStore(self.campaign.output.path)
        self.signature = changes.files_signature(self.stack)
        self.heights = len(self.campaign.tomogram.levels) if self.campaign.tomogram else 0

    def execute(self) -> RunSummary:
        store = self.store
        check_store_apart(self.campaign, self.stack)
        store.check_ours()
        start = self._prepare() if self.overwrite or not store.exists() else None  # Refuse before touching anything.
        with lock(store.files):
            source, setup = self._resume() if not self.overwrite and store.load() else self._create(start)
            del start
            processed, seconds = (0, 0.0) if store.attrs["complete"] else self._make_tiles(source, setup)
            del source
            warn_of_maps(store)
            self.progress("Exporting", 0, 0)
            findings = Exports(store, self.campaign.output).write()
            exports = export_paths(open_maps(store.path), self.campaign.output)
            return summarize(store, exports, processed, seconds, findings)

    def _prepare(self) -> _Start:
        grid = self.inputs.grid
        grid = grid.with_tile(self.campaign.compute.tile or default_tile(self.stack, grid, self.heights))
        self._start_workers(grid)
        source = Source(self.stack, grid, grid.tiles())
        setup, survey, corrections = study_stack(self.inputs, source, self.campaign)
        maps = describe_maps(self.stack, setup).assign_attrs(settings=self._settings(grid), corrections=corrections)
        self._check_outputs(maps)
        for name in ("slope", "range_response") if "incidence" in self.stack else ():
            if not corrections[name]["warning"]:
                self.say(corrections[name]["text"])
        return _Start(source, setup, maps, stored_survey(survey, setup))

    def _create(self, start: _Start | None) -> tuple[Source, Setup]:
        source, setup, maps, survey = start or self._prepare()
        if self.overwrite:
            self.store.disown()
            Exports(self.store, self.campaign.output).claim(export_paths(maps, self.campaign.output))
        record = {
            "looks_per_sample": setup.looks_per_sample,
            "options": asdict(setup.recipe.options),
            "files": self.signature,
            "layout": changes.layout_signature(self.stack),
        }
        self.store.create(maps, survey, setup.grid.tile, record)
        return source, setup

    def _resume(self) -> tuple[Source, Setup]:
        store, tile = self.store, self.campaign.compute.tile
        changes.check_settings(store, self.campaign)
        grid = self.inputs.grid.with_tile(store.writer.tile)
        if store.record["files"] != self.signature or not changes.has_same_layout(store, self.stack):
            if not store.done():  # Nothing is lost, and the looks are measured again.
                return self._create(None)
            self.progress("Comparing the input", 0, 0)
            changes.check_input(store, self.stack, grid, self._threads(grid))
            store.update_attrs(settings=self._settings(grid))
            store.update_record(files=self.signature)
        setup = make_setup(self.inputs, grid, self.campaign, Settled.from_store(store))
        pending = self._pending(grid)
        maps = open_maps(store.path) if store.attrs["complete"] else describe_maps(self.stack, setup)
        self._check_outputs(maps, len(pending) / len(grid.tiles()))
        if tile and grid.with_tile(tile) != grid and not store.attrs["complete"]:
            message = f"{store.path} keeps the tile it was started with, {list(grid.tile)}. --overwrite starts again."
            warnings.warn(message, TomometWarning, stacklevel=2)
        return Source(self.stack, grid, pending), setup

    def _calibrated(self, source: Source, setup: Setup, workers: Workers) -> Setup:
        store = self.store
        screens = open_calibration(store.path) if store.record.get("calibrated") else None
        if screens is None:
            limits = self.campaign.estimator.height_range
            screens = calibrate(
                self.stack, setup.grid, setup.looks_per_sample, limits, workers, store.files, self.progress
            )
            store.update_metadata(store.write_group("calibration", screens))
            store.write_group("survey", stored_survey(survey_input(source), replace(setup, screens=screens)))
            store.update_attrs(corrections=store.attrs["corrections"] | {"phase": screens.attrs["correction"]})
            store.update_record(calibrated=True)
        if screens.attrs["correction"]["warning"]:
            warnings.warn(screens.attrs["correction"]["text"], TomometWarning, stacklevel=2)
        else:
            self.say(screens.attrs["correction"]["text"])
        return replace(setup, screens=screens)

    def _make_tiles(self, source: Source, setup: Setup) -> tuple[int, float]:
        grid, workers = setup.grid, self._start_workers(setup.grid)
        pending, total = self._pending(grid), grid.azimuth.tiles * grid.range.tiles
        done, failures, clock = total - len(pending), [], [time.perf_counter()]

        def report(outcome: Outcome) -> None:
            nonlocal done
            if outcome.failure:
                failures.append(outcome)
            else:
                done += 1
                self.progress("Tiles", done, total)

        if self.campaign.calibration.method == "self":
            setup = self._calibrated(source, setup, workers)
        clock.append(time.perf_counter())
        job = Job(self.stack, setup, self.store.writer)
        if pending:
            self.progress("Compiling", 0, 0)
            workers.compile(job)
        clock.append(time.perf_counter())
        self.progress("Tiles", done, total)
        if pending:
            workers.run(job, source, pending, report)
        calibrating, compiling, seconds = (end - start for start, end in pairwise([*clock, time.perf_counter()]))
        if failures:
            raise TomometError(describe_failures(failures, grid, self.stack, self.store.path))
        pixels = sum(math.prod(grid.shape_of(tile)) for tile in pending) * self.inputs.polarizations
        timings = {"seconds": seconds, "pixels": pixels, "pixels_per_second": pixels / seconds if pixels else 0.0}
        others = {"compiling": compiling, "calibrating": calibrating, "device": workers.device}
        self.store.finish(settings=self._settings(grid), timings=timings | others)
        return pixels, seconds

    def _check_outputs(self, maps: xr.Dataset, share_left: float = 1) -> None:
        output = self.campaign.output
        paths = export_paths(maps, output)
        check_exports_apart(paths, self.campaign, self.file, self.stack)
        if output.report and output.slices:
            from tomomet._report.slices import choose_cuts

            choose_cuts(maps, output.slices)
        if not self.overwrite:
            Exports(self.store, output).check_free(paths)
        if "tomogram" in maps and share_left:
            self.say(check_room(maps["tomogram"], output, share_left=share_left))

    def _start_workers(self, grid: Grid) -> Workers:
        if self.workers is None:
            if not self.campaign.compute.scheduler:
                check_fits(self.stack, grid, self.heights)
            self.workers = self.cleanup.enter_context(start_workers(self.campaign.compute, self._threads(grid)))
        return self.workers

    def _threads(self, grid: Grid) -> int:
        return self.campaign.compute.workers or default_workers(self.stack, grid, self.heights)

    def _pending(self, grid: Grid) -> list[Pair]:
        if self.store.attrs["complete"]:
            return []
        done = self.store.done()
        return [tile for tile in grid.tiles() if tile not in done]

    def _settings(self, grid: Grid) -> dict[str, Any]:
        settings = self.campaign.model_dump(mode="json")
        settings["compute"]["tile"] = list(grid.tile)
        return settings
