"""What ``inspect`` shows of a stack: its geometry, the window that suits it, and anything suspicious."""

import math
import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._config.campaign import LARGEST_WINDOW, CalibrationSettings, Campaign, MultilookSettings
from tomomet._config.input import InputSettings
from tomomet._errors import TomometError
from tomomet._estimators.geometry import height_of_ambiguity, vertical_resolution
from tomomet._estimators.looks import measure_oversampling
from tomomet._findings import Code, Finding, TomometWarning, notes_of
from tomomet._geo.positions import scene_bounds
from tomomet._maps import PIXELS, Pair
from tomomet._pipeline.corrections import Correction, Corrections, choose_corrections, with_decorrelation
from tomomet._pipeline.grid import make_grid
from tomomet._pipeline.patches import PatchReader
from tomomet._pipeline.survey import survey_input
from tomomet._readers.files.dates import first_and_last
from tomomet._readers.formats.table import FORMATS
from tomomet._readers.opening import cut_to_area, open_scene
from tomomet._readers.source import source_of
from tomomet._readers.stack.checks import has_false_phases
from tomomet._readers.stack.choices import listed
from tomomet._readers.stack.layout import data_name
from tomomet._readers.stack.sampling import patches

ENOUGH_LOOKS = 50
TOO_FEW_LOOKS = 25
"""Covariances with fewer looks than this are averaged further. Others keep their resolution."""


class Window(NamedTuple):
    sides: Pair
    looks: float | None
    remark: str


def choose_window(stack: xr.Dataset, settings: InputSettings, stated: Pair | None = None) -> Window:
    """The `stated` window, or the smallest that is about square on the ground and holds enough looks."""
    spacing = [stack.attrs.get(f"{axis}_spacing", 0.0) for axis in PIXELS]
    own = stack.attrs.get("looks")
    if "covariance" in stack and (own is None or own >= TOO_FEW_LOOKS):
        sides = stated or (1, 1)
        return Window(sides, own and own * math.prod(sides), "These covariances are averaged already.")
    images = list(patches(stack.variables["slc"], 64)) if "slc" in stack and not settings.oversampling else []
    # Inverse weighting and the Capon profiles need clearly more looks than tracks.
    wanted = max(ENOUGH_LOOKS, 2 * stack.sizes["track"])
    steps = spacing if all(spacing) else [1.0, 1.0]
    height, width = (min(stack.sizes[axis], LARGEST_WINDOW) for axis in PIXELS)
    for count in range(1, LARGEST_WINDOW + 1):
        rows, columns = (max(1, round(count * max(steps) / step)) for step in steps)
        sides = stated or (min(rows, height), min(columns, width))
        is_last = sides in (stated, (height, width))
        looks: float = math.prod(sides) * (own or 1)
        if "slc" in stack and (looks >= wanted or is_last):
            looks /= settings.oversampling or measure_oversampling(images, sides)
        if looks >= wanted or is_last:
            break
    ground = f"{sides[0] * steps[0]:.0f} x {sides[1] * steps[1]:.0f} m on the ground and " if all(spacing) else ""
    return Window(sides, looks, f"This one is {ground}about {looks:.0f} looks.")


PATCH = 32


class Summary(NamedTuple):
    scene: xr.Dataset
    stack: xr.Dataset
    """The part of the scene under any study area."""
    kz: NDArray[np.float64]
    """(2, track), at near and at far range."""
    window: Window
    plan: Corrections | None
    """None if no sample could be read."""
    notes: list[Finding]


