"""BIOMASS L1c products in a folder: their names and annotations, and the stacks that they form."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache
from pathlib import Path, PurePath
from typing import NamedTuple

import numpy as np
import shapely
from numpy.typing import ArrayLike

from tomomet._errors import FileError, TomometError, UnreadableError
from tomomet._readers.files.folders import File, find_files, read_xml, stamp, zip_members


class Annotation(NamedTuple):
    polarizations: tuple[str, ...]
    shape: tuple[int, int]
    line_interval: float
    sample_interval: float
    first_sample_time: float
    azimuth_spacing: float
    no_data: float
    frequency: float
    version: str
    corrected: bool
    flattened_only: bool
    primary: str
    secondary: str
    baseline: float
    quality: int
    start_time: str
    range_bandwidth: float
    """0 if it is not given."""
    range_window: str
    """The type and the coefficient, as they are spelt in the file. Empty if they are not given."""
    direction: str | None
    """Ascending or descending, in lower case."""
    footprint: str
    """The latitude and longitude of each corner, as they are spelt in the file."""
    skp_has_holes: bool
    """Whether the processor's own correction leaves the SKP screen out where its quality is low."""


def read_annotation(file: File) -> Annotation:
    return _annotation(file, stamp(file.path))


def read_stack_id(header: File) -> str | None:
    return _stack_id(header, stamp(header.path))


# Opening each of many stacks in one folder looks at the products of them all.
@lru_cache(maxsize=8192)
def _stack_id(header: File, _stamp: object) -> str | None:
    return read_xml(header, "Download it again.").findtext(".//{*}stackID", "").strip() or None


@lru_cache(maxsize=8192)
def _annotation(file: File, _stamp: object) -> Annotation:
    root = read_xml(file, "Download it again.")
    if root.find("staCoregistrationParameters") is None:
        raise FileError(file, "has no stack fields", "Use the file of that name from annotation_coregistered.")

    def text(path: str, default: str | None = None) -> str:
        value = (root.findtext(path) or "").strip() or default
        if value is None:
            raise FileError(file, f"has no {path}", "Download it again.")
        return value

    def flag(name: str) -> bool:
        return text(f"staProcessingParameters/{name}", "false").lower() in ("true", "1")

    focusing = "processingParameters/rangeProcessingParameters"
    channels = root.findall("acquisitionInformation/polarisationList/polarisation")
    thresholds = root.iterfind("staQuality//skpCalibrationPhaseScreenQualityThreshold")
    direction = text("acquisitionInformation/orbitPass", "").lower()
    try:
        return Annotation(
            polarizations=tuple((channel.text or "").strip().replace("/", "") for channel in channels),
            shape=(int(text("sarImage/numberOfLines")), int(text("sarImage/numberOfSamples"))),
            line_interval=float(text("sarImage/azimuthTimeInterval")),
            sample_interval=float(text("sarImage/rangeTimeInterval")),
            first_sample_time=float(text("sarImage/firstSampleSlantRangeTime")),
            azimuth_spacing=float(text("sarImage/azimuthPixelSpacing")),
            no_data=float(text("sarImage/noDataValue", "-9999")),
            frequency=float(text("instrumentParameters/radarCarrierFrequency", "435e6")),
            version=text("staProcessingParameters/processorVersion", "unknown"),
            corrected=flag("skpPhaseCorrectionFlag"),
            flattened_only=flag("skpPhaseCorrectionFlatteningOnlyFlag"),
            primary=text("staCoregistrationParameters/primaryImage"),
            secondary=text("staCoregistrationParameters/secondaryImage"),
            baseline=float(text("staCoregistrationParameters/normalBaseline", "0")),
            quality=int(text("staQuality/overallProductQualityIndex", "0")),
            start_time=text("acquisitionInformation/startTime", ""),
            range_bandwidth=float(text(f"{focusing}/processingBandwidth", "0")),
            range_window=f"{text(f'{focusing}/windowType', '')} {text(f'{focusing}/windowCoefficient', '')}".strip(),
            direction=direction if direction in ("ascending", "descending") else None,
            footprint=text("sarImage/footprint", ""),
            skp_has_holes=any(float((threshold.text or "").strip() or 0) > 0 for threshold in thresholds),
        )
    except TomometError:
        raise
    except ValueError as error:
        raise FileError(file, f"has a bad number ({error})", "Download it again.") from error


