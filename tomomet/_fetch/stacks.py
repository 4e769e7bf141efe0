"""Downloading whole stacks into a folder, one after another, with the passes of each side by side."""

import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Protocol

import shapely

from tomomet._errors import TomometError
from tomomet._fetch.access import Access
from tomomet._fetch.product import Download
from tomomet._fetch.records import IMAGES, Stack, size_of
from tomomet._fetch.remote import check_space
from tomomet._fetch.web import RefusedError
from tomomet._files.folders import File
from tomomet._formats.biomass.coverage import windows_under
from tomomet._formats.biomass.products import ROLES, UNFINISHED, Product, find_products, is_cut
from tomomet._formats.biomass.tables import Tables, forget_tables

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
        windows = windows_under(self.outline, Tables(passes[0].product))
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
