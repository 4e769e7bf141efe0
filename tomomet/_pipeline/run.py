"""A run: from a campaign file to a complete map store and its exports, from the start or from where it stopped."""

import math
import os
import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from tomomet._errors import TomometError, TomometWarning
from tomomet._formats.opening import open_input
from tomomet._maps import Pair
from tomomet._numerics.options import Options
from tomomet._pipeline.changes import check_input, check_settings, files_signature, layout_signature
from tomomet._pipeline.compute import Recipe
from tomomet._pipeline.exporting import Exports, export_paths
from tomomet._pipeline.guards import check_exports, check_exports_apart, check_store_apart
from tomomet._pipeline.job import Job, Outcome, describe_failures
from tomomet._pipeline.memory import check_fits, default_tile, default_workers
from tomomet._pipeline.planning import describe_maps, study_stack
from tomomet._pipeline.scheduling import Workers, start_workers
from tomomet._settings.campaign import Campaign
from tomomet._settings.loading import load_campaign
from tomomet._settings.processing import MultilookSettings
from tomomet._store.lock import lock
from tomomet._store.map_store import MapStore
from tomomet._windows.patches import Source
from tomomet._windows.tiling import Grid, make_grid

Progress = Callable[[str, int, int], None]
"""Called with the stage, and the tiles done and in all (0 for a stage that has none)."""


@dataclass(frozen=True)
class RunSummary:
    """What a run made."""

    path: str
    """The map store."""
    exports: tuple[Path, ...]
    """The GeoTIFFs and the report."""
    pixels: int
    """Pixels in the maps, over all polarisations."""
    flagged: float
    """The share of them that have a flag."""
    processed: int
    """Pixels computed by this call: fewer if it resumed, and 0 if the maps were complete."""
    seconds: float
    """The time spent on those pixels."""
    device: str
    findings: tuple[str, ...]
    """The warnings of the report, if this call wrote one."""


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


def run_campaign(path: str | os.PathLike[str], overwrite: bool, progress: Progress) -> RunSummary:
    progress("Opening", 0, 0)
    campaign = load_campaign(path)
    check_exports(campaign.output)
    stack = open_input(campaign.input)
    with ExitStack() as cleanup:
        return _Run(Path(path), campaign, stack, overwrite, progress, cleanup).execute()


class _Start(NamedTuple):
    """What a new store is made from."""

    source: Source
    recipe: Recipe
    maps: xr.Dataset
    survey: xr.Dataset


