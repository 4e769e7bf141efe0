"""Naming the files that a stack should have had."""

import os
from collections.abc import Collection
from pathlib import Path

import xarray as xr

from tomomet._errors import TomometError
from tomomet._files.leftovers import Leftover, find_leftovers
from tomomet._findings import Code, Finding
from tomomet._paths import is_url

ALIKE = 0.7
"""How alike the name of a leftover must be to one of the stack's own, from 0 to 1."""


def absent_files(stack: xr.Dataset, path: str) -> list[Finding]:
    """A note on leftovers that look like the stack's files. A pattern that would lose a track to one is refused."""
    sources = [Path(source) for source in stack.encoding.get("source_files", ())]
    if is_url(path) or sources == [Path(path)] or not sources:
        return []
    folder = Path(path) if Path(path).is_dir() else Path(path).parent
    inside = [source.relative_to(folder).parts for source in sources if source.is_relative_to(folder)]
    names = {name for parts in inside for name in parts}
    depth = max(map(len, inside), default=1) - 1
    found = [leftover for leftover in find_leftovers(folder, depth) if leftover.is_like(names, ALIKE)]
    series = stack.encoding.pop("pattern_files", ())
    if lost := [leftover for leftover in found if leftover.is_like([os.path.basename(name) for name in series], 1)]:
        raise TomometError(
            f"{path}: a track would be lost: {_listed(lost)}. Fetch what is missing. To do without it, move that away."
        )
    return [Finding(Code.LEFTOVER_FILES, f"The stack may be incomplete: {_listed(found)}.")] if found else []


def likely_cause(path: str) -> str:
    """A sentence to add to a refusal, with a leading space, if the folder holds leftovers."""
    found = [] if is_url(path) or not Path(path).is_dir() else list(find_leftovers(Path(path), 6))
    return f"\nIn the folder, {_listed(found)}." if found else ""


def _listed(leftovers: Collection[Leftover]) -> str:
    shown = [str(leftover) for leftover in leftovers]
    return "; ".join(shown[:8] + [f"and {len(shown) - 8} more"] * (len(shown) > 8))
