"""ESA BIOMASS L1c stacks: a folder of products, unpacked or zipped, one for each pass."""

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import xarray as xr

from tomomet._config.input import InputSettings, window_text
from tomomet._errors import InputError, TomometError
from tomomet._findings import Code, Finding, add_notes
from tomomet._geo.interpolation import interpolated
from tomomet._lazy import combined, joined, lazy, update_storage, with_blocks, zeros_like
from tomomet._maps import PIXELS
from tomomet._readers.files.rasters import check_complete, open_dataset
from tomomet._readers.formats.biomass.pixels import SLOPES, LookUpTables, Pass, sample_reader
from tomomet._readers.formats.biomass.products import Product, check_members, find_stacks, is_cut, product_files
from tomomet._readers.guessing.track_names import gaps
from tomomet._readers.source import update_source
from tomomet._readers.stack.checks import MIN_TRACKS
from tomomet._readers.stack.choices import choose_polarizations, choose_stack, track_numbers
from tomomet._readers.stack.layout import AXES
from tomomet._units import LIGHT_SPEED


def with_geometry(stack: xr.Dataset, products: Sequence[Product], tables: LookUpTables) -> xr.Dataset:
    """The stack of these products with all of its geometry that they give. `tables` are the primary's."""
    annotation = products[0].annotation
    for name, spellings in (("incidence", ("incidenceAngle",)), ("slope", SLOPES)):
        if found := next(filter(tables.has_values, spellings), None):
            angle = interpolated(tables[found], tables.grid, annotation.shape)
            angle.attrs["units"] = "degrees"
            stack = stack.assign({name: angle})
    if annotation.range_bandwidth > 0:
        stack = stack.assign_attrs(range_bandwidth=annotation.range_bandwidth)
        with suppress(ValueError):
            stack = stack.assign_attrs(range_window=window_text(annotation.range_window))
    with suppress(ValueError):  # The names of the tracks give the times too, to a second.
        times = np.array([product.annotation.start_time for product in products], "datetime64[ns]")
        if not np.isnat(times).any():
            stack = stack.assign_coords(time=("track", times))
    return stack


KZ, FLATTENING, GROUND = "waveNumbers", "flatteningPhaseScreen", "skpCalibrationPhaseScreen"
FACTORS = {"sigma0": "sigmaNought", "gamma0": "gammaNought"}
SIGN_KNOWN_FROM = (4, 4, 1)
SKP_FAILED = 1 << 24

ON_GROUND = (
    "z = 0 is the ground as estimated by the product's SKP calibration, which is to be trusted only in forest. "
    "Its elevation is not known: for ground_elevation, set input.skp_screens: false and calibration.method: self."
)
ON_DEM = "z = 0 is the Copernicus DEM, a surface model that lies well above the ground in forest."


def detect(path: Path) -> bool:
    return any(product_files(path))


