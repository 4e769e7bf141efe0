"""The steps of ``tomomet fetch``: whole stacks, one after another, with the passes of each side by side."""

import json
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple, Protocol

import filelock
import shapely
import xxhash

from tomomet._errors import TomometError
from tomomet._fetch import catalogue
from tomomet._fetch.access import Access, find_credentials
from tomomet._fetch.catalogue import IMAGES, WORLD, Asset, Dates, Found, Record, Stack, counted, size_of
from tomomet._fetch.product import Download
from tomomet._fetch.remote import check_space, megabytes
from tomomet._fetch.web import RefusedError, UnavailableError, Web, origin
from tomomet._readers.files.folders import File
from tomomet._readers.formats.biomass.cuts import windows_under
from tomomet._readers.formats.biomass.pixels import LookUpTables, forget_tables
from tomomet._readers.formats.biomass.products import ROLES, UNFINISHED, Product, find_products, is_cut
from tomomet._readers.stack.outline import Area, describe_area, read_outline
from tomomet._writing import PARTIAL, write_whole

THREADS = 4
WORK = ".fetch"
"""The folder of what is not finished. Readers skip it, as they do every hidden folder."""
MARK = "tomomet fetch has not finished this stack, so tomomet does not read it. Run the same command again.\n"


class Meter(Protocol):
    def start(self, task: str, total: int) -> None: ...

    def advance(self, count: int) -> None: ...


class Folder:
    """The user's folder, and the products that it holds already."""

    def __init__(self, path: Path, outline: shapely.Geometry) -> None:
        self.path, self.outline = path, outline
        self._held: dict[str, Product] = {}
        with suppress(TomometError):
            products = [member for member in find_products(path) if isinstance(member, Product)]
            self._held = {one.name: one for one in products if one.files.keys() >= set(ROLES.values())}

    def lacks(self, stack: Stack) -> bool:
        return any(one.name not in self._held for one in stack.passes)

    def estimate(self, stack: Stack) -> int:
        """Roughly the bytes that are still to come."""
        share, total = stack.share_of_images(self.outline), 0
        for one in stack.passes:
            here = self._held[one.name].files.values() if one.name in self._held else ()
            if not here or any(map(is_cut, here)):
                paths = [*(Path(file.path) for file in here), *(self.path / WORK / one.name).rglob("*")]
                total += max(0, size_of([one], share) - sum(path.stat().st_size for path in paths if path.is_file()))
        return total

    def mark(self, stack: Stack) -> None:
        """Keep readers from taking some passes for the whole stack, or some stacks for the whole site."""
        (self.path / stack.name).mkdir(exist_ok=True)
        if not self._marks(stack):
            (self.path / stack.name / f"{stack.passes[0].name}{UNFINISHED}").write_text(MARK)

    def download(self, stack: Stack, access: Access, meter: Meter) -> bool:
        """False if the products' own tables show that the area lies outside their images."""
        passes = _Passes(
            Download(one, home, self.path / WORK, access, meter.advance)
            for one in stack.passes
            if (home := self._home(stack, one.name))
        )
        is_inside = not passes or self._download(stack, passes, meter)
        passes.raise_refusals()
        for mark in self._marks(stack):
            mark.unlink()
        with suppress(OSError):
            (self.path / stack.name).rmdir()
        return is_inside

    def _download(self, stack: Stack, passes: "_Passes", meter: Meter) -> bool:
        meter.start("tables", sum(one.bytes_of(role) for one in passes for role in ("annotation", "lut")))
        passes.each(Download.get_annotation)
        # The primary's tables place the area. Until then it is not sure that the others are needed.
        passes.sort(key=lambda one: not one.product.is_primary)
        while passes and not passes.each(Download.get_tables, passes[:1]):
            pass
        if not passes:
            return True
        windows = windows_under(self.outline, LookUpTables(passes[0].product))
        forget_tables()
        if not windows:
            return False
        passes.each(Download.get_tables, passes[1:])
        sizes = passes.each(lambda one: one.measure_images(windows))
        # While an image is put together it is there twice, with the tiles that it had before.
        held = [file for one in stack.passes if one.name in self._held for file in self._held[one.name].files.values()]
        largest = max([0, *map(_size_of_cut, held)]) + max([0, *sizes]) // len(IMAGES)
        check_space(self.path, sum(sizes) and sum(sizes) + THREADS * largest)
        meter.start("images", sum(sizes))
        passes.each(lambda one: one.get_images(windows))
        return True

    def _home(self, stack: Stack, name: str) -> Path | None:
        """Where a product belongs, or None if the user has it whole from elsewhere."""
        own = self.path / stack.name / name
        if name not in self._held or own.is_dir():
            return own
        files = self._held[name].files
        if not any(map(is_cut, files.values())):
            return None
        moved = Path(files["amplitude"].path).parents[1]
        return moved if moved.name == name else own

    def _marks(self, stack: Stack) -> list[Path]:
        return list((self.path / stack.name).glob(f"*{UNFINISHED}"))