DEPTH = 4
ANY_PRODUCT = re.compile(r"bio_s[123]_[a-z]{3}__1[sm]_\d{8}t\d{6}_", re.IGNORECASE)
STACK_ID = re.compile(r"BIO_S[123]_STA__ID_[A-Z0-9_]{1,100}")
STEM = 70
"""A product's files start with this many characters of its name."""

ROLES = {"_i_abs.tiff": "amplitude", "_i_phase.tiff": "phase", "_annot.xml": "annotation", "_lut.nc": "lut"}
CUTS = {"_i_abs_cut.tiff": "amplitude", "_i_phase_cut.tiff": "phase"}
"""Images of which ``tomomet fetch`` took only some tiles."""
UNFINISHED = ".unfinished"
"""``tomomet fetch`` keeps a file that ends in this, named after a product, until the stack has all its passes."""


@dataclass(frozen=True)
class Product:
    name: str
    files: dict[str, File]
    annotation: Annotation
    stack_id: str | None

    @property
    def track(self) -> str:
        """The start time and the repeat cycle, which tell the passes of a stack apart."""
        return f"{self.name[15:30]}_{self.name[57:60]}"

    @property
    def is_primary(self) -> bool:
        return self.annotation.primary == self.annotation.secondary


class Broken(NamedTuple):
    """A product that cannot be used. It spoils its own stack only."""

    name: str
    files: dict[str, File]
    problem: str
    stack_id: str | None


Member = Product | Broken


def acquisition(name: str) -> str:
    """What the name of a product shares with all of its stack, however often that was processed."""
    return "_".join([name[4:6], name[47:56], name[61:70]])


def is_cut(file: File) -> bool:
    return str(file).lower().endswith(tuple(CUTS))


def product_files(path: Path) -> Iterator[File]:
    """Every file of any BIOMASS level-1 product under `path`, inside zips too. A broken zip stands for itself."""
    for found in find_files(path, DEPTH):
        files = [File(str(found))]
        if found.suffix.lower() == ".zip":
            try:
                files = zip_members(found)
            except UnreadableError:
                files = [] if found.with_suffix("").is_dir() else files
        yield from (file for file in files if ANY_PRODUCT.match(PurePath(str(file)).name))


def find_stacks(path: Path) -> dict[str, list[Member]]:
    """The products under `path` by their stack's track, frame and identifier, in order of time."""
    members = find_products(path)
    products = [member for member in members if isinstance(member, Product)]
    families: dict[str, list[Product]] = {}
    for product in products:
        families.setdefault(product.annotation.primary, []).append(product)
    stacks: dict[str, list[Member]] = {}
    for product in products:
        stacks.setdefault(product.stack_id or _guess_stack(product, families), []).append(product)
    for broken in (member for member in members if isinstance(member, Broken)):
        alike = [name for name, (first, *_) in stacks.items() if acquisition(first.name) == acquisition(broken.name)]
        alike.sort(key=lambda name: stacks[name][0].name[71:73] != broken.name[71:73])
        stacks.setdefault(broken.stack_id or (alike[0] if alike else broken.name), []).append(broken)
    return {f"{members[0].name[61:70]} {name}": members for name, members in stacks.items()}