def read(settings: InputSettings) -> xr.Dataset:
    products = check_members(choose_stack(find_stacks(Path(settings.path)), settings))
    if len(products) < MIN_TRACKS:
        raise TomometError(
            f"{settings.path}: holds {len(products)} product(s) of this stack, but tomography needs {MIN_TRACKS} or "
            "more. Each product is one pass: give the folder that holds them all."
        )
    offered = [
        name
        for name in products[0].annotation.polarizations
        if all(name in p.annotation.polarizations for p in products)
    ]
    if not offered:
        raise TomometError(f"{settings.path}: its products share no polarisation. Keep only those of one stack.")
    chosen, shape = choose_polarizations(offered, settings), products[0].annotation.shape
    blocks = [_check_rasters(product) for product in products]
    tables = [LookUpTables(product) for product in products]
    geometry = next((table for product, table in zip(products, tables, strict=True) if product.is_primary), tables[0])
    names = [product.track for product in products]
    used = [(products[number], tables[number]) for number in track_numbers(names, settings)]
    to_ground, notes = _check_calibration(used, wanted=settings.skp_screens is not False)
    # Without its primary, a stack has a gap on purpose.
    if any(product.is_primary for product in products) and (skipped := gaps(names)):
        text = f"There is no product of repeat cycle {', '.join(map(str, skipped))}. Download it, or do without."
        notes.append(Finding(Code.MISSING_TRACKS, text))
    sign, sign_notes = _find_sign(used, geometry)
    measure = settings.radiometry or "beta0"
    factors = [geometry.on_grid(FACTORS[measure], table.grid) if measure in FACTORS else None for table in tables]
    passes = [_plan_pass(*own, chosen, to_ground) for own in zip(products, tables, factors, strict=True)]

    sizes = (len(chosen), len(products), *shape)
    slc = lazy(("polarization", *AXES["slc"]), sizes, np.complex64, sample_reader(passes))
    # Values made from an amplitude and a phase need no check that they are complex, which would decode a block twice.
    update_storage(slc, checked_tracks=len(used))
    lacking = 0.0
    if cuts := [file for product, _ in used for file in product.files.values() if is_cut(file)]:
        from tomomet._readers.formats.biomass.cuts import find_coverage

        held_blocks, lacking, about = find_coverage(cuts, geometry, blocks[0], settings)
        update_storage(slc, held_blocks=held_blocks)
        notes += about
    variables = {
        "slc": with_blocks(slc, dict(zip(PIXELS, blocks[0], strict=True))),
        "kz": joined("track", [_kz(product, table) for product, table in zip(products, tables, strict=True)]),
    }
    if geometry.has_values("latitude"):
        for name in ("latitude", "longitude"):
            variables[name] = interpolated(geometry[name], geometry.grid, shape, longitude=name == "longitude")
    attrs = {"sign": sign, "radiometry": measure, "height_reference": ON_GROUND if to_ground else ON_DEM}
    stack = xr.Dataset(variables, {"polarization": chosen, "track": names}, attrs)
    stack = with_geometry(stack, products, geometry)
    if not to_ground and geometry.has_values("height"):
        stack["surface"] = interpolated(geometry["height"], geometry.grid, shape)
        stack.attrs["vertical_datum"] = "WGS 84 ellipsoid"
    stack.attrs["orbit_direction"] = products[0].annotation.direction
    stack.attrs["azimuth_spacing"] = products[0].annotation.azimuth_spacing
    add_notes(stack.attrs, notes if settings.sign else notes + sign_notes)
    paths = sorted({file.path for product in products for file in product.files.values()})
    update_source(stack, files=tuple(paths), polarizations=tuple(offered), not_fetched=lacking)
    return stack


def _check_rasters(product: Product) -> tuple[int, int]:
    """Compare both TIFFs with the annotation, and return their tile size."""
    expected = (len(product.annotation.polarizations), *product.annotation.shape)
    for file in (product.files["amplitude"], product.files["phase"]):
        with open_dataset(file, kept=True) as dataset:
            if (found := (dataset.count, *dataset.shape)) != expected:
                raise TomometError(
                    f"{file}: has {found} bands, lines and samples, but its annotation says {expected}. "
                    "Download the product again."
                )
            check_complete(dataset, file)
            tile = dataset.block_shapes[0]
    return tile


def _kz(product: Product, tables: LookUpTables) -> xr.Variable:
    kz = interpolated(tables[KZ], tables.grid, product.annotation.shape)
    return zeros_like(kz) if product.is_primary else kz


def _check_calibration(used: list[tuple[Product, LookUpTables]], *, wanted: bool) -> tuple[bool, list[Finding]]:
    """Whether all passes are to be calibrated to the ground, and what is doubtful about that."""
    notes, missing, calibrated = [], [], []
    for product, tables in used:
        if wanted and product.annotation.quality & SKP_FAILED:
            text = f"The quality index of {product.track} says that its SKP estimation failed."
            notes.append(Finding(Code.SKP_FAILED, text))
        if product.is_primary:
            continue
        if not tables.has_values(KZ):
            raise InputError(f"{tables.file}: its {KZ} table is empty. Leave the pass out with input.tracks.")
        if not tables.has_values(GROUND):
            missing.append(product.track)
        elif product.annotation.corrected and not product.annotation.flattened_only:
            calibrated.append(product)
    if not wanted:
        if holed := [product for product in calibrated if product.annotation.skp_has_holes]:
            raise InputError(
                f"{holed[0].files['annotation']}: the processor has applied the SKP screen in some places only, so it "
                "cannot be taken out again. Remove input.skp_screens."
            )
        return False, notes
    if missing and calibrated:
        raise InputError(
            f"{calibrated[0].files['annotation']}: is calibrated to the ground, but there is no SKP screen for "
            f"{', '.join(missing)}, so they share no z = 0. Leave those out with input.tracks."
        )
    if missing:
        text = (
            f"There is no SKP phase screen for {', '.join(missing)}. The images are only flattened, whatever their "
            "flags say: heights count from the DEM, and phase errors remain."
        )
        notes.append(Finding(Code.MISSING_SKP_SCREEN, text))
    return not missing, notes


