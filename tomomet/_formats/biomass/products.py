"""Finding BIOMASS L1c products in a folder, and grouping them into stacks."""

import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import NamedTuple

from tomomet._errors import TomometError
from tomomet._files.folders import File, find_files, zip_members
from tomomet._formats.biomass.annotation import Annotation, read_annotation, read_stack_id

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
            except zipfile.BadZipFile:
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