def _guess_stack(product: Product, families: dict[str, list[Product]]) -> str:
    """A product that came without its main header joins the stack that shares its primary."""
    name, family = product.annotation.primary, families[product.annotation.primary]
    if len({other.annotation.secondary for other in family}) < len(family):
        same_baseline = [other for other in family if other.name[71:73] == product.name[71:73]]
        if len(same_baseline) < len(family):  # The stack is there twice, once reprocessed.
            name, family = f"{name} {product.name[71:73]}", same_baseline
    ids = {other.stack_id for other in family if other.stack_id}
    return ids.pop() if len(ids) == 1 else name


def check_members(members: list[Member]) -> list[Product]:
    """Refuse a stack with a broken product, a file missing, a pass present twice, or unequal sizes."""
    for member in members:
        if isinstance(member, Broken):
            raise TomometError(member.problem)
    products = [member for member in members if isinstance(member, Product)]
    seen: dict[str, Product] = {}
    for product in products:
        where = product.files["annotation"]
        for suffix, role in ROLES.items():
            if role not in product.files:
                raise TomometError(
                    f"{where}: its product has no *{suffix} file. Download that file, or move the product away."
                )
        if (twin := seen.setdefault(product.annotation.secondary, product)) is not product:
            raise TomometError(f"{where}: is the same pass as {twin.files['annotation']}. Move one of the two away.")
        if product.annotation.shape != products[0].annotation.shape:
            raise TomometError(
                f"{where}: has the size {product.annotation.shape}, but {products[0].name} has "
                f"{products[0].annotation.shape}. Keep only the products of one stack together."
            )
    return products


def find_products(path: Path) -> list[Member]:
    copies: dict[tuple[str, PurePath], dict[str, File]] = {}
    broken: list[Member] = []
    others = []
    for file in product_files(path):
        location = PurePath(str(file))
        name, folder = location.name.lower(), location.parent
        if problem := _what_is_wrong(file):
            broken.append(Broken(location.stem.upper(), {"trace": file}, problem, _named_by(folder)))
        elif name[7:14] != "sta__1s":
            others.append(name[7:14].upper())
        elif "annotation_primary" not in folder.parts[-2:]:
            role = "header" if re.fullmatch(r"_\w\w_\w{6}\.xml", name[STEM:]) else (ROLES | CUTS).get(name[STEM:])
            if role:
                root = folder.parent if folder.name in ("measurement", "annotation_coregistered") else folder
                files = copies.setdefault((name[:STEM].upper(), root), {})
                files[role] = files.get(role, file) if is_cut(file) else file
    if not copies and not broken:
        found = f"only BIOMASS {', '.join(sorted(set(others)))} products" if others else "no BIOMASS products"
        raise TomometError(f"{path}: holds {found}. Tomography needs the L1c stack products, named BIO_S?_STA__1S_*.")
    # Of a zip and its unpacked copy, take the more complete one, or else the unpacked one.
    best: dict[str, tuple[dict[str, File], PurePath]] = {}
    stems = set()
    for (stem, root), files in sorted(copies.items(), key=lambda copy: _preference(copy[1])):
        names = [PurePath(str(files["header"])).stem] if "header" in files else []
        full = [name.upper() for name in (*names, root.stem) if name.upper().startswith(stem)]
        # Loose files do not show their product's whole name, so they count as a copy of any product with their stem.
        if stem not in best and (full or stem not in stems):
            best.setdefault(full[0][:80] if full else stem, (files, root))
            stems.add(stem)
    return [_member(name, *best[name]) for name in sorted(best)] + broken


def _what_is_wrong(file: File) -> str | None:
    if file.path.endswith(UNFINISHED):
        return (
            f"{PurePath(file.path).parent}: its download is unfinished. Run the same tomomet fetch again. "
            f"To make do with the passes that are there, delete its *{UNFINISHED} file."
        )
    if file.path.lower().endswith(".zip") and not file.member:
        return f"{file}: is truncated or not a zip. Download it again."
    return None


def _named_by(folder: PurePath) -> str | None:
    return folder.name if STACK_ID.fullmatch(folder.name) else None


