"""Downloading one product: its annotation and tables whole, and the wanted tiles of its two images.

A file gets its name only after it has been read back, and a new product's folder only when it has all four.
"""

import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from tomomet._errors import FileError, TomometError
from tomomet._fetch.access import Access
from tomomet._fetch.catalogue import FOLDERS, IMAGES, Record
from tomomet._fetch.remote import Changed, Damaged, Remote, Span, settle
from tomomet._fetch.web import RefusedError, one_line
from tomomet._readers.files.folders import File
from tomomet._readers.files.rasters import open_dataset
from tomomet._readers.formats.biomass import cuts
from tomomet._readers.formats.biomass.pixels import LookUpTables, read_through
from tomomet._readers.formats.biomass.products import CUTS, ROLES, STEM, Annotation, Product, read_annotation

TRIES = 3
"""At a file that arrives damaged. The catalogue has no checksums, so that shows only when the file is read."""

Windows = list[tuple[slice, slice]]
Result = TypeVar("Result")


class _Plan(NamedTuple):
    directory: cuts.Directory
    tiles: NDArray[np.bool_]
    """(row, column): those that are wanted and not yet in the image."""

    @property
    def spans(self) -> list[Span]:
        spans = self.directory.spans(original=True)[:, self.tiles]
        return [(start, stop) for start, stop in spans.reshape(-1, 2).tolist()]


class Download:
    def __init__(self, record: Record, home: Path, work: Path, access: Access, arrived: Callable[[int], None]) -> None:
        """The product belongs in `home`. Until it has all its files, it lies in `work` with their pieces."""
        self.record, self.home, self.work = record, home, work / record.name
        self.folder = home if home.is_dir() else self.work / "product"
        self.remotes = {
            role: Remote(access, asset, self._path(role).name, self.work / role, arrived)
            for role, asset in record.assets.items()
        }

    @property
    def annotation(self) -> Annotation:
        return read_annotation(File(str(self._path("annotation"))))

    @property
    def product(self) -> Product:
        return Product(self.record.name, {"lut": File(str(self._path("lut")))}, self.annotation, self.record.stack_id)

    def bytes_of(self, role: str) -> int:
        """How much is still to come of a whole file, by the catalogue's word."""
        return 0 if self._path(role).exists() else max(0, self.record.assets[role].size - self.remotes[role].held)

    def get_annotation(self) -> None:
        self._whole("annotation", read_annotation)

    def get_tables(self) -> None:
        self._whole("lut", lambda file: LookUpTables(Product("", {"lut": file}, self.annotation, None)), read_through)

    def measure_images(self, windows: Windows) -> int:
        """The bytes that are still to come. It reads the images' directories from the server."""

        def measure(role: str) -> int:
            return sum(stop - start for start, stop in self.remotes[role].gaps(self._plan(role, windows).spans))

        return sum(self._insist(role, measure) for role in IMAGES)

    def get_images(self, windows: Windows) -> None:
        for role in IMAGES:
            self._insist(role, lambda role: self._image(role, windows))
        if self.folder != self.home:
            self.home.parent.mkdir(parents=True, exist_ok=True)
            self.folder = self.folder.rename(self.home)
        shutil.rmtree(self.work, ignore_errors=True)

    def _path(self, role: str, suffixes: dict[str, str] = ROLES) -> Path:
        suffix = next(suffix for suffix, own in suffixes.items() if own == role)
        return self.folder / FOLDERS[role] / f"{self.record.name[:STEM].lower()}{suffix}"

    def _insist(self, role: str, action: Callable[[str], Result]) -> Result:
        for _ in range(TRIES):
            try:
                return action(role)
            except Damaged as error:
                cause = error
                self.remotes[role].discard()
                if role in IMAGES and isinstance(error, Changed):
                    self._path(role, CUTS).unlink(missing_ok=True)
        raise RefusedError(f"{self.remotes[role].name}: arrived damaged {TRIES} times: {cause}.")

    def _whole(self, role: str, *checks: Callable[[File], object]) -> None:
        """A file that is there already only has to pass the first check."""
        remote, target = self.remotes[role], self._path(role)
        with suppress(Damaged):
            return _check(checks[0], target)

        def get(_role: str) -> None:
            remote.download([(0, remote.size)])
            finished = remote.as_file()
            for check in checks:
                _check(check, finished)
            settle(finished, target)
            remote.discard()

        return self._insist(role, get)

    def _plan(self, role: str, windows: Windows) -> _Plan:
        remote, whole, cut = self.remotes[role], self._path(role), self._path(role, CUTS)
        if directory := _sound(whole):
            cut.unlink(missing_ok=True)
        elif (directory := _sound(cut)) is None:
            cut.unlink(missing_ok=True)
            directory = self._remote_directory(remote)
            return _Plan(directory, directory.touching(windows))
        plan = _Plan(directory, directory.touching(windows) & ~directory.held())
        if plan.tiles.any():
            remote.expect(directory.number(cuts.ORIGINAL_SIZE))
        return plan

    def _remote_directory(self, remote: Remote) -> cuts.Directory:
        try:
            directory = cuts.read_directory(remote.read)
        except cuts.NoTiff as error:
            raise Damaged(str(error)) from None
        if directory.shape != self.annotation.shape or directory.spans().max() > remote.size:
            raise Damaged("it is truncated, or not the image that its annotation describes")
        return directory

    def _image(self, role: str, windows: Windows) -> None:
        remote, whole, cut = self.remotes[role], self._path(role), self._path(role, CUTS)
        plan = self._plan(role, windows)
        if not plan.tiles.any():
            return
        remote.download(plan.spans)
        if remote.is_whole:
            finished, target, stale = remote.as_file(), whole, cut
        else:
            finished, target, stale = remote.folder / "cut", cut, whole
            with finished.open("wb") as out:
                cuts.write_cut(out, plan.directory, remote.size, _tiles(plan, cut, remote), self.annotation.no_data)
        _check(lambda file: _decode(file, plan.tiles), finished)
        settle(finished, target)
        stale.unlink(missing_ok=True)
        remote.discard()


def _sound(path: Path) -> cuts.Directory | None:
    with suppress(TomometError, FileNotFoundError):
        return cuts.directory_of(File(str(path)))
    return None


def _tiles(plan: _Plan, cut: Path, remote: Remote) -> Iterator[tuple[int, bytes]]:
    """Those that the `cut` has already and the new ones, in the order of their numbers."""
    here, there = (plan.directory.spans(original=original).reshape(-1, 2).tolist() for original in (False, True))
    is_wanted = np.resize(plan.tiles, len(here))
    with ExitStack() as files:
        old = cuts.reader_of(files.enter_context(cut.open("rb"))) if cut.exists() else None
        for number, (own, original) in enumerate(zip(here, there, strict=True)):
            if old and own[1] > own[0]:
                yield number, old(*own)
            elif is_wanted[number] and original[1] > original[0]:
                yield number, remote.read(*original)


def _decode(file: File, tiles: NDArray[np.bool_]) -> None:
    cuts.directory_of(file)
    with open_dataset(file) as dataset:
        for row, column in np.argwhere(tiles):
            dataset.read(window=dataset.block_window(1, row, column))


def _check(check: Callable[[File], object], path: Path) -> None:
    try:
        check(File(str(path)))
    except FileError as error:
        raise Damaged(one_line(f"it {error.fault}")) from None
    except Exception as error:  # The libraries raise every kind on a damaged file.
        raise Damaged(one_line(error).rstrip(".")) from None
