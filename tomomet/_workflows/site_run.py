"""The steps of a site's run: look at the stacks, run each into a store of its own, merge them, and export."""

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
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import xxhash

from tomomet._config.campaign import Campaign
from tomomet._errors import EmptyAreaError, StoreError, TomometError
from tomomet._findings import Finding, TomometWarning, correction_warnings, stored_findings, warn
from tomomet._geo.positions import on_pixel_axes
from tomomet._geo.projection import check_grid
from tomomet._jit.devices import gpu_failure
from tomomet._maps import StackStatus
from tomomet._mosaic import records
from tomomet._mosaic.build import Site, build_mosaic, choose_tile, describe_mosaic
from tomomet._mosaic.inventory import Inventory, Stack, describe_stacks, refuse_empty, take_inventory
from tomomet._mosaic.placing import SiteGrid, choose_site_grid
from tomomet._paths import is_url
from tomomet._pipeline.resuming import WAY_OUT, check_settings
from tomomet._store.arrays import encode_json
from tomomet._store.lock import lock
from tomomet._store.map_store import MapStore
from tomomet._store.opening import open_maps
from tomomet._version import __version__
from tomomet._workflows.exports import Exports, export_paths
from tomomet._workflows.guards import check_exports, check_exports_apart, check_store_apart
from tomomet._workflows.stack_run import Context, export_and_summarize, run_stack
from tomomet._workflows.summary import RunSummary

SCRATCH = "run/scratch"
M_ARENA_MAX = -8
SLIVER = 0.02
"""A stack whose outline has less than this share of the area may have no pixel in it."""


def run_site(campaign: Campaign, context: Context) -> RunSummary:
    output, store = campaign.output, MapStore(campaign.output.path)
    _limit_heaps()

    # Whatever can be refused is refused before anything is touched.
    check_exports(output)
    check_grid(output.crs, output.spacing)
    gpu_failure()  # Start JAX before anything else does, so that a failure is caught.
    inventory = take_inventory(campaign, context.progress)
    refuse_empty(inventory, campaign.input)
    footprints = [stack.footprint for stack in inventory.stacks if stack.footprint]
    grid = choose_site_grid(footprints, inventory.near_area, output.crs, output.spacing)
    run = _SiteRun(campaign, context, inventory, grid, store)
    run.check_stores()
    context.say(describe_stacks(inventory))

    with lock(store.files):
        if not store.exists():
            store.disown()  # This marks the folder as ours, before anything else is put there.
        run.run_stacks()
        refuse_empty(inventory, campaign.input)
        run.merge()
        for finding in stored_findings(store.attrs["warnings"], store.record.get("warning_codes")):
            if finding.text not in run.said:
                warn(finding)
        context.say(records.describe_mosaic(store.attrs))

        processed, seconds = (sum(getattr(one, key) for one in run.summaries) for key in ("processed", "seconds"))
        summary = export_and_summarize(store, run.exported, context, processed, seconds)
        return replace(summary, pixels=sum(one.pixels for one in run.summaries))


