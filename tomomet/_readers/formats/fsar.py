"""DLR F-SAR campaigns, as RAT files or GeoTIFFs: FLxx/PSxx/<try> folders, or ESA's numbered course copy."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from tomomet._config.input import InputSettings
from tomomet._errors import FileError, InputError, TomometError
from tomomet._findings import Code, Finding, add_notes
from tomomet._lazy import joined, load, renamed, zeros_like
from tomomet._maps import PIXELS
from tomomet._readers.assembly.complexes import flattened, from_bands
from tomomet._readers.assembly.members import check_complex, check_same_size
from tomomet._readers.files.folders import File, find_files, read_xml
from tomomet._readers.files.rasters import lazy_raster
from tomomet._readers.guessing.track_names import gaps
from tomomet._readers.source import update_source
from tomomet._readers.stack.angles import look_like_radians
from tomomet._readers.stack.choices import choose_polarizations, choose_stack, natural_key
from tomomet._readers.stack.stated import is_stated
from tomomet._units import LIGHT_SPEED

DEPTH = 6
IMAGES = (".tiff", ".tif", ".rat")
"""Of two files of one name, the later kind is read."""

SECONDARY = re.compile(r"slc_coreg_(?P<master>[^_]+)_(?P<pass>[^_]+)_(?P<band>[a-z]+)(?P<pol>[hv]{2})_(?P<try>\w+)")
NUMBERED = re.compile(r"slc_(?P<pass>\d+)_(?P<pol>[hv]{2})")
REFERENCE = "z = 0 is the DEM that the pha_dem files were made from."


class Track(NamedTuple):
    """Patterns for the stems of one pass's files, in lower case, with ``{}`` for the polarisation."""

    name: str
    slc: str
    kz: str | None = None
    terrain: str | None = None
    flat_earth: str | None = None
    parameters: str | None = None
    incidence: str | None = None


def detect(path: Path) -> bool:
    # Anyone may call a GeoTIFF slc_1_hv.tif, so numbered ones count only beside their pha_dem files.
    numbered = terrain = False
    for file in find_files(path, DEPTH):
        name, suffix = file.stem.lower(), file.suffix.lower()
        if suffix in IMAGES:
            numbered |= bool(NUMBERED.fullmatch(name))
            terrain |= name.startswith("pha_dem_")
            if SECONDARY.fullmatch(name) or (NUMBERED.fullmatch(name) and suffix == ".rat") or (numbered and terrain):
                return True
    return False


def read(settings: InputSettings) -> xr.Dataset:
    folder = _Folder(Path(settings.path))
    tracks = choose_stack(folder.stacks(), settings)
    offered = [name for name in ("HH", "HV", "VH", "VV") if any(folder.find(track.slc, name) for track in tracks)]
    chosen = choose_polarizations(offered, settings)
    channels = [joined("track", [folder.slc(track, name) for track in tracks]) for name in chosen]
    variables = {"slc": joined("polarization", channels)}
    if not is_stated(settings):
        # kz differs between polarisations only by the few centimetres between the antennas' phase centres.
        found = {track.name: folder.image(track.kz, chosen[0]) for track in tracks if track.kz}
        if found:
            zeros = zeros_like(next(iter(found.values())))
            variables["kz"] = joined("track", [found.get(track.name, zeros) for track in tracks])
    check_same_size(folder.images)
    incidence, typical = folder.incidence(tracks[0], chosen[0]) or (None, None)
    if incidence is not None and incidence.shape == channels[0].shape[1:]:
        variables["incidence"] = incidence
    attrs = {"sign": "minus", "height_reference": REFERENCE}
    attrs |= folder.parameters(tracks[0], chosen[0], typical)
    stack = xr.Dataset(variables, {"polarization": chosen, "track": [track.name for track in tracks]}, attrs)
    add_notes(stack.attrs, folder.absent(tracks))
    update_source(stack, files=tuple(sorted(folder.images)), polarizations=tuple(offered))
    return stack


def _open(path: Path) -> xr.Variable:
    raster = lazy_raster(path)
    if raster.sizes["band"] == 2 and raster.dtype.kind != "c":
        raster = from_bands(raster, str(path))
    return renamed(raster[0], PIXELS)


