"""The adjusted map, the GeoTIFFs and the report of a run: which are due, and which files are the store's to replace.

For each export, the store keeps a digest of the file, and one of the maps and settings that it was made from.
"""

import glob
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xarray as xr
import xxhash

from tomomet._config.campaign import OutputSettings
from tomomet._errors import TomometError
from tomomet._findings import Finding
from tomomet._maps import ADJUSTED
from tomomet._pipeline.resuming import relative_to_store
from tomomet._store.arrays import encode_json
from tomomet._store.contents import load_if_small
from tomomet._store.map_store import MapStore, adjusted_maps, read_json, remove_adjusted, write_adjusted
from tomomet._store.opening import open_maps

if TYPE_CHECKING:
    from tomomet._analysis.references.columns import Reference
    from tomomet._analysis.references.matching import Matches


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


def export_paths(maps: xr.Dataset, output: OutputSettings) -> list[Path]:
    """The files that a run writes. `maps` need no values yet, so an unfit reference is refused before any tile."""
    report = _report_paths(maps, output)
    if output.adjust and (reference := _reference(output)):
        from tomomet._analysis.references.matching import choose_map, open_reference

        open_reference(maps, reference)
        name = choose_map(maps, reference.map, reference.column)
        maps = maps.assign({name + ADJUSTED: maps[name]})
    return _geotiff_paths(maps, output) + report


@contextmanager
def importing_beside(output: OutputSettings) -> Iterator[None]:
    """Load the exports' libraries during the block. That takes a second or two, which would else follow it."""
    modules = {"tomomet._output.geotiff": output.geotiff, "tomomet._output.report.page": output.report}
    with ThreadPoolExecutor(1) as beside:
        for module in filter(modules.get, modules):
            beside.submit(import_module, module)  # If it fails, the export will fail likewise and say why.
        yield


class Exports:
    def __init__(self, store: MapStore, output: OutputSettings) -> None:
        self._store, self._output, self._ledger = store, output, Ledger(store)
        self.check_free, self.claim = self._ledger.check_free, self._ledger.claim
        self.matches: Matches | None = None
        """Those of the reference, once an export has needed them."""

    def write(self) -> list[Finding] | None:
        """Write the exports that are missing or out of date. Returns the warnings of a new report, if there is one."""
        self._note_settings()
        try:
            reference = _reference(self._output)
            compared = reference and reference.digest()
            self.matches = self._adjust(self._ledger.recipe(compared))
            recipes = self._begin_report(compared)
        except Exception:  # A reference that does not serve must not cost the user the other maps.
            self._write_geotiffs()
            raise
        if not recipes:
            self._write_geotiffs()
            return None
        maps = load_if_small(open_maps(self._store.path))
        with ThreadPoolExecutor(1) as beside:
            report = beside.submit(self._write_report, maps)
            if self._output.slices or not self._store.release.keeps_covariances:
                wait([report])  # It then opens the stack, and silences the whole process's warnings meanwhile.
            self._write_geotiffs(maps)
        findings = report.result()
        self._ledger.end(recipes)
        return findings

    def _note_settings(self) -> None:
        """``tomomet report`` takes its reference and slices from the store."""
        settings, output = self._store.attrs["settings"], self._output.model_dump(mode="json")
        wanted = {key: value for key, value in output.items() if key.startswith(("reference", "slices"))}
        if any(settings["output"].get(key) != value for key, value in wanted.items()):
            self._store.update_attrs(settings=settings | {"output": settings["output"] | wanted})

    def _begin_report(self, compared: Any) -> Recipes:
        """Its files, if it is due."""
        output = self._output
        if not output.report:
            return {}
        maps = open_maps(self._store.path)
        paths = _report_paths(maps, output)
        recipes = dict.fromkeys(paths, self._ledger.recipe(output.slices, compared, output.adjust))
        pairs = paths[0].parent.glob(f"{glob.escape(paths[0].stem)}_pairs.csv")
        self._ledger.remove_obsolete(pairs, paths, Path.unlink)
        if not self._ledger.begin(recipes):
            return {}
        if not self.matches and (reference := _reference(output)):
            from tomomet._analysis.references.matching import match

            self.matches = match(maps, reference)
        return recipes

    def _write_report(self, maps: xr.Dataset) -> list[Finding]:
        from tomomet._output.report.page import write_report

        output = self._output
        assert output.report
        return write_report(self._store.path, output.report, slices=output.slices, reference=self.matches, maps=maps)

    def _adjust(self, recipe: str) -> "Matches | None":
        """Bring the store's adjusted map up to date. Gives the matches if they had to be found."""
        reference = _reference(self._output) if self._output.adjust else None
        if reference and [attrs["recipe"] for attrs in adjusted_maps(self._store).values()] == [recipe]:
            return None
        remove_adjusted(self._store)
        if not reference:
            return None
        from tomomet._analysis.references.adjusting import adjust
        from tomomet._analysis.references.matching import match

        maps = open_maps(self._store.path)
        matches = match(maps, reference)
        lines, attrs = adjust(maps, matches)
        write_adjusted(self._store, matches.name, lines, attrs | {"recipe": recipe})
        return matches

    def _write_geotiffs(self, maps: xr.Dataset | None = None) -> None:
        output = self._output
        if not output.geotiff:
            return
        from tomomet._output.geotiff import geotiff_layers, remove_geotiff, write_geotiffs

        maps = open_maps(self._store.path) if maps is None else maps
        recipes = {
            path: self._ledger.recipe(output.crs, output.spacing, *filter(None, [layer.attrs.get("recipe")]))
            for path, layer in geotiff_layers(maps, output.geotiff).items()
        }
        self._ledger.remove_obsolete(Path(output.geotiff).rglob("*.tif"), recipes, remove_geotiff)
        if self._ledger.begin(recipes):
            write_geotiffs(maps, output.geotiff, crs=output.crs, spacing=output.spacing, only_missing=True)
            self._ledger.end(recipes)


def _geotiff_paths(maps: xr.Dataset, output: OutputSettings) -> list[Path]:
    if not output.geotiff:
        return []
    from tomomet._output.geotiff import geotiff_paths

    return geotiff_paths(maps, output.geotiff)


def _report_paths(maps: xr.Dataset, output: OutputSettings) -> list[Path]:
    paths = [Path(output.report)] if output.report else []
    if paths and (reference := _reference(output)):
        from tomomet._analysis.references.comparison import pairs_path
        from tomomet._analysis.references.matching import open_reference

        paths += [pairs_path(paths[0])] if open_reference(maps, reference) else []
    return paths


def _reference(output: OutputSettings) -> "Reference | None":
    if not (output.reference and (output.report or output.adjust)):
        return None
    from tomomet._analysis.references.columns import Reference

    return Reference.of(output)
