"""Downloading one product: its annotation and tables whole, and the wanted tiles of its two images.

A file gets its name only after it has been read back, and a new product's folder only when it has all four.
"""

import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TypeVar

import numpy as np

from tomomet._errors import TomometError
from tomomet._fetch.access import Access
from tomomet._fetch.records import FOLDERS, IMAGES, Record
from tomomet._fetch.remote import Changed, Damaged, Remote, Span, settle
from tomomet._fetch.web import Refused
from tomomet._files import gdal
from tomomet._files.folders import File
from tomomet._formats.biomass import cuts
from tomomet._formats.biomass.annotation import Annotation, read_annotation
from tomomet._formats.biomass.products import CUTS, ROLES, STEM, Product
from tomomet._formats.biomass.tables import Tables

TRIES = 3
"""At a file that arrives damaged. The catalogue has no checksums, so that shows only when the file is read."""

Windows = list[tuple[slice, slice]]
Result = TypeVar("Result")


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
        self._whole("lut", lambda file: Tables(Product("", {"lut": file}, self.annotation, None)))

    def measure_images(self, windows: Windows) -> int:
        """The bytes that are still to come. It reads the images' directories from the server."""

        def measure(role: str) -> int:
            return sum(stop - start for start, stop in self.remotes[role].gaps(self._plan(role, windows)[1]))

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
        raise Refused(f"{self.remotes[role].name}: arrived damaged {TRIES} times: {cause}.")

    def _whole(self, role: str, check: Callable[[File], object]) -> None:
        remote, target = self.remotes[role], self._path(role)
        with suppress(TomometError, OSError):  # One that is missing or has been damaged since is fetched.
            check(File(str(target)))
            return

        def get(_role: str) -> None:
            remote.download([(0, remote.size)])
            _check(check, finished := remote.as_file())
            settle(finished, target)
            remote.discard()

        self._insist(role, get)

    def _plan(self, role: str, windows: Windows) -> tuple[cuts.Directory | None, list[Span]]:
        """The directory of an image that lacks tiles, and where those lie on the server."""
        remote, whole, cut = self.remotes[role], self._path(role), self._path(role, CUTS)
        for path in (whole, cut):
            with suppress(TomometError, OSError):
                directory = cuts.directory_of(File(str(path)))
                if path == whole:
                    cut.unlink(missing_ok=True)
                if not (wanted := directory.touching(windows) & ~directory.held()).any():
                    return None, []
                remote.expect(directory.number(cuts.ORIGINAL_SIZE))
                break
        else:
            cut.unlink(missing_ok=True)
            try:
                directory = cuts.read_directory(remote.read)
            except TomometError:
                raise
            except ValueError as error:
                raise Damaged(str(error)) from None
            if directory.shape != self.annotation.shape or directory.spans().max() > remote.size:
                raise Damaged("it is truncated, or not the image that its annotation describes")
            wanted = directory.touching(windows)
        return directory, [
            (start, stop) for start, stop in directory.spans(original=True)[:, wanted].reshape(-1, 2).tolist()
        ]

    def _image(self, role: str, windows: Windows) -> None:
        remote, whole, cut = self.remotes[role], self._path(role), self._path(role, CUTS)
        directory, spans = self._plan(role, windows)
        if directory is None:
            return
        remote.download(spans)
        wanted = directory.touching(windows)
        if remote.is_whole:
            finished, target, stale = remote.as_file(), whole, cut
        else:
            finished, target, stale = remote.folder / "cut", cut, whole
            remote.folder.mkdir(parents=True, exist_ok=True)
            with finished.open("wb") as out:
                cuts.write_cut(
                    out, directory, remote.size, _tiles(directory, wanted, cut, remote), self.annotation.no_data
                )
        _check(lambda file: _decode(file, np.argwhere(wanted)), finished)
        settle(finished, target)
        stale.unlink(missing_ok=True)
        remote.discard()


def _tiles(directory: cuts.Directory, wanted: np.ndarray, cut: Path, remote: Remote) -> Iterator[tuple[int, bytes]]:
    """Those that the `cut` has already and those that are `wanted`, in the order of their numbers."""
    here, there = (directory.spans(original=original).reshape(-1, 2).tolist() for original in (False, True))
    is_wanted = np.resize(wanted, len(here))
    with ExitStack() as files:
        old = cuts.reader_of(files.enter_context(cut.open("rb"))) if cut.exists() else None
        for number, (own, original) in enumerate(zip(here, there, strict=True)):
            if old and own[1] > own[0]:
                yield number, old(*own)
            elif is_wanted[number] and original[1] > original[0]:
                yield number, remote.read(*original)


def _decode(file: File, tiles: np.ndarray) -> None:
    cuts.directory_of(file)
    with gdal.opened(file) as dataset:
        for row, column in tiles:
            dataset.read(window=dataset.block_window(1, row, column))


def _check(check: Callable[[File], object], path: Path) -> None:
    try:
        check(File(str(path)))
    except TomometError as error:
        raise Damaged(str(error).replace(f"{path}:", "it", 1).rpartition(". ")[0]) from None
