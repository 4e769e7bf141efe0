"""The search for the stacks that ``input.path`` stands for, when it is a folder of them, a pattern or a list."""

import glob
import os
import warnings
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, Self

from tomomet._config.input import InputSettings
from tomomet._errors import InputError, TomometError
from tomomet._paths import absolute_path, is_url
from tomomet._readers.formats.biomass.products import LEVEL1_NAME, StackListing, find_stacks, list_stacks
from tomomet._readers.formats.table import FORMAT_BY_ENDING, format_module
from tomomet._readers.opening import open_scene
from tomomet._readers.stack.checks import MIN_TRACKS
from tomomet._readers.stack.choices import SeveralStacksError, as_name_list, natural_key
from tomomet._store.map_store import RECORD

MAX_SEARCH_DEPTH = 3
"""The search goes down this many levels of folders."""
MAX_FOLDERS_IN_NAME = 31
"""At most this many folders are put before a stack's name to tell it from another's."""
IMAGE_SUFFIXES = (".tif", ".tiff", ".slc", ".rslc", ".img", ".vrt", ".dim", ".rat")


class NoStacksError(InputError):
    """There is no stack under ``input.path``."""


class StackCandidate(NamedTuple):
    """A file, a folder or a set of products that looks like a stack. It may yet prove unreadable."""

    name: str
    """The name that the user sees. No two stacks of a site have the same."""
    path: str
    name_in_folder: str | None = None
    """The value of ``input.stack`` that chooses it, if the path is a folder of a mission's products."""
    listing: StackListing | None = None
    """What the products' names and annotations say, for a BIOMASS stack."""
    was_opened: bool = False
    """Whether a reader has recognised it by opening its folder."""
    problem: str | None = None
    """Why it cannot be opened, if the search has shown that."""

    @classmethod
    def from_listing(cls, listing: StackListing) -> Self:
        """Return the candidate for a BIOMASS stack."""
        return cls(listing.name, listing.path, listing.name, listing, problem=listing.problem)

    @property
    def files(self) -> tuple[str, ...]:
        """Return its paths, as far as the search shows them. A folder of a mission's products is not one stack's."""
        if self.listing:
            return self.listing.files
        return () if self.name_in_folder else (self.path,)

    def input_settings(self, site: InputSettings) -> InputSettings:
        """Return the site's ``input`` section, changed to name this stack alone."""
        keys = {key: getattr(site, key) for key in InputSettings.model_fields}
        return InputSettings.model_construct(None, **keys | {"path": self.path, "stack": self.name_in_folder})


def discover_stacks(settings: InputSettings, ignored: Collection[str] = ()) -> list[StackCandidate]:
    """Return the stacks under ``input.path`` in the order of their names, or raise `NoStacksError`.

    The `ignored` paths are known to be no stacks, and are not searched.
    """
    entries = as_name_list(settings.path)
    paths = [match for entry in entries for match in _expand_pattern(absolute_path(entry))]
    products = [Path(path) for path in paths if not is_url(path) and LEVEL1_NAME.match(os.path.basename(path))]
    named_paths = [absolute_path(entry) for entry in entries] if len(entries) > 1 else []
    search = _FolderSearch(settings, {os.path.realpath(path) for path in ignored})

    candidates = list(_stacks_of_products(products))
    for path in paths:
        if is_url(path):
            candidates.append(StackCandidate(path.rstrip("/").rpartition("/")[2], path))
        elif Path(path) not in products:
            inside = search.stacks_at(Path(path), MAX_SEARCH_DEPTH)
            if not inside and path in named_paths:  # The user means what they list by name, so its fault is reported.
                inside = [StackCandidate(os.path.basename(path), path)]
            candidates += inside

    candidates = _with_distinct_names(_without_repeats(candidates))
    if settings.stack:
        candidates = [candidate for candidate in candidates if is_named_like(candidate.name, settings.stack)]
    if not candidates:
        raise _explain_no_stacks(settings, paths)
    return sorted(candidates, key=lambda candidate: natural_key(candidate.name))


def is_named_like(name: str, part: str) -> bool:
    """Return whether a stack's name holds this text, in any case."""
    return part.lower() in name.lower()


def has_wildcards(path: str) -> bool:
    """Return whether a path could be a pattern."""
    return any(character in path for character in "*?[")


def _expand_pattern(path: str) -> list[str]:
    """Return the paths that match a pattern, or the path itself if it is none.

    Only the part that does not exist is read as a pattern, since a folder's own name may have brackets.
    """
    if is_url(path) or os.path.exists(path):
        return [path]
    base = next(parent for parent in Path(path).parents if parent.exists())
    pattern = str(Path(path).relative_to(base))
    if not has_wildcards(pattern):
        return [path]
    return sorted(str(base / match) for match in glob.glob(pattern, root_dir=base, recursive=True))


def _stacks_of_products(products: list[Path]) -> Iterator[StackCandidate]:
    """Yield the BIOMASS stacks that these products belong to."""
    chosen = set(products)
    for folder in dict.fromkeys(product.parent for product in products):
        names = set()
        for name, members in find_stacks(folder).items():
            files = [Path(file.path) for member in members for file in member.files.values()]
            if any(chosen & {file, *file.parents} for file in files):
                names.add(name)
        for listing in list_stacks(folder):
            if listing.name in names:
                yield StackCandidate.from_listing(listing)


