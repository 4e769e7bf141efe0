"""The start of a run: planning a new store and making it, or taking up the one that is there."""

from dataclasses import asdict
from typing import NamedTuple

import xarray as xr

from tomomet._findings import Code, Finding, warn
from tomomet._planning.forest_inputs import with_neighbours
from tomomet._planning.layout import describe_maps
from tomomet._planning.memory import default_tile
from tomomet._planning.recipe import Setup
from tomomet._planning.study import Settled, make_setup, stored_survey, study_stack
from tomomet._run import changes
from tomomet._run.exporting import Exports, export_paths
from tomomet._run.guards import check_exports_apart, check_room
from tomomet._run.stack_run import StackRun
from tomomet._stages import Stage
from tomomet._store.opening import open_maps
from tomomet._windows.patches import Source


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
    campaign, files = run.campaign, changes.files_signature(run.stack)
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
        "layout": changes.layout_signature(run.stack),
        "not_fetched": run.stack.encoding.get("not_fetched", 0),
    }
    store.create(plan.maps, plan.survey, setup.grid.tile, record)
    return plan.source, setup


def resume_store(run: StackRun) -> tuple[Source, Setup]:
    """Refuse other settings and other input, and go on with all that the store's first run settled."""
    store, stack, tile = run.store, run.stack, run.campaign.compute.tile
    changes.check_settings(store, run.campaign)
    if stack.encoding.get("not_fetched", 0) < store.record.get("not_fetched", 0):
        run.context.say("More of the area has been fetched, so the maps are made again.")
        return create_store(run, plan_store(run))
    grid, files = run.inputs.grid.with_tile(store.writer.tile), changes.files_signature(stack)
    if store.attrs["tomomet_version"] not in changes.OLDER_RELEASES:
        grid = with_neighbours(grid, stack, run.campaign)
    if store.record["files"] != files or not changes.has_same_layout(store, stack):
        if not store.done():  # Nothing is lost, and the looks are measured again.
            return create_store(run, plan_store(run))
        run.context.progress(Stage.COMPARING, 0, 0)
        changes.check_input(store, stack, grid, run.threads(grid))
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
    check_exports_apart(paths, run.campaign, run.context.file, run.stack)
    if output.report and output.slices:
        from tomomet._report.slices import choose_cuts

        choose_cuts(maps, output.slices)
    if not run.context.overwrite:
        Exports(run.store, output).check_free(paths)
    if "tomogram" in maps and share_left:
        run.context.say(check_room(maps["tomogram"], output, share_left=share_left))
