"""The stacks that ``input.path`` stands for, when it is a folder of them, a pattern or a list."""

import glob
import os
import warnings
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from tomomet._config.input import InputSettings
from tomomet._errors import InputError, TomometError
from tomomet._paths import is_url, locate
from tomomet._readers.formats.biomass.products import ANY_PRODUCT, Listed, find_stacks, list_stacks
from tomomet._readers.formats.table import CONTAINERS, reader
from tomomet._readers.opening import open_scene
from tomomet._readers.stack.checks import MIN_TRACKS
from tomomet._readers.stack.choices import SeveralStacksError, listed, natural_key
from tomomet._store.map_store import RECORD

DEPTH = 3
IMAGES = (".tif", ".tiff", ".slc", ".rslc", ".img", ".vrt", ".dim", ".rat")


class NoStacksError(InputError):
    """There is no stack under ``input.path``."""


class Found(NamedTuple):
    name: str
    path: str
    stack: str | None = None
    """Its name within a folder of a mission's products."""
    listing: Listed | None = None
    has_opened: bool = False


def find_site(settings: InputSettings, others: Collection[str] = ()) -> list[Found]:
    """In the order of their names. `others` are paths that are known to be no stacks."""
    entries = listed(settings.path)
    paths = [match for entry in entries for match in _expand(locate(entry))]
    products = [Path(path) for path in paths if not is_url(path) and ANY_PRODUCT.match(os.path.basename(path))]
    search = _Search(settings, {os.path.realpath(path) for path in others})
    found = list(_holding(products))
    for path in paths:
        if is_url(path):
            found.append(Found(path.rstrip("/").rpartition("/")[2], path))
        elif Path(path) not in products:
            inside = list(search.at(Path(path), DEPTH))
            # What is listed by name is meant, so it is not passed over in silence.
            is_named = len(entries) > 1 and path in map(locate, entries)
            found += inside or [Found(os.path.basename(path), path)] * is_named
    once = {(one.stack or os.path.realpath(one.path), one.listing or os.path.realpath(one.path)): one for one in found}
    found = [one for one in _named_apart(list(once.values())) if (settings.stack or "").lower() in one.name.lower()]
    if not found:
        like = f" named like {settings.stack!r}" if settings.stack else ""
        where = ", ".join(entries)
        cause = f"holds no stack{like}" if any(map(os.path.exists, paths)) else "does not exist, and matches nothing"
        raise NoStacksError(f"{where}: {cause}. Give input.path a folder of stacks, a pattern or a list.")
    return sorted(found, key=lambda one: natural_key(one.name))


def settings_of(found: Found, settings: InputSettings) -> InputSettings:
    keys = {key: getattr(settings, key) for key in InputSettings.model_fields}
    return InputSettings.model_construct(None, **keys | {"path": found.path, "stack": found.stack})


def _expand(path: str) -> list[str]:
    """Only what does not exist is read as a pattern, since a folder's own name may have brackets."""
    if is_url(path) or os.path.exists(path):
        return [path]
    base = next(parent for parent in Path(path).parents if parent.exists())
    pattern = str(Path(path).relative_to(base))
    matches = sorted(str(base / match) for match in glob.glob(pattern, root_dir=base, recursive=True))
    return matches or [path] * (not set(pattern) & set("*?["))


def _holding(products: list[Path]) -> Iterator[Found]:
    """The BIOMASS stacks that some products belong to."""
    chosen = set(products)
    for folder in dict.fromkeys(product.parent for product in products):
        names = {
            name
            for name, members in find_stacks(folder).items()
            for member in members
            for file in member.files.values()
            if chosen & {Path(file.path), *Path(file.path).parents}
        }
        yield from (Found(one.name, one.path, one.name, one) for one in list_stacks(folder) if one.name in names)


class _Search(NamedTuple):
    settings: InputSettings
    others: set[str]

    def at(self, path: Path, depth: int, *, has_listed: bool = False) -> Iterator[Found]:
        if os.path.realpath(path) in self.others or not os.access(path, os.R_OK) or _is_output(path):
            return
        kind = CONTAINERS.get(path.suffix.lower())
        if reader("zarr").detect(path) or (kind and path.suffix.lower() != ".zip"):
            if self._wants(kind or "zarr"):
                yield Found(path.name, str(path))
            return
        if not path.is_dir() or not depth:
            return
        if not has_listed and self._wants("biomass") and reader("biomass").detect(path):
            with suppress(TomometError):  # It may hold only products of other levels.
                yield from [Found(one.name, one.path, one.name, one) for one in list_stacks(path)]
                has_listed = True
        entries = sorted(entry for entry in path.iterdir() if not entry.name.upper().startswith((".", "BIO_")))
        own, kind = ([], None) if has_listed else self._open(path)
        if kind == "rasters":
            yield from own
            return
        inside = [found for entry in entries for found in self.at(entry, depth - 1, has_listed=has_listed)]
        # The airborne readers look into subfolders, which may be parts of a stack, or whole ones.
        if own and sum(found.has_opened for found in inside) < len(own):
            yield from own
        else:  # A folder of images that cannot be opened is a stack too, which the run names as unfit.
            images = sum(entry.suffix.lower() in IMAGES for entry in entries)
            yield from inside or [Found(path.name, str(path))] * (images >= MIN_TRACKS and not has_listed)

    def _open(self, folder: Path) -> tuple[list[Found], str | None]:
        """The stacks whose tracks are the folder's own files, and the format if it is one stack."""
        try:
            with warnings.catch_warnings(action="ignore"):
                kind = open_scene(settings_of(Found("", str(folder)), self.settings)).attrs["format"]
        except SeveralStacksError as error:
            return [Found(name, str(folder), name, has_opened=True) for name in error.names], None
        except TomometError:
            return [], None
        return [Found(folder.name, str(folder), has_opened=True)] * (kind not in CONTAINERS.values()), kind

    def _wants(self, kind: str) -> bool:
        return self.settings.format in ("auto", kind)


def _is_output(path: Path) -> bool:
    return path.is_dir() and ((path / RECORD).exists() or any(path.glob("mean_height*")))


def _named_apart(found: list[Found]) -> list[Found]:
    """Stacks of the same name get as much of their folders' names as tells them apart."""
    own = [one.name for one in found]
    for level in range(1, 32):
        counts = Counter(one.name for one in found)
        for number, one in enumerate(found):
            if counts[one.name] > 1:
                folders = Path(one.path).parts[: None if one.stack else -1]
                found[number] = one._replace(name="/".join([*folders[-level:], own[number]]))
    return found