class _Folder:
    """A campaign's files by name, wherever in its folders they lie."""

    def __init__(self, path: Path) -> None:
        self.path = path
        files = sorted(find_files(path, DEPTH), key=natural_key)
        kinds = {suffix: [file for file in files if file.suffix.lower() == suffix] for suffix in (*IMAGES, ".xml")}
        kinds[".xml"] = [file for file in kinds[".xml"] if file.name.lower().startswith("pp_")]
        named = {file.stem.lower(): file for found in kinds.values() for file in found}
        self.files = dict(sorted(named.items(), key=lambda item: natural_key(item[1])))
        self.images: dict[str, xr.Variable] = {}

    def stacks(self) -> dict[str, list[Track]]:
        stacks: dict[str, dict[str, Track]] = {}
        for name in self.files:
            if match := SECONDARY.fullmatch(name):
                master, own, band, attempt = match["master"], match["pass"], match["band"], match["try"]
                key, pair, end = f"{master}_{band.upper()}_{attempt}", f"{master}_{own}_{band}", rf"_{attempt}"
                if key not in stacks:
                    stacks[key] = {master: self._master(master, band, attempt)}
                others = (f"{kind}_{pair}({{}})?{end}" for kind in ("kz", "pha_dem", "pha_fe"))
                stacks[key].setdefault(own, Track(own, f"slc_coreg_{pair}{{}}{end}", *others))
            elif match := NUMBERED.fullmatch(name):
                own = match["pass"]
                patterns = [rf"{kind}_{own}(_{{}})?" for kind in ("kz", "pha_dem")]
                # The master, number 0, may lack either file.
                needed = (pattern if int(own) or self.find(pattern, match["pol"]) else None for pattern in patterns)
                stacks.setdefault("numbered", {})[own] = Track(own, rf"slc_{own}_{{}}", *needed)
        if not stacks:
            raise InputError(
                f"{self.path}: has no F-SAR slc_coreg_* files, which are in INF/INF-SR. "
                "Give the campaign folder, or name other RAT files in input.slc."
            )
        return {name: list(tracks.values()) for name, tracks in stacks.items()}

    def _master(self, name: str, band: str, attempt: str) -> Track:
        # The master may have been processed in another try than its secondaries.
        if not self.find(rf"slc_{name}_{band}[hv]+_{attempt}", ""):
            attempt = r"\w+"
        return Track(
            name,
            rf"slc_{name}_{band}{{}}_{attempt}",
            parameters=rf"pp_{name}_{band}{{}}_{attempt}",
            incidence=rf"incidence_{name}_{band}({{}})?_{attempt}",
        )

    def find(self, pattern: str | None, polarization: str) -> Path | None:
        """The file that fits a pattern. Of two, the one named for this polarisation."""
        fits = re.compile((pattern or "").format(polarization.lower())).fullmatch
        return max(
            (file for name, file in self.files.items() if fits(name)), key=lambda file: len(file.name), default=None
        )

    def image(self, pattern: str, polarization: str) -> xr.Variable:
        if (path := self.find(pattern, polarization)) is None:
            name = re.sub(r"\(.*?\)\?|\\w\+", "*", pattern).replace("\\", "").format(polarization.lower())
            raise TomometError(f"{self.path}: has no file {name}. Add it, or move the rest of its pass away.")
        return self.images.setdefault(str(path), _open(path))

    def slc(self, track: Track, polarization: str) -> xr.Variable:
        image = self.image(track.slc, polarization)
        check_complex({str(self.find(track.slc, polarization)): image})
        patterns = [track.terrain, track.flat_earth if self.find(track.flat_earth, polarization) else None]
        phases = [self.image(pattern, polarization) for pattern in patterns if pattern]
        return flattened(image, phases) if phases else image

    def absent(self, tracks: list[Track]) -> list[Finding]:
        """A note on passes that have a kz or a phase but no image, or that the course copy's numbers skip."""
        names = [track.name for track in tracks]
        shapes = {
            re.sub(rf"(?<=_){track.name}(?=[_(])", "([^_]+)", pattern)
            for track in tracks[1:]
            for pattern in (track.kz, track.terrain)
            if pattern
        }
        matches = (re.fullmatch(shape.format("[hv]{2}"), name) for shape in shapes for name in self.files)
        absent = {match[1] for match in matches if match} - set(names)
        if not absent and all(map(str.isdigit, names)):
            absent = set(map(str, gaps(names)))
        if not absent:
            return []
        text = f"There is no image of pass {', '.join(sorted(absent))}. Add it, or do without."
        return [Finding(Code.MISSING_TRACKS, text)]

    def incidence(self, master: Track, polarization: str) -> tuple[xr.Variable, float] | None:
        """The master's incidence, and its typical value in radians."""
        if (path := self.find(master.incidence, polarization)) is None:
            return None
        incidence = _open(path)
        angles = load(incidence[incidence.shape[0] // 2])
        if not (angles := angles[angles > 0]).size:
            return None
        typical = float(np.median(angles))  # Single samples in shadow may exceed a right angle.
        if look_like_radians(typical):
            incidence.attrs["units"] = "radians"
            return incidence, typical
        incidence.attrs["units"] = "degrees"
        return incidence, np.radians(typical)

    def parameters(self, master: Track, polarization: str, incidence: float | None) -> dict[str, Any]:
        if (path := self.find(master.parameters, polarization)) is None:
            return {}
        fix = "Copy it again, or remove it."
        root = read_xml(File(str(path)), fix)
        values = {item.get("name"): item.findtext("value") for item in root.iter("parameter")}
        try:
            along, slant, resolution, chirp = (
                float(values.get(key) or 0) for key in ("ps_az", "ps_rg", "res_rg", "cbw")
            )
        except ValueError as error:
            raise FileError(path, f"is truncated or damaged ({error})", fix) from error
        found = {
            "azimuth_spacing": along,
            "range_spacing": slant / float(np.sin(incidence)) if incidence else 0,
            # The resolution allows for the weighting and for any part of the chirp that was left out.
            "range_bandwidth": LIGHT_SPEED / (2 * resolution) if resolution > 0 else chirp * (chirp > 1e5),
        }
        return {key: value for key, value in found.items() if value > 0}