def _plan_pass(
    product: Product, tables: LookUpTables, factor: xr.Variable | None, polarizations: list[str], to_ground: bool
) -> Pass:
    """How to decode a pass, with the screens that are left to apply. Both are zero for the primary."""
    annotation = product.annotation
    has_ground = not product.is_primary and tables.has_values(GROUND)
    # The flags repeat the processor's configuration. It corrects inside its SKP step, so not if that did not run.
    flat = annotation.corrected and has_ground
    calibrated = flat and not annotation.flattened_only
    ground = tables[GROUND] if has_ground and to_ground != calibrated else None
    if ground is not None and calibrated:  # It is in the pixels, and not wanted there.
        ground = combined(np.negative, ground.dims, ground.dtype, ground)
    return Pass(
        amplitude=product.files["amplitude"],
        phase=product.files["phase"],
        bands=tuple(annotation.polarizations.index(name) for name in polarizations),
        no_data=annotation.no_data,
        grid=tables.grid,
        flattening=None if flat or product.is_primary else tables[FLATTENING],
        ground=ground,
        radiometry=factor,
        ends_at_last_node=flat,
    )


def _find_sign(used: list[tuple[Product, LookUpTables]], geometry: LookUpTables) -> tuple[str, list[Finding]]:
    """The phase convention, from how kz compares with the normal baseline, and what is doubtful about it."""
    first, notes = used[0][0].annotation, []
    slant_range = LIGHT_SPEED / 2 * (first.first_sample_time + first.sample_interval * first.shape[1] / 2)
    sine = np.sin(np.radians(np.nan_to_num(geometry.typical("incidenceAngle"), nan=28.0)))
    per_metre = 4 * np.pi * first.frequency / (LIGHT_SPEED * slant_range * sine)
    ratios = np.array(
        [
            table.typical(KZ) / (per_metre * product.annotation.baseline)
            for product, table in used
            # A short baseline can change its sign along the scene.
            if abs(product.annotation.baseline) > 100
        ]
    )
    ratios = ratios[np.isfinite(ratios)]
    sign = "plus" if ratios.size and (ratios > 0).all() else "minus"
    advice = "Check that the canopy lies above 0 m, and set input.sign to plus or minus."
    if sign == "plus":
        text = f"kz has the sign of normalBaseline, unlike in current products, so the sign is taken as plus. {advice}"
        notes.append(Finding(Code.UNCERTAIN_SIGN, text))
    elif (ratios > 0).any():
        notes.append(Finding(Code.UNCERTAIN_SIGN, f"kz opposes normalBaseline in only some of the passes. {advice}"))
    if (np.abs(np.log2(np.abs(ratios) + 1e-9)) > 1).any():
        text = "kz is not within a factor of 2 of what normalBaseline gives, so heights may be to a wrong scale."
        notes.append(Finding(Code.KZ_BASELINE_MISMATCH, text))
    versions = sorted({product.annotation.version for product, _ in used})
    if old := [text for text in versions if tuple(map(int, re.findall(r"\d+", text)[:3])) < SIGN_KNOWN_FROM]:
        text = f"The sign of heights is uncertain for processor version {', '.join(old)} (before 4.4.1). {advice}"
        notes.append(Finding(Code.UNCERTAIN_SIGN, text))
    return sign, notes
