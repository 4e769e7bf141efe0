"""The run of a site: look at the stacks, run each into a store of its own, merge them, and export.

A stack is left out of a mosaic in three places, by functions whose names start with ``_leave_out``:

1. In `_mosaic/inventory.py`, before it runs.
2. Here, if its run fails: `_leave_out_failed`.
3. In `_mosaic/checking.py`, for what its overlaps show. `_leave_out_by_verdict` gives it that status here.
"""

import ctypes
import os
import shutil
import sys
import tempfile
import time
import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import xxhash

from tomomet._config.campaign import Campaign
from tomomet._errors import EmptyAreaError, StoreError, TomometError
from tomomet._findings import Finding, TomometWarning, correction_warnings, stored_findings, warn
from tomomet._geo.positions import on_pixel_axes
from tomomet._geo.projection import check_grid
from tomomet._jit.devices import gpu_failure
from tomomet._maps import StackStatus
from tomomet._mosaic.build import Site, build_mosaic, choose_tile_shape, make_mosaic_layout
from tomomet._mosaic.checking import OverlapVerdict
from tomomet._mosaic.inventory import Inventory, SiteStack, check_any_used, describe_stacks, take_inventory
from tomomet._mosaic.placing import MosaicMember
from tomomet._mosaic.records import failure_warning, site_attrs, site_warnings, sum_timings, summarize_mosaic
from tomomet._mosaic.site_grid import SiteGrid, choose_site_grid
from tomomet._paths import is_url
from tomomet._pipeline.resuming import OVERWRITE_ADVICE, check_settings
from tomomet._readers.stack.choices import as_name_list
from tomomet._stages import Stage
from tomomet._store.arrays import encode_json
from tomomet._store.lock import lock
from tomomet._store.map_store import MapStore
from tomomet._store.opening import open_maps
from tomomet._version import __version__
from tomomet._workflows.exports import export_paths, write_exports
from tomomet._workflows.guards import check_exports, check_exports_apart, check_store_apart
from tomomet._workflows.ledger import Ledger
from tomomet._workflows.stack_run import Context, run_stack
from tomomet._workflows.summary import RunSummary, Work, summarize_run

SCRATCH_FOLDER = "run/scratch"
"""Where in a local store the merging keeps its temporary files."""
MAX_SLIVER_SHARE = 0.02
"""A stack whose outline has less than this share of the area may have no pixel in it."""
M_ARENA_MAX = -8
"""The number of glibc's ``mallopt`` parameter that limits the heaps."""


def run_site(campaign: Campaign, context: Context) -> RunSummary:
    """Make the maps of a site's stacks, their mosaic and its exports where they are due, and return the summary."""
    output = campaign.output
    store = MapStore(output.path)
    _limit_heaps()

    # Whatever can be refused is refused before anything is touched.
    check_exports(output)
    check_grid(output.crs, output.spacing)
    gpu_failure()  # Start JAX before anything else does, so that a failure is caught.
    inventory = take_inventory(campaign, context.progress)
    check_any_used(inventory, campaign.input)
    footprints = [stack.footprint for stack in inventory.stacks if stack.footprint]
    grid = choose_site_grid(footprints, inventory.near_area, output.crs, output.spacing)
    run = _SiteRun(campaign, context, inventory, grid, store)
    run.check_stores()
    context.say(describe_stacks(inventory))

    with lock(store.files):
        if not store.exists():
            store.disown()  # This marks the folder as ours, before anything else is put there.
        run.run_stacks()
        check_any_used(inventory, campaign.input)
        run.merge()
        run.tell_of_mosaic()
        return run.export_and_summarize()