def _size_of_cut(file: File) -> int:
    with suppress(OSError):
        return Path(file.path).stat().st_size * is_cut(file)
    return 0


class _Passes(list[Download]):
    """The downloads of a stack that are still going. One that the server refuses drops out, and the others go on."""

    refusals: tuple[str, ...] = ()

    def each(self, step: Callable[[Download], object], some: list[Download] | None = None) -> list:
        waiting, results, lock = (self if some is None else some)[::-1], [], threading.Lock()
        errors: list[BaseException] = []

        def work() -> None:
            while True:
                with lock:
                    if errors or not waiting:
                        return
                    one = waiting.pop()
                try:
                    results.append(step(one))
                except RefusedError as error:
                    with lock:
                        self.remove(one)
                        self.refusals += (str(error),)
                except BaseException as error:
                    errors.append(error)

        # Unlike those of a pool, these threads do not hold up Ctrl-C while they wait for a server.
        threads = [threading.Thread(target=work, daemon=True) for _ in range(THREADS)]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
        if errors:
            raise errors[0]
        return results

    def raise_refusals(self) -> None:
        if self.refusals:
            more = f" So it is with {len(self.refusals) - 1} more of its passes." * (len(self.refusals) > 1)
            raise RefusedError(min(self.refusals) + more)


ASK_ABOVE = 2e9
"""Bytes. A smaller download starts without a question."""
COLUMNS = ("First", "Last", "Direction", "Passes", "Share of area", "Size", "For the area", "Swath, track, frame")
NOTHING = (
    "The catalogue lists no usable stack there. It gives false empty answers at times, so try again later. "
    "The mission has not covered all land yet. Check also that longitudes come before latitudes."
)


class Request(NamedTuple):
    area: Area
    dates: Dates | None = None
    catalogue: str | None = None


class Display(Meter, Protocol):
    def say(self, text: str) -> None: ...

    def warn(self, text: str) -> None: ...

    def confirm(self, question: str) -> bool: ...


def list_stacks(request: Request, display: Display) -> None:
    outline, url = _check(request)
    found = catalogue.search(Web(display.warn), url, outline, request.dates)
    display.say(_table(found, outline) if found.stacks else "\n".join([*found.notes, NOTHING]))


def fetch(path: Path, request: Request, credentials: str | None, token_url: str | None, display: Display) -> bool:
    """Bring the folder up to what the request needs. False if the user declined."""
    outline, url = _check(request)
    if path.exists() and not path.is_dir():
        raise TomometError(f"{path}: is a file. Give a folder for the downloads.")
    access = Access(Web(display.warn), find_credentials(credentials), url, token_url)
    saved = path / WORK / f"search-{xxhash.xxh3_64_hexdigest(f'{outline.wkb_hex} {request.dates} {url}'.encode())}.json"
    if found := _load(saved):
        display.say("Continuing with the stacks that were found before.")
    else:
        found = catalogue.search(access.web, url, outline, request.dates)
    if not found.stacks:
        raise TomometError("\n".join([*found.notes, NOTHING]))
    display.say(_table(found, outline))

    folder = Folder(path, outline)
    check_space(path, needed := sum(map(folder.estimate, found.stacks)))
    if needed > ASK_ABOVE and not saved.exists() and not display.confirm(f"Download about {megabytes(needed)}?"):
        return False
    lacking = [stack for stack in found.stacks if folder.lacks(stack)]
    if lacking:
        access.token()  # A refused token leaves nothing behind.
    with _locked(path):
        write_whole(saved, json.dumps(found))  # The catalogue may not give the same answer twice.
        for stack in lacking:
            folder.mark(stack)
        failures, inside = _download(folder, found.stacks, access, display)
        # A file that is gone may have been processed again, which only a new search can show.
        if not any(isinstance(error, UnavailableError) for error in failures):
            saved.unlink()
        for leftover in (path / WORK).glob(f"{PARTIAL}*"):
            leftover.unlink()
    if failures:
        raise TomometError(
            f"{path}: {len(failures)} of {counted(len(found.stacks), 'stack')} could not be finished. "
            f"Run the same command again to continue. The first cause: {failures[0]}"
        )
    if not inside:
        raise TomometError(f"The area {describe_area(request.area)} lies just outside the images of every stack.")
    return True


