"""The adjusted map, the GeoTIFFs and the report of a run: which are due, and which files may be replaced.

The store keeps a ledger. For each export it holds a digest of the file that is ours to replace, and of the maps and
settings that the file was made from.
"""

import glob
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xarray as xr
import xxhash

from tomomet._errors import TomometError
from tomomet._run.changes import relative_to_store
from tomomet._settings.output import OutputSettings
from tomomet._store.adjusted import ADJUSTED, adjusted_maps, remove_adjusted, write_adjusted
from tomomet._store.arrays import encode_json
from tomomet._store.map_store import MapStore, read_json
from tomomet._store.opening import open_maps

if TYPE_CHECKING:
    from tomomet._report.reference.matching import Matches, Reference

LEDGER = "run/exports.json"


def export_paths(maps: xr.Dataset, output: OutputSettings) -> list[Path]:
    """The files that a run writes. `maps` need no values yet, so an unfit reference is refused before any tile."""
    report = _report_paths(maps, output)
    if output.adjust and (reference := _reference(output)):
        from tomomet._report.reference.matching import choose_map, open_reference

        open_reference(maps, reference)
        name = choose_map(maps, reference.map, reference.column)
        maps = maps.assign({name + ADJUSTED: maps[name]})
    return _geotiff_paths(maps, output) + report


class Exports:
    def __init__(self, store: MapStore, output: OutputSettings) -> None:
        self._store, self._output = store, output
        self.matches: Matches | None = None
        """Those of the reference, once an export has needed them."""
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

    def write(self) -> list[str] | None:
        """Write the exports that are missing or out of date. Returns the warnings of a new report, if there is one."""
        output, reference = self._output, _reference(self._output)
        compared = reference and reference.digest()
        try:
            self.matches = self._adjust(self._recipe(compared))
        finally:  # A reference that does not serve must not cost the user the other maps.
            self._write_geotiffs()
        if not output.report:
            return None
        paths = _report_paths(open_maps(self._store.path), output)
        recipe = self._recipe(output.slices, compared, output.adjust)
        self._remove_obsolete(paths[0].parent.glob(f"{glob.escape(paths[0].stem)}_pairs.csv"), paths)
        if not self._begin(dict.fromkeys(paths, recipe)):
            return None
        from tomomet._report.page import write_report
        from tomomet._report.reference.matching import match

        self.matches = self.matches or (match(open_maps(self._store.path), reference) if reference else None)
        found = write_report(self._store.path, output.report, slices=output.slices, reference=self.matches)
        self._end(dict.fromkeys(paths, recipe))
        return found

    def _adjust(self, recipe: str) -> "Matches | None":
        """Bring the store's adjusted map up to date. Gives the matches if they had to be found."""
        reference = _reference(self._output) if self._output.adjust else None
        if reference and [attrs["recipe"] for attrs in adjusted_maps(self._store).values()] == [recipe]:
            return None
        remove_adjusted(self._store)
        if not reference:
            return None
        from tomomet._report.reference.adjusting import adjust
        from tomomet._report.reference.matching import match

        maps = open_maps(self._store.path)
        matches = match(maps, reference)
        lines, attrs = adjust(maps, matches)
        write_adjusted(self._store, matches.name, lines, attrs | {"recipe": recipe})
        return matches

    def _write_geotiffs(self) -> None:
        output = self._output
        if not output.geotiff:
            return
        from tomomet._exports.geotiff import geotiff_layers, write_geotiffs

        maps = open_maps(self._store.path)
        recipes = {
            path: self._recipe(output.crs, output.spacing, *filter(None, [layer.attrs.get("recipe")]))
            for path, layer in geotiff_layers(maps, output.geotiff).items()
        }
        self._remove_obsolete(Path(output.geotiff).glob("*.tif"), recipes)
        if self._begin(recipes):
            write_geotiffs(maps, output.geotiff, crs=output.crs, spacing=output.spacing, only_missing=True)
            self._end(recipes)

    def _remove_obsolete(self, found: Iterable[Path], wanted: Iterable[Path]) -> None:
        """Exports of what the store or the campaign no longer has would pass for new ones."""
        for path in set(found) - set(wanted):
            entry = self._ledger.get(self._name(path))
            if entry and entry.get("content") == _digest(path):
                path.unlink()

    def _begin(self, recipes: dict[Path, str]) -> bool:
        """Remove the files that are out of date, and say whether there is any to write."""
        self.check_free(recipes)
        for path, recipe in recipes.items():
            if self._ledger.get(self._name(path), {}).get("recipe") != recipe:
                path.unlink(missing_ok=True)
        missing = [path for path in recipes if not path.exists()]
        self._note({path: {"recipe": recipes[path], "writing": True} for path in missing})
        if not missing:
            self._end({path: recipes[path] for path in recipes if self._ledger[self._name(path)].get("writing")})
        return bool(missing)

    def _end(self, recipes: dict[Path, str]) -> None:
        self._note({path: {"recipe": recipe, "content": _digest(path)} for path, recipe in recipes.items()})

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


def _report_paths(maps: xr.Dataset, output: OutputSettings) -> list[Path]:
    paths = [Path(output.report)] if output.report else []
    if paths and (reference := _reference(output)):
        from tomomet._report.reference.matching import open_reference
        from tomomet._report.reference.pairs_file import pairs_path

        paths += [pairs_path(paths[0])] if open_reference(maps, reference) else []
    return paths


def _reference(output: OutputSettings) -> "Reference | None":
    if not (output.reference and (output.report or output.adjust)):
        return None
    from tomomet._report.reference.matching import Reference

    return Reference.of(output)


def _digest(path: Path) -> str:
    """Of a file's size and its two ends: enough to tell two exports apart, and the same after a copy."""
    size, part = path.stat().st_size, 2**18
    with path.open("rb") as file:
        head = file.read(part)
        file.seek(max(0, size - part))
        return f"{size}-{xxhash.xxh3_64_hexdigest(head + file.read())}"
