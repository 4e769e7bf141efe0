"""The files of one store, in a folder or on object storage, addressed by keys such as ``power/0.1``."""

import errno
import os
import shutil
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from tomomet._errors import MachineError
from tomomet._paths import is_url
from tomomet._writing import PARTIAL_PREFIX, atomic_files


def open_files(path: str | os.PathLike[str]) -> "Files":
    """Return the files at a path or a URL, which need not exist yet."""
    return RemoteFiles(str(path)) if is_url(path) else LocalFiles(str(path).removeprefix("file://"))


def open_filesystem(url: str) -> tuple[Any, str]:
    """Return the fsspec file system of a URL, and the path in it."""
    import fsspec

    try:
        return fsspec.url_to_fs(url, use_listings_cache=False)
    except ImportError as error:
        raise MachineError(f"{url}: {error}. For s3:// URLs, run pip install '.[s3]' in tomomet's folder.") from error
    except ValueError as error:
        raise MachineError(f"{url}: {error}. Check the start of the URL.") from error


class _Guarded:
    """Files that a run changes only while it holds its leases."""

    lease_checks: tuple[Callable[[], None], ...] = ()
    """`lock` sets these. They pickle, so a worker's copy of the files is guarded too."""

    def check_leases(self) -> None:
        """Refuse to go on if a lease has been lost. Each write and each removal starts with this."""
        for check in self.lease_checks:
            check()


class LocalFiles(_Guarded):
    """A folder. A file appears whole or not at all, and is on the disk when `write` returns."""

    def __init__(self, path: str, setting: str = "output.path") -> None:
        self.path = path
        self.setting = setting
        """The key or the flag by which the user has chosen the folder."""
        self.root = Path(path).absolute()

    def read(self, key: str) -> bytes | None:
        """Return a file's content, or None if there is no such file."""
        with self._explain_errors(), suppress(FileNotFoundError, NotADirectoryError):
            return (self.root / key).read_bytes()
        return None

    def names(self, folder: str = "") -> list[str]:
        """Return the names in a folder, or none if there is no such folder."""
        with self._explain_errors(), suppress(FileNotFoundError):
            return os.listdir(self.root / folder)
        return []

    def write(self, contents: dict[str, bytes]) -> None:
        """Write a file for each key, in place of any that is there."""
        self.check_leases()
        with self._explain_errors(), atomic_files((self.root / key for key in contents), durable=True) as partials:
            for partial, content in zip(partials, contents.values(), strict=True):
                partial.write_bytes(content)

    def write_if_absent(self, key: str, content: bytes) -> None:
        """Write a file, unless it exists."""
        target = self.root / key
        partial = target.with_name(PARTIAL_PREFIX + uuid.uuid4().hex)
        with self._explain_errors():
            target.parent.mkdir(parents=True, exist_ok=True)
            try:
                partial.write_bytes(content)
                os.link(partial, target)  # Nobody ever sees the file empty.
            except OSError:  # The file exists, or the file system has no links.
                with suppress(FileExistsError), target.open("xb") as file:
                    file.write(content)
            finally:
                partial.unlink(missing_ok=True)

    def remove(self, key: str) -> None:
        """Remove a file or a whole folder, if it exists."""
        self.check_leases()
        target = self.root / key
        with self._explain_errors():
            if target.is_dir() and not target.is_symlink():
                shutil.rmtree(target)
            else:
                target.unlink(missing_ok=True)

    def explain(self, error: OSError) -> MachineError:
        """Return the error to raise for a failure of the file system, with a fix that suits its cause."""
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            fix = "Free some space and run the same command again: finished tiles are kept."
        else:
            fix = f"Check that it is a folder you can write to, or change {self.setting}."
        return MachineError(f"{self.path}: {error.strerror or error}. {fix}")

    @contextmanager
    def _explain_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise self.explain(error) from error


class RemoteFiles(_Guarded):
    """A prefix on object storage, where every object appears whole or not at all."""

    def __init__(self, url: str) -> None:
        self.path = url.rstrip("/")

    def read(self, key: str) -> bytes | None:
        """Return an object's content, or None if there is no such object."""
        system, root = open_filesystem(self.path)
        with self._explain_errors(), suppress(FileNotFoundError):
            return system.cat_file(f"{root}/{key}")
        return None

    def names(self, folder: str = "") -> list[str]:
        """Return the names in a folder, or none if there is no such folder."""
        system, root = open_filesystem(self.path)
        prefix = f"{root}/{folder}".rstrip("/")
        listing = []
        with self._explain_errors(), suppress(FileNotFoundError):
            listing = system.ls(prefix, detail=False)
        paths = (path.rstrip("/") for path in listing)
        return [path.rpartition("/")[2] for path in paths if path != prefix]

    def write(self, contents: dict[str, bytes]) -> None:
        """Write an object for each key, in place of any that is there."""
        self.check_leases()
        system, root = open_filesystem(self.path)
        objects = {f"{root}/{key}": content for key, content in contents.items()}
        with self._explain_errors():
            system.pipe(objects)

    def write_if_absent(self, key: str, content: bytes) -> None:
        """Write an object, unless it exists."""
        system, root = open_filesystem(self.path)
        with self._explain_errors(), suppress(FileExistsError):
            system.pipe_file(f"{root}/{key}", content, mode="create")

    def remove(self, key: str) -> None:
        """Remove an object or a whole folder, if it exists."""
        self.check_leases()
        system, root = open_filesystem(self.path)
        with self._explain_errors(), suppress(FileNotFoundError):
            for path in system.find(f"{root}/{key}"):  # Not rm, which would read brackets in the URL as a pattern.
                system.rm_file(path)

    @contextmanager
    def _explain_errors(self) -> Iterator[None]:
        """Turn any exception into a `TomometError`, since each storage client has exceptions of its own.

        Keep the block to the client's calls: a bug of ours inside it would be reported as a fault of the network.
        """
        try:
            yield
        except Exception as error:
            raise MachineError(
                f"{self.path}: {error}. Check the URL, the network and your keys, then run the same command again."
            ) from error


Files = LocalFiles | RemoteFiles
