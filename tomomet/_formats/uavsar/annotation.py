"""The text file that describes a track and its stack."""

import math
import re
from pathlib import Path

from tomomet._errors import TomometError
from tomomet._settings.text import read_text


class Annotation:
    """The ``key (unit) = value ; comment`` lines of an annotation file."""

    def __init__(self, path: Path) -> None:
        self.path, self.values = path, {}
        # Only comments and descriptions can hold other than ASCII.
        for line in read_text(path, limit=2_000_000, errors="replace").split("\n"):
            key, equals, value = line.partition(";")[0].partition("=")
            if equals:
                self.values[self._plain(re.sub(r"\([^()]*\)\s*$", "", key))] = value.strip()

    @staticmethod
    def _plain(key: str) -> str:
        return " ".join(key.lower().split())

    def text(self, *keys: str) -> str | None:
        return next((self.values[plain] for plain in map(self._plain, keys) if plain in self.values), None)

    def number(self, *keys: str, default: float | None = None) -> float:
        text = self.text(*keys)
        if text is None and default is not None:
            return default
        try:
            if 0 < (value := float(text or "")) < math.inf:
                return value
        except ValueError:
            pass
        found = "is missing" if text is None else f"is {text!r}, not a positive number"
        raise TomometError(f"{self.path}: {keys[0]!r} {found}. Download the file again.")

    def sizes(self, *names: str) -> dict[str, int]:
        rows = self.number(*(key for name in names for key in (f"{name} Rows", f"{name}_mag.set_rows")))
        columns = self.number(*(key for name in names for key in (f"{name} Columns", f"{name}_mag.set_cols")))
        return {"azimuth": int(rows), "range": int(columns)}
