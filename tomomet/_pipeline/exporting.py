"""The GeoTIFFs and the report of a run: which are due, and which files may be replaced.

The store keeps a ledger. For each export it holds a digest of the file that is ours to replace, and of the maps and
settings that the file was made from.
"""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import xarray as xr
import xxhash

from tomomet._errors import TomometError
from tomomet._pipeline.changes import relative_to_store
from tomomet._settings.output import OutputSettings
from tomomet._store.arrays import encode_json
from tomomet._store.map_store import MapStore, read_json
from tomomet._store.opening import open_maps

LEDGER = "run/exports.json"


def export_paths(maps: xr.Dataset, output: OutputSettings) -> list[Path]:
    return _geotiff_paths(maps, output) + ([Path(output.report)] if output.report else [])


class Exports:
    def __init__(self, store: MapStore, output: OutputSettings) -> None:
        self._store, self._output = store, output
        self._ledger: dict[str, Any] = read_json(store.files, LEDGER).get("files", {})

    def check_free(self, paths: Iterable[Path]) -> None:
        for path in paths:
            entry = self._ledger.get(self._name(path), {})
            if path.exists() and not entry.get("writing") and entry.get("content") != _digest(path):
                raise TomometError(
                    f"{path} exists and is not an export of {self._store.path}. Move it, change the output "
                    "section, or use --overwrite to start again and replace it."
                )

    def claim(self, paths: Iterable[Path]) -> None:
        """Remember that the user has given up these files, even if the run has to be resumed before it gets to them."""
        self._note({path: {"content": _digest(path)} for path in paths if path.exists()})

    def write(self) -> list[str]:
        """Write the exports that are missing or out of date. Returns the warnings of a new report."""
        output, found = self._output, []
        if output.geotiff:
            from tomomet._exports.geotiff import write_geotiffs

            maps = open_maps(self._store.path)
            paths = _geotiff_paths(maps, output)
            recipe = self._recipe(output.crs, output.spacing)
            self._remove_obsolete(paths)
            if self._begin(paths, recipe):
                write_geotiffs(maps, output.geotiff, crs=output.crs, spacing=output.spacing, only_missing=True)
                self._end(paths, recipe)
        if output.report:
            reference = output.reference and os.path.isfile(output.reference) and _digest(Path(output.reference))
            paths, recipe = [Path(output.report)], self._recipe(output.slices, reference or output.reference)
            if self._begin(paths, recipe):
                from tomomet._report.page import write_report

                found = write_report(self._store.path, output.report, slices=output.slices, reference=output.reference)
                self._end(paths, recipe)
        return found

    def _remove_obsolete(self, paths: list[Path]) -> None:
        """GeoTIFFs of maps that the store had before it was overwritten would pass for new ones."""
        for path in set(paths[0].parent.glob("*.tif")) - set(paths):
            entry = self._ledger.get(self._name(path))
            if entry and entry.get("content") == _digest(path):
                path.unlink()

    def _begin(self, paths: list[Path], recipe: str) -> bool:
        """Remove the files that are out of date, and say whether there is any to write."""
        self.check_free(paths)
        for path in paths:
            if self._ledger.get(self._name(path), {}).get("recipe") != recipe:
                path.unlink(missing_ok=True)
        missing = [path for path in paths if not path.exists()]
        self._note({path: {"recipe": recipe, "writing": True} for path in missing})
        if not missing:
            self._end([path for path in paths if self._ledger[self._name(path)].get("writing")], recipe)
        return bool(missing)

    def _end(self, paths: list[Path], recipe: str) -> None:
        self._note({path: {"recipe": recipe, "content": _digest(path)} for path in paths})

    def _note(self, entries: dict[Path, dict[str, Any]]) -> None:
        if entries:
            self._ledger |= {self._name(path): entry for path, entry in entries.items()}
            self._store.files.write({LEDGER: encode_json({"files": self._ledger})})

    def _recipe(self, *settings: Any) -> str:
        return xxhash.xxh3_64_hexdigest(encode_json([self._store.record["id"], *settings]))

    def _name(self, path: Path) -> str:
        return str(relative_to_store(str(path), self._store.path))


def _geotiff_paths(maps: xr.Dataset, output: OutputSettings) -> list[Path]:
    if not output.geotiff:
        return []
    from tomomet._exports.geotiff import geotiff_paths

    return geotiff_paths(maps, output.geotiff)


def _digest(path: Path) -> str:
    """Of a file's size and its two ends: enough to tell two exports apart, and the same after a copy."""
    size, part = path.stat().st_size, 2**18
    with path.open("rb") as file:
        head = file.read(part)
        file.seek(max(0, size - part))
        return f"{size}-{xxhash.xxh3_64_hexdigest(head + file.read())}"