def summarize(settings: InputSettings, campaign: Campaign | None = None) -> Summary:
    """With no `campaign`, the corrections are those of a run with the window that `init` chooses."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TomometWarning)
        scene = open_scene(settings)
    stack = cut_to_area(scene, settings)
    kz = _edge_kz(stack["kz"])
    window = choose_window(scene, settings, make_grid(scene, campaign.multilook).window if campaign else None)
    plan = _plan(scene, stack, window, campaign.calibration if campaign else CalibrationSettings.model_construct())
    notes = [*notes_of(stack.attrs), *_geometry_notes(stack, kz), *_image_notes(stack, plan)]
    return Summary(scene, stack, kz, window, plan, notes)


def _plan(scene: xr.Dataset, stack: xr.Dataset, window: Window, settings: CalibrationSettings) -> Corrections | None:
    multilook = MultilookSettings.model_construct(window=window.sides)
    try:
        survey = survey_input(PatchReader(scene, make_grid(scene, multilook)))
    except TomometError:
        return None
    looks_per_sample = window.looks and window.looks / math.prod(window.sides)
    plan = choose_corrections(scene, survey, looks_per_sample, settings)
    part = stack if all(stack.sizes[dim] >= side for dim, side in zip(PIXELS, window.sides, strict=True)) else scene
    plan = with_decorrelation(plan, scene, part, make_grid(part, multilook), looks_per_sample, settings)
    if not has_false_phases(scene):
        return plan
    phase = Correction(applied=False, text="Phases and gains cannot be judged in this stack.", warning=False)
    return replace(plan, entries=plan.entries | {"phase": phase}, needs_calibration=False)


def describe(summary: Summary) -> str:
    scene, stack, kz, _, plan, notes = summary
    corrections = list(plan.entries.values()) if plan else []
    notes = notes + (plan.warnings if plan else [])
    bounds = scene_bounds(scene)
    attrs, names = stack.attrs, stack["track"].values.tolist()
    looks = f"{attrs['looks']:g} looks" if "looks" in attrs else "looks unknown"
    kind = f"covariance matrices, {looks}" if "covariance" in stack else "SLC images"
    spacing = [f"{attrs[key]:.3g} m" if key in attrs else "unknown" for key in ("azimuth_spacing", "range_spacing")]
    offered, chosen = source_of(stack).polarizations, ", ".join(listed(attrs.get("polarization")))
    geolocation = "map grid" if "crs" in attrs else "latitude and longitude" if "latitude" in stack else None
    facts = {
        "Format": f"{FORMATS[attrs['format']].title}: {kind}",
        "Size": f"{scene.sizes['azimuth']} x {scene.sizes['range']} samples (azimuth x range)",
        "Study area": stack is not scene and f"{stack.sizes['azimuth']} x {stack.sizes['range']} of them",
        "Ground spacing": " x ".join(spacing).replace("unknown x unknown", "unknown"),
        "Tracks": f"{len(names)}{_dates(stack)}",
        "Polarisations": f"{', '.join(offered)} (using {chosen})" if offered else "not named",
        "Power": attrs.get("radiometry"),
        "Geolocation": geolocation or "none, so GeoTIFFs will be in radar geometry",
        "Bounds": bounds and "{:.4f},{:.4f},{:.4f},{:.4f} (west, south, east, north)".format(*bounds),
        "Sign in files": f"{attrs['sign']}; the kz below is for exp(+j kz z)",
        "Heights": attrs.get("height_reference", "z = 0 is the surface to which the images were flattened."),
    }
    titles = [name if name == str(number) else f"{number} {name}" for number, name in enumerate(names)]
    rows = [(f"  {title}", *(f"{value + 0:.4f}" for value in kz[:, number])) for number, title in enumerate(titles)]
    for title, measure in (
        ("Vertical resolution (m)", vertical_resolution),
        ("Height of ambiguity (m)", height_of_ambiguity),
    ):
        rows.append((title, *(f"{value:.1f}" for value in measure(kz))))
    rows.insert(0, ("kz (rad/m)", "near range", "far range"))
    width = max(len(row[0]) for row in rows)
    return "\n".join(
        [
            attrs["source"],
            *(f"{title:<16}{fact}" for title, fact in facts.items() if fact),
            "",
            *(f"{title:<{width}}  {near:>10}  {far:>10}" for title, near, far in rows),
            "",
            *(correction["text"] for correction in corrections if not correction["warning"]),
            *(
                [f"Check: {note.text}" for note in notes]
                or [f"Nothing {'else ' * bool(plan and plan.needs_calibration)}looks suspicious."]
            ),
        ]
    )


def _dates(stack: xr.Dataset) -> str:
    if dates := first_and_last(stack):
        return f", from {dates[0]} to {dates[1]}"
    return f", over {np.ptp(stack['time'].values.astype('M8[D]'))}" if "time" in stack.coords else ""


def _edge_kz(kz: xr.DataArray) -> NDArray[np.float64]:
    """kz at the first and the last range sample that has one, on the line nearest the middle that has any."""
    for share in (0.5, 0.25, 0.75, 0.1, 0.9):
        line = kz.isel(azimuth=int(share * kz.sizes.get("azimuth", 1)), missing_dims="ignore").values
        line = line.reshape(len(line), -1).T
        if (valid := line[np.isfinite(line).all(axis=1) & (np.ptp(line, axis=1) > 0)]).size:
            return valid[[0, -1]].astype(float)
    return np.full((2, kz.sizes["track"]), np.nan)


def _geometry_notes(stack: xr.Dataset, kz: NDArray[np.float64]) -> list[Finding]:
    if not np.isfinite(kz).all():
        text = "No line that was sampled has a kz for all tracks. Check input.kz, or leave out a track."
        return [Finding(Code.MISSING_KZ, text)]
    notes, resolution, ambiguity = [], vertical_resolution(kz), height_of_ambiguity(kz)
    if resolution.min() < 0.5 or resolution.max() > 500:
        text = "The vertical resolution is implausible. kz must be in rad/m, not baselines or degrees."
        notes.append(Finding(Code.IMPLAUSIBLE_KZ, text))
    elif ambiguity.min() < 30:
        text = f"The height of ambiguity falls to {ambiguity.min():.0f} m. Taller forest will fold over."
        notes.append(Finding(Code.LOW_AMBIGUITY_HEIGHT, text))
    order, names = np.argsort(kz[0]), stack["track"].values
    for gap in np.flatnonzero(np.abs(np.diff(kz[:, order])).max(axis=0) < 1e-4 * np.ptp(kz[0])):
        text = f"Tracks {names[order[gap]]} and {names[order[gap + 1]]} have the same kz. Is one there twice?"
        notes.append(Finding(Code.DUPLICATE_TRACK, text))
    return notes


def _image_notes(stack: xr.Dataset, plan: Corrections | None) -> list[Finding]:
    """What a few small patches show about each track."""
    powers = []
    for patch in patches(stack.variables[data_name(stack)], PATCH):
        power = np.abs(patch) ** 2 if "slc" in stack else np.einsum("arii->iar", patch).real
        powers.append(np.nan_to_num(power, posinf=0).reshape(len(power), -1).astype(float))
    power = np.concatenate(powers, axis=1) if powers else np.zeros((1, 1))
    valid = power > 0
    if not valid.any():
        text = "No data was found at the places that were sampled. The files may be empty or damaged."
        return [Finding(Code.NO_DATA, text)]
    notes, names = [], stack["track"].values
    if empty := names[~valid.any(axis=1)].tolist():
        text = (
            f"No data was found for {', '.join(empty)}. A sample counts only if all tracks have it: see input.tracks."
        )
        notes.append(Finding(Code.EMPTY_TRACK, text))
    level = 10 * np.log10([np.median(row[row > 0]) if row.any() else np.nan for row in np.maximum(power, 0)])
    odd = names[np.abs(level - np.nanmedian(level)) > 6].tolist()
    if odd and not (plan and (plan.needs_calibration or plan.entries["phase"]["applied"])):
        text = f"The power of {', '.join(odd)} is over 6 dB from the other tracks'. Check the calibration."
        notes.append(Finding(Code.UNEVEN_POWER, text))
    if "covariance" in stack and np.allclose(power[valid], 1, atol=1e-3):
        text = "The matrices have a unit diagonal: they are coherences, so the power map is relative."
        notes.append(Finding(Code.COHERENCE_MATRICES, text))
    if "covariance" in stack and "looks" not in stack.attrs:
        text = "The number of looks is unknown, so there will be no error maps. Give input.looks."
        notes.append(Finding(Code.UNKNOWN_LOOKS, text))
    return notes