def _check(request: Request) -> tuple[shapely.Geometry, str]:
    outline, url = read_outline(request.area), request.catalogue or catalogue.CATALOGUE
    if not outline.area > 0:
        raise TomometError(f"--area {describe_area(request.area)}: is not west,south,east,north in degrees.")
    if origin(url) is None:
        raise TomometError("--catalogue: is not a web address. Give the catalogue's root, starting with https://.")
    return outline, url


def _download(folder: Folder, stacks: list[Stack], access: Access, display: Display) -> tuple[list[Exception], int]:
    """What stopped the stacks that are not finished, and how many of the others hold some of the area."""
    failures: list[Exception] = []
    inside, was_down = 0, False
    for number, stack in enumerate(stacks, 1):
        display.say(f"Stack {number} of {len(stacks)}: {stack.name}")
        is_down = False
        try:
            if folder.download(stack, access, display):
                inside += 1
            else:
                display.say("  The area lies just outside its images, so it is passed over.")
        except (RefusedError, UnavailableError) as error:
            if (is_down := isinstance(error, UnavailableError)) and was_down:
                raise
            display.warn(str(error))
            failures.append(error)
        was_down = is_down
    return failures, inside


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    (path / WORK).mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(path / WORK / "lock")
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise TomometError(f"{path}: another tomomet fetch is writing there. Wait for it to end.") from None
    except NotImplementedError:  # Some network file systems have no locks.
        pass
    try:
        yield
    finally:
        lock.release()


def _load(saved: Path) -> Found | None:
    with suppress(OSError, ValueError, TypeError):
        stacks, notes = json.loads(saved.read_text(encoding="utf-8"))
        return Found([Stack(name, [_record(*fields) for fields in passes]) for name, passes in stacks], notes)
    return None


def _record(*fields: object) -> Record:
    record = Record._make(fields)
    return record._replace(assets={role: Asset(*asset) for role, asset in record.assets.items()})


def _table(found: Found, outline: shapely.Geometry) -> str:
    whole = outline.intersection(WORLD).area
    rows: list[tuple[str, ...]] = [COLUMNS]
    totals = [size_of(stack.passes, stack.share_of_images(outline)) for stack in found.stacks]
    for stack, total in zip(found.stacks, totals, strict=True):
        first, share = stack.passes[0], outline.intersection(stack.footprint).area / whole
        is_sized = all(asset.size for one in stack.passes for asset in one.assets.values())
        sizes = (megabytes(size) if is_sized else "unknown" for size in (size_of(stack.passes), total))
        amount = f"{100 * share:.0f} %" if share >= 0.01 else "under 1 %"
        dates = (f"{day:%Y-%m-%d}" for day in stack.dates)
        rows.append(
            (*dates, first.direction, str(len(stack.passes)), amount, *sizes, f"{first.name[4:6]} {first.name[61:70]}")
        )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join(f"{cell:{side}{width}}" for cell, side, width in zip(row, "<<<>>>><", widths, strict=True)).rstrip()
        for row in rows
    ]
    covered = outline.intersection(shapely.union_all([stack.footprint for stack in found.stacks])).area / whole
    size = f", and about {megabytes(sum(totals))} to download" * all("unknown" not in row[5:7] for row in rows)
    summary = f"{counted(len(found.stacks), 'stack')} over {100 * covered:.0f} % of the area{size}."
    return "\n".join([*lines, summary, *found.notes])
