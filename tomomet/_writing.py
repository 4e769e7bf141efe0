"""Writing local files so that each appears whole. A full disk or a kill leaves neither half a file nor a lost one."""

import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

PARTIAL = ".partial-"
"""The start of the name of a file that is still being written."""


@contextmanager
def whole_files(targets: Iterable[Path], *, durable: bool = False) -> Iterator[list[Path]]:
    """A path to write for each target, which takes the target's place if the block ends well.

    `durable` files are on the disk by then, so they outlast a power cut too.
    """
    partials = {target: target.with_name(PARTIAL + uuid.uuid4().hex) for target in targets}
    folders = {target.parent for target in partials}
    try:
        for folder in folders:
            folder.mkdir(parents=True, exist_ok=True)
        yield list(partials.values())
        for partial in partials.values() if durable else ():  # After all the writes, this costs half as much.
            with partial.open("rb+") as file:
                os.fsync(file.fileno())  # Network file systems report a full disk no sooner than this.
        for target, partial in partials.items():
            partial.replace(target)
        for folder in folders if durable else ():
            _flush_folder(folder)
    except BaseException:
        for partial in partials.values():
            with suppress(OSError):
                partial.unlink()
        raise


@contextmanager
def whole_file(target: Path) -> Iterator[Path]:
    with whole_files([target]) as (partial,):
        yield partial


def write_whole(target: Path, text: str) -> None:
    with whole_file(target) as partial:
        partial.write_text(text, encoding="utf-8", errors="replace")  # File names in it need not be valid Unicode.


def _flush_folder(folder: Path) -> None:
    with suppress(OSError):  # Windows and some network file systems cannot, and need not.
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
