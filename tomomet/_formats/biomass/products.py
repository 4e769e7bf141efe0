"""Finding BIOMASS L1c products in a folder, reading their annotations and grouping them into stacks."""

import re
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import NamedTuple
from xml.etree import ElementTree

from tomomet._errors import TomometError
from tomomet._files.folders import File, find_files, zip_members

DEPTH = 4
ANY_PRODUCT = re.compile(r"bio_s[123]_[a-z]{3}__1[sm]_\d{8}t\d{6}_", re.IGNORECASE)
STEM = 70
"""A product's files start with this many characters of its name."""

ROLES = {"_i_abs.tiff": "amplitude", "_i_phase.tiff": "phase", "_annot.xml": "annotation", "_lut.nc": "lut"}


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


def product_files(path: Path) -> Iterator[File]:
    """Every file of any BIOMASS level-1 product under `path`, inside zips too."""
    for found in find_files(path, DEPTH):
        files = [File(str(found))]
        if found.suffix.lower() == ".zip":
            try:
                files = zip_members(found)
            except zipfile.BadZipFile as error:
                if ANY_PRODUCT.match(found.name) and not found.with_suffix("").is_dir():
                    raise TomometError(f"{found}: is truncated or not a zip. Download it again.") from error
        yield from (file for file in files if ANY_PRODUCT.match(PurePath(str(file)).name))


def find_stacks(path: Path) -> dict[str, list[Product]]:
    """The products under `path` by their stack's track, frame and identifier, in order of time."""
    products = _find_products(path)
    stacks: dict[str, list[Product]] = {}
    for product in products:
        # A product that came without its main header joins the stack that shares its primary.
        ids = {other.stack_id for other in products if other.annotation.primary == product.annotation.primary} - {None}
        name = product.stack_id or (ids.pop() if len(ids) == 1 else None) or product.annotation.primary
        stacks.setdefault(name, []).append(product)
    return {f"{members[0].name[61:70]} {name}": members for name, members in stacks.items()}


def check_members(products: list[Product]) -> None:
    """Refuse a stack with a file missing, a pass present twice, or unequal sizes."""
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


def _find_products(path: Path) -> list[Product]:
    copies: dict[tuple[str, PurePath], dict[str, File]] = {}
    others = []
    for file in product_files(path):
        location = PurePath(str(file))
        name, folder = location.name.lower(), location.parent
        if name[7:14] != "sta__1s":
            others.append(name[7:14].upper())
        elif "annotation_primary" not in folder.parts[-2:]:
            role = "header" if re.fullmatch(r"_\w\w_\w{6}\.xml", name[STEM:]) else ROLES.get(name[STEM:])
            if role:
                root = folder.parent if folder.name in ("measurement", "annotation_coregistered") else folder
                copies.setdefault((name[:STEM].upper(), root), {})[role] = file
    if not copies:
        found = f"only BIOMASS {', '.join(sorted(set(others)))} products" if others else "no BIOMASS products"
        raise TomometError(f"{path}: holds {found}. Tomography needs the L1c stack products, named BIO_S?_STA__1S_*.")
    # Of a zip and its unpacked copy, take the more complete one, or else the unpacked one.
    best: dict[str, dict[str, File]] = {}
    for (stem, root), files in sorted(copies.items(), key=lambda copy: _preference(copy[1])):
        names = [PurePath(str(files["header"])).stem] if "header" in files else []
        full = [name.upper() for name in (*names, root.stem) if name.upper().startswith(stem)]
        # Loose files do not show their product's whole name, so they count as a copy of any product with their stem.
        if stem not in best and (full or not any(name.startswith(stem) for name in best)):
            best.setdefault(full[0][:80] if full else stem, files)
    return [_product(name, files) for name, files in sorted(best.items())]


def _preference(files: dict[str, File]) -> tuple[int, bool]:
    return -len(files.keys() - {"header"}), any(file.member for file in files.values())


def _product(name: str, files: dict[str, File]) -> Product:
    if "annotation" not in files:
        raise TomometError(
            f"{next(iter(files.values()))}: its product has no annotation_coregistered/*_annot.xml. "
            "Download that file, or move the product away."
        )
    stack_id = _parse(files["header"]).findtext(".//{*}stackID", "").strip() if "header" in files else None
    return Product(name, files, read_annotation(files["annotation"]), stack_id or None)


def _parse(file: File) -> ElementTree.Element:
    try:
        with file.open() as stream:
            return ElementTree.parse(stream).getroot()
    except (ElementTree.ParseError, zipfile.BadZipFile, zlib.error, OSError) as error:
        raise TomometError(f"{file}: is truncated or damaged ({error}). Download it again.") from error


def read_annotation(file: File) -> Annotation:
    root = _parse(file)
    if root.find("staCoregistrationParameters") is None:
        raise TomometError(f"{file}: has no stack fields. Use the file of that name from annotation_coregistered.")

    def text(path: str, default: str | None = None) -> str:
        value = (root.findtext(path) or "").strip() or default
        if value is None:
            raise TomometError(f"{file}: has no {path}. Download it again.")
        return value

    def flag(name: str) -> bool:
        return text(f"staProcessingParameters/{name}", "false").lower() in ("true", "1")

    focusing = "processingParameters/rangeProcessingParameters"
    channels = root.findall("acquisitionInformation/polarisationList/polarisation")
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
        )
    except TomometError:
        raise
    except ValueError as error:
        raise TomometError(f"{file}: has a bad number ({error}). Download it again.") from error