def _preference(files: dict[str, File]) -> tuple[int, bool, bool]:
    return -len(files.keys() - {"header"}), any(map(is_cut, files.values())), any(f.member for f in files.values())


def _member(name: str, files: dict[str, File], root: PurePath) -> Member:
    stack_id = _named_by(root.parent)
    try:
        if "header" in files:
            stack_id = read_stack_id(files["header"]) or stack_id
        if "annotation" not in files:
            raise TomometError(
                f"{next(iter(files.values()))}: its product has no annotation_coregistered/*_annot.xml. "
                "Download that file, or move the product away."
            )
        return Product(name, files, read_annotation(files["annotation"]), stack_id)
    except TomometError as error:
        return Broken(name, files, str(error), stack_id)


DESCRIBED = re.compile(r"\w+_([AD])_\d\d_\w{6}")


class Listed(NamedTuple):
    name: str
    """For ``input.stack``."""
    path: str
    """The narrowest folder that holds the stack, for ``input.path``."""
    start: datetime | None
    end: datetime | None
    direction: str | None
    passes: int
    polarizations: tuple[str, ...]
    footprint: shapely.Polygon | None
    """In longitude and latitude. At the date line, its longitudes pass 180."""
    acquisition: str
    """The same for all processings of the same passes."""
    processing: tuple[str, str]
    """The newest processing has the largest."""
    problem: str | None
    """Why the stack cannot be opened, as far as can be seen without its images."""


def list_stacks(folder: str | Path) -> list[Listed]:
    """In order of time."""
    stacks = [_describe(name, members) for name, members in find_stacks(Path(folder)).items()]
    return sorted(stacks, key=lambda stack: (stack.start or datetime.max, stack.name))


def identify(names: list[str]) -> tuple[str, tuple[str, str]]:
    """The acquisition and the processing of a stack, from the names of its products."""
    first = min(names)
    # Commissioning has no cycles, so only the date tells its visits to a frame apart.
    visit = "" if first[54:56].isdigit() else f"_{first[15:23]}"
    return acquisition(first) + visit, max((name[71:73], name[74:80]) for name in names)


def start_time(name: str) -> datetime | None:
    with suppress(ValueError):
        return datetime.strptime(name[15:30], "%Y%m%dT%H%M%S")
    return None


def _describe(name: str, members: list[Member]) -> Listed:
    problem = None
    try:
        check_members(members)
    except TomometError as error:
        problem = str(error)
    products = [member for member in members if isinstance(member, Product)]
    annotation = next((product.annotation for product in sorted(products, key=lambda one: not one.is_primary)), None)
    times = [time for member in members if (time := start_time(member.name))]
    direction = annotation.direction if annotation else None
    # The identifier of a stack that lacks passes still gives its span and its direction.
    if problem and (match := DESCRIBED.fullmatch(members[0].stack_id or "")):
        times += filter(None, (start_time(match[0]), start_time(match[0][16:])))
        direction = direction or {"A": "ascending", "D": "descending"}[match[1]]
    folders = [os.path.dirname(os.path.abspath(file.path)) for member in members for file in member.files.values()]
    return Listed(
        name,
        os.path.commonpath(folders),
        min(times, default=None),
        max(times, default=None),
        direction,
        len(products),
        annotation.polarizations if annotation else (),
        _footprint(annotation.footprint) if annotation else None,
        *identify([member.name for member in members]),
        problem,
    )


def footprint(corners: ArrayLike) -> shapely.Polygon | None:
    """Around points (n, 2) of longitude and latitude, taking the short way at the date line."""
    longitude, latitude = np.transpose(np.asarray(corners, float))
    hull = shapely.multipoints(np.transpose([np.unwrap(longitude, period=360), latitude])).convex_hull
    return hull if hull.area > 0 else None


def _footprint(text: str) -> shapely.Polygon | None:
    with suppress(ValueError):
        return footprint(np.array(text.split(), float).reshape(-1, 2)[:, ::-1])
    return None