class _SiteRun:
    """The stacks of one site on their way to one mosaic."""

    def __init__(
        self, campaign: Campaign, context: Context, inventory: Inventory, grid: SiteGrid, store: MapStore
    ) -> None:
        self.campaign = campaign
        self.context = context
        self.inventory = inventory
        self.grid = grid
        self.store = store
        self.export_settings = campaign.output.model_copy(update={"crs": None, "spacing": None})
        """The ``output`` section without a grid, since the mosaic is on that of the GeoTIFFs already."""
        self.input_paths = [stack.candidate.path for stack in inventory.stacks if not stack.candidate.name_in_folder]
        """The paths that no output may overlap. A folder of a mission's products may hold the outputs too."""
        self.summaries: list[RunSummary] = []
        """Those of the stacks whose runs have succeeded."""
        self.stack_warnings: dict[Finding, list[str]] = defaultdict(list)
        """The warnings of the stacks' own runs, each with the names of the stacks that gave it."""
        self.told: set[str] = set()
        """The texts that the user has been given, which are not repeated."""

    def check_stores(self) -> None:
        """Refuse a place that cannot take the mosaic, and stacks that were made with other settings.

        Such stacks must stop the run. If they only failed, new ones would replace them in the mosaic.
        """
        store = self.store
        check_store_apart(self.campaign, self.input_paths)
        store.check_ours()
        if self.context.overwrite:
            return
        if store.load() and "mosaic" not in store.record:
            raise StoreError(f"{store.path} holds the maps of one stack, not a mosaic. {OVERWRITE_ADVICE}")
        for stack in self.inventory.used:
            if stack_store := _load_store(stack):
                check_settings(stack_store, stack.campaign)

    def run_stacks(self) -> None:
        """Complete the store of every stack that is used, and warn of each that fails."""
        stacks, context = self.inventory.used, self.context
        if context.overwrite:  # All at once, so that a run that resumes without --overwrite keeps none of them.
            for store in (self.store, *(MapStore(stack.store_path) for stack in stacks)):
                store.check_ours()
                if store.exists():
                    store.disown()
        if self.campaign.compute.scheduler and not all(_is_complete(stack) for stack in stacks):
            context.workers(self.campaign.compute, 1)  # A cluster that does not answer is no stack's fault.
        for number, stack in enumerate(stacks, 1):
            if not _is_complete(stack):
                context.say(f"Stack {number} of {len(stacks)}: {stack.name}")
            self._run_stack(stack)
            if stack.status == StackStatus.FAILED:
                finding = failure_warning(stack)
                self.told.add(finding.text)
                warn(finding)
            elif stack.is_used and len(self.summaries) == 1:
                self._check_exports(stack)

    def merge(self) -> None:
        """Make the mosaic, unless the store holds that of these very stacks and settings."""
        campaign, inventory, store = self.campaign, self.inventory, self.store
        started = time.perf_counter()
        stacks = inventory.used
        stack_stores = [MapStore(stack.store_path) for stack in stacks]
        for stack_store in stack_stores:
            stack_store.load()
        signature = self._signature(stack_stores)
        if store.load() and store.attrs["complete"] and store.record["mosaic"] == signature:
            return

        verdict = self._build_mosaic(stacks, signature)
        _leave_out_by_verdict(stacks, verdict)
        findings = site_warnings(inventory, stacks, verdict, self.stack_warnings)
        store.update_record(warning_codes=[finding.code for finding in findings])  # For a run that finds it complete.
        timings = sum_timings([stack_store.attrs["timings"] for stack_store in stack_stores])
        store.finish(
            **site_attrs(inventory, stacks, verdict, store.path),
            warnings=[finding.text for finding in findings],
            source=", ".join(as_name_list(campaign.input.path)),
            timings=timings | {"mosaic": time.perf_counter() - started},
        )

    def tell_of_mosaic(self) -> None:
        """Give the warnings that the complete mosaic's store holds, and say what the mosaic is made of."""
        store = self.store
        for finding in stored_findings(store.attrs["warnings"], store.record.get("warning_codes")):
            if finding.text not in self.told:
                warn(finding)
        self.context.say(summarize_mosaic(store.attrs))

    def export_and_summarize(self) -> RunSummary:
        """Write the exports that are due, and return the summary. Its pixels are the stacks', not the cells."""
        self.context.progress(Stage.EXPORTING, 0, 0)
        exports = write_exports(self.store, self.export_settings)
        work = Work(
            pixels=sum(summary.processed for summary in self.summaries),
            seconds=sum(summary.seconds for summary in self.summaries),
        )
        outcome = summarize_run(self.store, self.export_settings, exports, work)
        return replace(outcome.summary, pixels=sum(summary.pixels for summary in self.summaries))

    def _run_stack(self, stack: SiteStack) -> None:
        """Run one stack and keep its summary and its warnings, or leave it out if it fails."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", TomometWarning)
            try:
                outcome = run_stack(stack.campaign, replace(self.context, overwrite=False, say=self._say_once))
            except (TomometError, OSError) as error:  # One stack must not stop the others.
                _leave_out_failed(stack, error)
                return
        self.summaries.append(outcome.summary)
        findings = []
        for warning in caught:
            if isinstance(warning.message, TomometWarning):
                findings.append(warning.message.finding)
            else:
                warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
        # A resumed run does not give these.
        findings += correction_warnings(open_maps(outcome.summary.path).attrs.get("corrections", {}))
        for finding in dict.fromkeys([*findings, *outcome.warnings]):
            self.stack_warnings[finding].append(stack.name)

    def _say_once(self, sentence: str) -> None:
        if sentence not in self.told:
            self.told.add(sentence)
            self.context.say(sentence)

    def _check_exports(self, first: SiteStack) -> None:
        """Refuse an unfit reference or a taken name, as soon as the first stack shows which maps there will be."""
        layout, _ = make_mosaic_layout([(first.name, open_maps(first.store_path))], self.grid)
        paths = export_paths(on_pixel_axes(layout), self.export_settings)
        check_exports_apart(paths, self.campaign, self.context.file, self.input_paths)
        ledger = Ledger(self.store)
        if self.context.overwrite:
            ledger.claim(paths)
        ledger.check_free(paths)

    def _signature(self, stack_stores: list[MapStore]) -> str:
        """Return a digest of all that the mosaic is made from."""
        grid, mosaic = self.grid, self.campaign.mosaic
        assert mosaic is not None
        made_from = [
            [stack_store.record.get("id") for stack_store in stack_stores],
            [(stack.name, stack.status) for stack in self.inventory.stacks],
            [grid.crs.to_wkt(), grid.transform, grid.shape, mosaic.model_dump(), __version__],
        ]
        return xxhash.xxh3_64_hexdigest(encode_json(made_from))

    def _build_mosaic(self, stacks: list[SiteStack], signature: str) -> OverlapVerdict:
        """Write the mosaic of these stacks into a new store, and return what their overlaps showed."""
        campaign = self.campaign
        assert campaign.mosaic is not None
        heights = len(campaign.tomogram.levels) if campaign.tomogram else 0
        tile = choose_tile_shape(self.grid, [stack.footprint for stack in stacks if stack.footprint], heights)
        site = Site([_as_member(stack) for stack in stacks], self.grid, tile, self.inventory.area, campaign.mosaic)
        attrs = {"settings": campaign.model_dump(mode="json")}
        # With these empty digests, a campaign of one stack takes the store for one of another input.
        record = {"mosaic": signature, "files": "", "layout": ""}
        with _scratch_folder(self.store) as scratch:
            return build_mosaic(self.store, site, attrs, record, scratch, self.context.progress)


def _leave_out_failed(stack: SiteStack, error: Exception) -> None:
    """Leave out a stack whose run has raised this error. One that only grazes the study area is merely skipped."""
    if isinstance(error, EmptyAreaError) and stack.share < MAX_SLIVER_SHARE:
        stack.leave_out_as_outside()
        return
    stack.leave_out_as_failed(error)
    if isinstance(error, StoreError):
        stack.reason += f" To make only this stack again, remove {stack.store_path}."


def _leave_out_by_verdict(stacks: list[SiteStack], verdict: OverlapVerdict) -> None:
    """Give the stacks that the check of the overlaps has left out their status and the reason."""
    for number, reason in verdict.copies.items():
        stacks[number].leave_out(StackStatus.COPY, reason)
    for number, reason in verdict.outliers.items():
        stacks[number].leave_out(StackStatus.OUTLIER, reason)


def _as_member(stack: SiteStack) -> MosaicMember:
    """Return what the merging needs to know of a stack whose maps are complete."""
    heading = stack.footprint.heading if stack.footprint else None
    passes = None
    listing = stack.candidate.listing
    if listing and stack.dates:  # Frames of one track that start on one day are cut from the same passes.
        track = listing.name.partition("_")[0]
        passes = f"{track} {stack.direction} {stack.dates}"
    try:
        modified_time = os.path.getmtime(stack.candidate.path)
    except OSError:
        modified_time = 0.0
    return MosaicMember(stack.name, stack.store_path, heading, passes, modified_time)


def _load_store(stack: SiteStack) -> MapStore | None:
    """Return a stack's own store, or None if it is not started or is damaged. The stack's run reports any damage."""
    store = MapStore(stack.store_path)
    try:
        return store if store.load() else None
    except TomometError:
        return None


def _is_complete(stack: SiteStack) -> bool:
    store = _load_store(stack)
    return store is not None and store.attrs["complete"]


def _limit_heaps() -> None:
    """Keep glibc to about one heap a core.

    Each stack has new threads. glibc would give them up to 8 heaps a core, each keeping 20 MB that it has freed.
    """
    if sys.platform == "linux" and "MALLOC_ARENA_MAX" not in os.environ:
        with suppress(AttributeError, OSError):
            ctypes.CDLL(None).mallopt(M_ARENA_MAX, max(os.cpu_count() or 1, 4))


@contextmanager
def _scratch_folder(store: MapStore) -> Iterator[Path]:
    """Yield the path of a folder that does not exist yet, and remove that after the block.

    It is inside a local store, where the next run finds and removes what a killed one left.
    """
    folder = Path(tempfile.mkdtemp(prefix="tomomet-")) if is_url(store.path) else Path(store.files.path, SCRATCH_FOLDER)
    shutil.rmtree(folder, ignore_errors=True)
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)