class _Run:
    def __init__(
        self, file: Path, campaign: Campaign, stack: xr.Dataset, overwrite: bool, progress: Progress, cleanup: ExitStack
    ) -> None:
        self.file, self.stack, self.overwrite, self.progress, self.cleanup = file, stack, overwrite, progress, cleanup
        self.grid = make_grid(stack, campaign.multilook)
        multilook = MultilookSettings(window=self.grid.window, window_metres=None, stride=self.grid.stride)
        self.campaign = campaign.model_copy(update={"multilook": multilook})
        self.options = Options(**campaign.estimator.model_dump())
        self.store = MapStore(campaign.output.path)
        self.signature = files_signature(stack)
        self.workers: Workers | None = None

    def execute(self) -> RunSummary:
        store = self.store
        check_store_apart(self.campaign, self.stack)
        store.check_ours()
        start = self._prepare() if self.overwrite or not store.exists() else None  # Refuse before touching anything.
        with lock(store.files):
            source, recipe = self._resume() if not self.overwrite and store.load() else self._create(start)
            del start
            processed, seconds = (0, 0.0) if store.attrs["complete"] else self._make_tiles(source, recipe)
            self.progress("Exporting", 0, 0)
            findings = Exports(store, self.campaign.output).write()
        maps = describe_maps(self.stack, recipe)
        pixels = maps["flags"].size
        return RunSummary(
            path=store.path,
            exports=tuple(export_paths(maps, self.campaign.output)),
            pixels=pixels,
            flagged=store.attrs["flagged_pixels"] / pixels,
            processed=processed,
            seconds=seconds,
            device=store.attrs["timings"]["device"],
            findings=tuple(findings),
        )

    def _prepare(self) -> _Start:
        compute = self.campaign.compute
        grid = self.grid.with_tile(compute.tile or default_tile(self.stack, self.grid))
        self._start_workers(grid)
        source = Source(self.stack, grid, grid.tiles())
        survey, looks_per_sample = study_stack(source, self.campaign.input, self.options)
        recipe = Recipe(grid, self.options, looks_per_sample, compute.device)
        maps = describe_maps(self.stack, recipe).assign_attrs(settings=self._settings(grid))
        self._check_exports(maps)
        return _Start(source, recipe, maps, survey.to_dataset(looks_per_sample))

    def _create(self, start: _Start | None) -> tuple[Source, Recipe]:
        source, recipe, maps, survey = start or self._prepare()
        if self.overwrite:
            self.store.disown()
            Exports(self.store, self.campaign.output).claim(export_paths(maps, self.campaign.output))
        record = {
            "looks_per_sample": recipe.looks_per_sample,
            "files": self.signature,
            "layout": layout_signature(self.stack),
        }
        self.store.create(maps, survey, recipe.grid.tile, record)
        return source, recipe

    def _resume(self) -> tuple[Source, Recipe]:
        store, compute = self.store, self.campaign.compute
        check_settings(store, self.campaign)
        grid = self.grid.with_tile(store.writer.tile)
        if store.record["files"] != self.signature or store.record["layout"] != layout_signature(self.stack):
            if not store.done():  # Nothing is lost, and the looks are measured again.
                return self._create(None)
            self.progress("Comparing the input", 0, 0)
            check_input(store, self.stack, grid, self._threads(grid))
            store.update_attrs(settings=self._settings(grid))
            store.update_record(files=self.signature)
        recipe = Recipe(grid, self.options, store.record["looks_per_sample"], compute.device)
        self._check_exports(describe_maps(self.stack, recipe))
        if compute.tile and self.grid.with_tile(compute.tile) != grid and not store.attrs["complete"]:
            message = f"{store.path} keeps the tile it was started with, {list(grid.tile)}. --overwrite starts again."
            warnings.warn(message, TomometWarning, stacklevel=2)
        return Source(self.stack, grid, self._pending(grid)), recipe

    def _make_tiles(self, source: Source, recipe: Recipe) -> tuple[int, float]:
        grid, workers = recipe.grid, self._start_workers(recipe.grid)
        pending, total = self._pending(grid), grid.azimuth.tiles * grid.range.tiles
        done, failures = total - len(pending), []

        def report(outcome: Outcome) -> None:
            nonlocal done
            if outcome.failure:
                failures.append(outcome)
            else:
                done += 1
                self.progress("Tiles", done, total)

        self.progress("Tiles", done, total)
        started = time.perf_counter()
        if pending:
            workers.run(Job(self.stack, recipe, self.store.writer), source, pending, report)
        seconds = time.perf_counter() - started
        if failures:
            raise TomometError(describe_failures(failures, grid, self.stack, self.store.path))
        pixels = sum(math.prod(grid.shape_of(tile)) for tile in pending) * self.stack.sizes.get("polarization", 1)
        rate = pixels / seconds if pixels else 0.0
        timings = {"seconds": seconds, "pixels": pixels, "pixels_per_second": rate, "device": workers.device}
        self.store.finish(settings=self._settings(grid), timings=timings)
        return pixels, seconds

    def _check_exports(self, maps: xr.Dataset) -> None:
        paths = export_paths(maps, self.campaign.output)
        check_exports_apart(paths, self.campaign, self.file, self.stack)
        if self.campaign.output.report and self.campaign.output.slices:
            from tomomet._report.slices import choose_cuts

            choose_cuts(maps, self.campaign.output.slices)
        if not self.overwrite:
            Exports(self.store, self.campaign.output).check_free(paths)

    def _start_workers(self, grid: Grid) -> Workers:
        if self.workers is None:
            if not self.campaign.compute.scheduler:
                check_fits(self.stack, grid)
            self.workers = self.cleanup.enter_context(start_workers(self.campaign.compute, self._threads(grid)))
        return self.workers

    def _threads(self, grid: Grid) -> int:
        return self.campaign.compute.workers or default_workers(self.stack, grid)

    def _pending(self, grid: Grid) -> list[Pair]:
        if self.store.attrs["complete"]:
            return []
        done = self.store.done()
        return [tile for tile in grid.tiles() if tile not in done]

    def _settings(self, grid: Grid) -> dict[str, Any]:
        settings = self.campaign.model_dump(mode="json")
        settings["compute"]["tile"] = list(grid.tile)
        return settings