class _FolderSearch(NamedTuple):
    """A walk down the folders under one path."""

    settings: InputSettings
    ignored: set[str]
    """The real paths that are not searched."""

    def stacks_at(self, path: Path, depth: int, *, is_among_products: bool = False) -> list[StackCandidate]:
        """Return the stack at a path, or those in `depth` levels of folders under it.

        `is_among_products` says that the BIOMASS stacks of a folder above have been listed, with those under this one.
        """
        if os.path.realpath(path) in self.ignored:
            return []
        if not os.access(path, os.R_OK):
            is_there = os.path.lexists(path) and (path.suffix.lower() in FORMAT_BY_ENDING or not path.is_file())
            return [StackCandidate(path.name, str(path))] if is_there else []
        if _is_output(path):
            return []
        suffix = path.suffix.lower()
        if format_module("zarr").detect(path) or (suffix in FORMAT_BY_ENDING and suffix != ".zip"):
            return [StackCandidate(path.name, str(path))] if self._wants(FORMAT_BY_ENDING.get(suffix, "zarr")) else []
        if not path.is_dir() or not depth:
            return []
        biomass_stacks = []
        if not is_among_products and self._wants("biomass") and format_module("biomass").detect(path):
            with suppress(TomometError):  # It may hold only products of other levels.
                biomass_stacks = [StackCandidate.from_listing(listing) for listing in list_stacks(path)]
                is_among_products = True
        return biomass_stacks + self._other_stacks_in(path, depth, is_among_products)

    def _other_stacks_in(self, folder: Path, depth: int, is_among_products: bool) -> list[StackCandidate]:
        """Return the stacks in a folder that are not BIOMASS's: those of its own files, or else those under it."""
        entries = sorted(entry for entry in folder.iterdir() if not entry.name.upper().startswith((".", "BIO_")))
        own_stacks, format_name = ([], None) if is_among_products else self._open_folder(folder)
        if format_name == "rasters":
            return own_stacks
        nested_stacks = []
        for entry in entries:
            nested_stacks += self.stacks_at(entry, depth - 1, is_among_products=is_among_products)
        # The airborne readers look into subfolders, which may be parts of a stack, or whole ones.
        if sum(candidate.was_opened for candidate in nested_stacks) < len(own_stacks):
            return own_stacks
        if nested_stacks or is_among_products:
            return nested_stacks
        # A folder of images that cannot be opened is a stack too, which the run names as unfit.
        images = sum(entry.suffix.lower() in IMAGE_SUFFIXES for entry in entries)
        return [StackCandidate(folder.name, str(folder))] if images >= MIN_TRACKS else []

    def _open_folder(self, folder: Path) -> tuple[list[StackCandidate], str | None]:
        """Return the stacks whose tracks are the folder's own files, and the format if it opens as one stack."""
        candidate = StackCandidate(folder.name, str(folder), was_opened=True)
        try:
            with warnings.catch_warnings(action="ignore"):
                format_name = open_scene(candidate.input_settings(self.settings)).attrs["format"]
        except SeveralStacksError as error:
            return [candidate._replace(name=name, name_in_folder=name) for name in error.names], None
        except TomometError:
            return [], None
        if format_name in FORMAT_BY_ENDING.values():  # The stack is one file in the folder, and is found as that.
            return [], format_name
        return [candidate], format_name

    def _wants(self, format_name: str) -> bool:
        return self.settings.format in ("auto", format_name)


def _is_output(path: Path) -> bool:
    """Return whether a path is a map store or a folder of exported maps."""
    return path.is_dir() and ((path / RECORD).exists() or any(path.glob("mean_height*")))


def _without_repeats(candidates: list[StackCandidate]) -> list[StackCandidate]:
    """Return each stack once, though several paths or links may lead to it."""
    by_identity = {}
    for candidate in candidates:
        real_path = os.path.realpath(candidate.path)
        by_identity[candidate.name_in_folder or real_path, candidate.listing or real_path] = candidate
    return list(by_identity.values())


def _with_distinct_names(candidates: list[StackCandidate]) -> list[StackCandidate]:
    """Return the stacks, with as many of their folders before any equal names as tell those apart."""
    names = [candidate.name for candidate in candidates]
    for levels in range(1, MAX_FOLDERS_IN_NAME + 1):
        counts = Counter(names)
        for number, candidate in enumerate(candidates):
            if counts[names[number]] > 1:
                path = Path(candidate.path)
                folder = path if candidate.name_in_folder else path.parent
                names[number] = "/".join([*folder.parts[-levels:], candidate.name])
    return [candidate._replace(name=name) for candidate, name in zip(candidates, names, strict=True)]


def _explain_no_stacks(settings: InputSettings, paths: list[str]) -> NoStacksError:
    """Return the error for an ``input.path`` that expands to these `paths`, none of which holds a stack."""
    if not any(os.path.exists(path) for path in paths):
        cause = "does not exist, and matches nothing"
    elif settings.stack:
        cause = f"holds no stack named like {settings.stack!r}"
    else:
        cause = "holds no stack"
    where = ", ".join(as_name_list(settings.path))
    return NoStacksError(f"{where}: {cause}. Give input.path a folder of stacks, a pattern or a list.")
