"""The steps of ``tomomet fetch``."""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple, Protocol

import filelock
import shapely
import xxhash

from tomomet._errors import TomometError
from tomomet._fetch import catalogue
from tomomet._fetch.access import Access
from tomomet._fetch.catalogue import WORLD, Dates, Found
from tomomet._fetch.credentials import find_credentials
from tomomet._fetch.records import Asset, Record, Stack, counted, size_of
from tomomet._fetch.remote import check_space, megabytes
from tomomet._fetch.stacks import WORK, Folder, Meter
from tomomet._fetch.web import RefusedError, UnavailableError, Web, origin
from tomomet._files.writing import PARTIAL, write_whole
from tomomet._stack.outline import Area, describe_area, read_outline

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