@dataclass
class _SiteRun:
    campaign: Campaign
    context: Context
    inventory: Inventory
    grid: SiteGrid
    store: MapStore
    summaries: list[RunSummary] = field(default_factory=list)
    remarks: dict[Finding, list[str]] = field(default_factory=lambda: defaultdict(list))
    """The warnings of the stacks' own runs, each with the names of the stacks that gave it."""
    said: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        # The mosaic is on the GeoTIFFs' grid already.
        self.exported = self.campaign.output.model_copy(update={"crs": None, "spacing": None})
        # A folder of a mission's products may hold the outputs too.
        self._sources = [stack.found.path for stack in self.inventory.stacks if not stack.found.stack]

    def check_stores(self) -> None:
        """Stacks that were made with other settings stop the run, or new ones would replace them in the mosaic."""
        store = self.store
        check_store_apart(self.campaign, self._sources)
        store.check_ours()
        if self.context.overwrite:
            return
        if store.load() and "mosaic" not in store.record:
            raise StoreError(f"{store.path} holds the maps of one stack, not a mosaic. {WAY_OUT}")
        for stack in self.inventory.used:
            own = MapStore(stack.campaign.output.path)
            try:
                is_started = own.load()
            except TomometError:  # Its run will fail, and say so.
                continue
            if is_started:
                check_settings(own, stack.campaign)

    def run_stacks(self) -> None:
        stacks, context = self.inventory.used, self.context
        if context.overwrite:  # All at once, so that a run that resumes without --overwrite keeps none of them.
            for store in (self.store, *(MapStore(stack.campaign.output.path) for stack in stacks)):
                store.check_ours()
                if store.exists():
                    store.disown()
        if self.campaign.compute.scheduler and not all(map(_is_complete, stacks)):
            context.workers(self.campaign.compute, 1)  # A cluster that does not answer is no stack's fault.
        for number, stack in enumerate(stacks, 1):
            if not _is_complete(stack):
                context.say(f"Stack {number} of {len(stacks)}: {stack.name}")
            self._run(stack)
            if stack.status == StackStatus.FAILED:
                finding = records.lack(stack)
                self.said.add(finding.text)
                warn(finding)
            elif stack.status != StackStatus.PASSED_OVER and len(self.summaries) == 1:
                self._check_exports(stack)

    def _run(self, stack: Stack) -> None:
        def say(sentence: str) -> None:
            if sentence not in self.said:
                self.said.add(sentence)
                self.context.say(sentence)

        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", TomometWarning)
            try:
                summary = run_stack(stack.campaign, replace(self.context, overwrite=False, say=say))
            except (TomometError, OSError) as error:  # One stack must not stop the others.
                if stack.share < SLIVER and isinstance(error, EmptyAreaError):
                    stack.drop_as_outside()
                stack.fail(error)
                if isinstance(error, StoreError):
                    stack.reason += f" To make only this stack again, remove {stack.campaign.output.path}."
                return
        self.summaries.append(summary)
        findings = []
        for warning in caught:
            if isinstance(warning.message, TomometWarning):
                findings.append(warning.message.finding)
            else:
                warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
        # A resumed run does not give these.
        findings += correction_warnings(open_maps(summary.path).attrs.get("corrections", {}))
        for finding in dict.fromkeys([*findings, *summary._findings]):
            self.remarks[finding].append(stack.name)

    def _check_exports(self, first: Stack) -> None:
        """The first stack shows which maps there will be, so an unfit reference or a taken name stops the run now."""
        layout, _ = describe_mosaic([(first.name, open_maps(first.campaign.output.path))], self.grid)
        paths = export_paths(on_pixel_axes(layout), self.exported)
        check_exports_apart(paths, self.campaign, self.context.file, self._sources)
        exports = Exports(self.store, self.exported)
        if self.context.overwrite:
            exports.claim(paths)
        exports.check_free(paths)

    def merge(self) -> None:
        """Make the mosaic, unless the store holds that of these very stacks and settings."""
        campaign, inventory, store = self.campaign, self.inventory, self.store
        assert campaign.mosaic is not None
        stacks, started = inventory.used, time.perf_counter()
        stores = [MapStore(stack.campaign.output.path) for stack in stacks]
        made_from = [
            [own.load() and own.record["id"] for own in stores],
            [(stack.name, stack.status) for stack in inventory.stacks],
            [self.grid.crs.to_wkt(), self.grid.transform, self.grid.shape, campaign.mosaic.model_dump(), __version__],
        ]
        signature = xxhash.xxh3_64_hexdigest(encode_json(made_from))
        settings = campaign.model_dump(mode="json")
        if store.load() and store.attrs["complete"] and store.record["mosaic"] == signature:
            return
        heights = len(campaign.tomogram.levels) if campaign.tomogram else 0
        tile = choose_tile(self.grid, [stack.footprint for stack in stacks if stack.footprint], heights)
        site = Site([records.member(stack) for stack in stacks], self.grid, tile, inventory.area, campaign.mosaic)
        # With these empty digests, a campaign of one stack takes the store for one of another input.
        record = {"mosaic": signature, "files": "", "layout": ""}
        with _scratch(store) as scratch:
            verdict = build_mosaic(store, site, {"settings": settings}, record, scratch, self.context.progress)
        attrs = records.site_attrs(inventory, stacks, verdict, store.path)
        found = records.site_warnings(inventory, stacks, verdict, self.remarks)
        attrs["warnings"] = [finding.text for finding in found]
        store.update_record(warning_codes=[finding.code for finding in found])  # For a run that finds it complete.
        timings = records.add_timings([own.attrs["timings"] for own in stores])
        source = campaign.input.path if isinstance(campaign.input.path, str) else ", ".join(campaign.input.path)
        store.finish(**attrs, source=source, timings=timings | {"mosaic": time.perf_counter() - started})


def _limit_heaps() -> None:
    """Each stack has new threads. glibc would give them up to 8 heaps a core, each keeping 20 MB that it has freed."""
    if sys.platform == "linux" and "MALLOC_ARENA_MAX" not in os.environ:
        with suppress(AttributeError, OSError):
            ctypes.CDLL(None).mallopt(M_ARENA_MAX, max(os.cpu_count() or 1, 4))


def _is_complete(stack: Stack) -> bool:
    store = MapStore(stack.campaign.output.path)
    try:
        return store.load() and store.attrs["complete"]
    except TomometError:
        return False


@contextmanager
def _scratch(store: MapStore) -> Iterator[Any]:
    """In a local store, where the next run finds what a killed one left."""
    folder = Path(tempfile.mkdtemp(prefix="tomomet-")) if is_url(store.path) else Path(store.files.path, SCRATCH)
    shutil.rmtree(folder, ignore_errors=True)
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)
