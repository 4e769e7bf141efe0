"""Which exported files are a store's own to replace, and which are out of date.

For each export, the store keeps a digest of the file, and one of the maps and settings that it was made from.
"""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import xxhash

from tomomet._errors import TomometError
from tomomet._run.changes import relative_to_store
from tomomet._store.arrays import encode_json
from tomomet._store.map_store import MapStore, read_json

LEDGER = "run/exports.json"

Recipes = dict[Path, str]


class Ledger:
    def __init__(self, store: MapStore) -> None:
        self._store = store
        self._entries: dict[str, Any] = read_json(store.files, LEDGER).get("files", {})

    def recipe(self, *settings: Any) -> str:
        return xxhash.xxh3_64_hexdigest(encode_json([self._store.record["id"], *settings]))

    def check_free(self, paths: Iterable[Path]) -> None:
        for path in paths:
            entry = self._entry(path)
            if path.exists() and not entry.get("writing") and entry.get("content") != _digest(path):
                raise TomometError(
                    f"{path} exists and is not an export of {self._store.path}. Move it, change the output "
                    "section, or use --overwrite to start again and replace it."
                )

    def claim(self, paths: Iterable[Path]) -> None:
        """Remember that the user has given up these files, even if the run has to be resumed before it gets to them."""
        self._note({path: {"content": _digest(path)} for path in paths if path.exists()})

    def remove_obsolete(self, found: Iterable[Path], wanted: Iterable[Path], remove: Callable[[Path], None]) -> None:
        """Exports of what the store or the campaign no longer has would pass for new ones."""
        for path in set(found) - set(wanted):
            if (entry := self._entry(path)) and entry.get("content") == _digest(path):
                remove(path)

    def begin(self, recipes: Recipes) -> bool:
        """Remove the files that are out of date, and say whether there is any to write."""
        self.check_free(recipes)
        for path, recipe in recipes.items():
            if self._entry(path).get("recipe") != recipe:
                path.unlink(missing_ok=True)
        missing = [path for path in recipes if not path.exists()]
        self._note({path: {"recipe": recipes[path], "writing": True} for path in missing})
        if not missing:
            self.end({path: recipe for path, recipe in recipes.items() if self._entry(path).get("writing")})
        return bool(missing)

    def end(self, recipes: Recipes) -> None:
        self._note({path: {"recipe": recipe, "content": _digest(path)} for path, recipe in recipes.items()})

    def _entry(self, path: Path) -> dict[str, Any]:
        return self._entries.get(self._name(path), {})

    def _note(self, entries: dict[Path, dict[str, Any]]) -> None:
        if entries:
            self._entries |= {self._name(path): entry for path, entry in entries.items()}
            self._store.files.write({LEDGER: encode_json({"files": self._entries})})

    def _name(self, path: Path) -> str:
        return str(relative_to_store(str(path), self._store.path))


def _digest(path: Path) -> str:
    """Of a file's size and its two ends: enough to tell two exports apart, and the same after a copy."""
    size, part = path.stat().st_size, 2**18
    with path.open("rb") as file:
        head = file.read(part)
        file.seek(max(0, size - part))
        return f"{size}-{xxhash.xxh3_64_hexdigest(head + file.read())}"
