"""DLR F-SAR campaigns: RAT files in the FLxx/PSxx/<try> folders, or the numbered files of ESA's course copy."""

import re
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np
import xarray as xr

from tomomet._errors import TomometError
from tomomet._files.folders import find_files
from tomomet._files.lazy import joined, zeros_like
from tomomet._files.rat import rat_image
from tomomet._formats.parts.complexes import flattened
from tomomet._formats.parts.images import check_complex, check_same_size
from tomomet._settings.input import InputSettings
from tomomet._stack.choices import choose_polarizations, choose_stack, natural_key
from tomomet._stack.wavenumbers import is_stated

DEPTH = 6
SECONDARY = re.compile(
    r"slc_coreg_(?P<master>[^_]+)_(?P<pass>[^_]+)_(?P<band>[a-z]+)(?P<pol>[hv]{2})_(?P<try>\w+)\.rat"
)
NUMBERED = re.compile(r"slc_(?P<pass>\d+)_(?P<pol>[hv]{2})\.rat")
REFERENCE = "z = 0 is the DEM that the pha_dem files were made from."


class Track(NamedTuple):
    """Patterns for the names of one pass's files, in lower case, with ``{}`` for the polarisation."""

    name: str
    slc: str
    kz: str | None = None
    terrain: str | None = None
    flat_earth: str | None = None
    parameters: str | None = None
    incidence: str | None = None


def detect(path: Path) -> bool:
    names = (file.name.lower() for file in find_files(path, DEPTH))
    return any(SECONDARY.fullmatch(name) or NUMBERED.fullmatch(name) for name in names)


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
    attrs = {"sign": "minus", "height_reference": REFERENCE, **folder.spacings(tracks[0], chosen[0])}
    stack = xr.Dataset(variables, {"polarization": chosen, "track": [track.name for track in tracks]}, attrs)
    stack.encoding |= {"source_files": sorted(folder.images), "polarizations": offered}
    return stack


class _Folder:
    """A campaign's files by name, wherever in its folders they lie."""

    def __init__(self, path: Path) -> None:
        self.path = path
        files = sorted((file for file in find_files(path, DEPTH) if file.suffix in (".rat", ".xml")), key=natural_key)
        self.files = {file.name.lower(): file for file in files}
        self.images: dict[str, xr.Variable] = {}

    def stacks(self) -> dict[str, list[Track]]:
        stacks: dict[str, dict[str, Track]] = {}
        for name in self.files:
            if match := SECONDARY.fullmatch(name):
                master, own, band, attempt = match["master"], match["pass"], match["band"], match["try"]
                key, pair, end = f"{master}_{band.upper()}_{attempt}", f"{master}_{own}_{band}", rf"_{attempt}\.rat"
                if key not in stacks:
                    stacks[key] = {master: self._master(master, band, attempt)}
                others = (f"{kind}_{pair}({{}})?{end}" for kind in ("kz", "pha_dem", "pha_fe"))
                stacks[key].setdefault(own, Track(own, f"slc_coreg_{pair}{{}}{end}", *others))
            elif match := NUMBERED.fullmatch(name):
                own = match["pass"]
                patterns = [rf"{kind}_{own}(_{{}})?\.rat" for kind in ("kz", "pha_dem")]
                # The master, number 0, may lack either file.
                needed = (pattern if int(own) or self.find(pattern, match["pol"]) else None for pattern in patterns)
                stacks.setdefault("numbered", {})[own] = Track(own, rf"slc_{own}_{{}}\.rat", *needed)
        if not stacks:
            raise TomometError(
                f"{self.path}: has no F-SAR slc_coreg_*.rat files, which are in INF/INF-SR. "
                "Give the campaign folder, or name other RAT files in input.slc."
            )
        return {name: list(tracks.values()) for name, tracks in stacks.items()}

    def _master(self, name: str, band: str, attempt: str) -> Track:
        # The master may have been processed in another try than its secondaries.
        if not self.find(rf"slc_{name}_{band}[hv]+_{attempt}\.rat", ""):
            attempt = r"\w+"
        return Track(
            name,
            rf"slc_{name}_{band}{{}}_{attempt}\.rat",
            parameters=rf"pp_{name}_{band}{{}}_{attempt}\.xml",
            incidence=rf"incidence_{name}_{band}({{}})?_{attempt}\.rat",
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
        return self.images.setdefault(str(path), rat_image(path))

    def slc(self, track: Track, polarization: str) -> xr.Variable:
        image = self.image(track.slc, polarization)
        check_complex({str(self.find(track.slc, polarization)): image})
        patterns = [track.terrain, track.flat_earth if self.find(track.flat_earth, polarization) else None]
        phases = [self.image(pattern, polarization) for pattern in patterns if pattern]
        return flattened(image, phases) if phases else image

    def spacings(self, master: Track, polarization: str) -> dict[str, float]:
        if (path := self.find(master.parameters, polarization)) is None:
            return {}
        try:
            values = {item.get("name"): item.findtext("value") for item in ElementTree.parse(path).iter("parameter")}
            spacings = {"azimuth_spacing": float(values.get("ps_az") or 0), "range_spacing": 0.0}
            slant = float(values.get("ps_rg") or 0)
        except (ElementTree.ParseError, ValueError) as error:
            raise TomometError(f"{path}: is truncated or damaged ({error}). Copy it again, or remove it.") from error
        if path := self.find(master.incidence, polarization):
            incidence = rat_image(path)
            angles = incidence[incidence.shape[0] // 2].values
            if (angles := angles[angles > 0]).size:
                angle = np.median(angles)
                spacings["range_spacing"] = slant / float(np.sin(angle if angle < np.pi / 2 else np.radians(angle)))
        return {key: value for key, value in spacings.items() if value > 0}
