"""What the page shows, section by section."""

import json
from collections.abc import Sequence
from datetime import date
from pathlib import PurePath
from typing import Any

import numpy as np
import xarray as xr

from tomomet._analysis.diagnosis import CORRECTIONS, JUDGED, Diagnosis, diagnose, survey_tracks
from tomomet._analysis.places import Store, kept_pixels, mosaic_profiles
from tomomet._analysis.profiles import make_profiles
from tomomet._analysis.references.adjusting import check_adjusted
from tomomet._analysis.references.comparison import check_reference, pair_up
from tomomet._analysis.references.matching import Matches
from tomomet._analysis.sample import counted_flags, has_area, layers_of, read_sample, split_polarizations
from tomomet._analysis.slices import InputUnavailableError, Slice, choose_cuts, kept_slices, read_slices
from tomomet._estimators.geometry import height_of_ambiguity, vertical_resolution
from tomomet._findings import Finding, notes_of
from tomomet._geo.positions import is_located
from tomomet._maps import ADJUSTED, PIXELS, StackStatus
from tomomet._output import charts
from tomomet._output.charts import screens_figure
from tomomet._output.report.explorer import MOST_POLARIZATIONS, choose_layers, describe_explorer, read_layers
from tomomet._output.report.stills import LARGE, draw_curve, draw_frame, draw_still, embed
from tomomet._output.report.view import View, find_overlays, make_view, name_degrees
from tomomet._readers.files.dates import own_dates
from tomomet._store.contents import FLAG_TABLES, flat_map_names, info_of, is_mosaic, label_of
from tomomet._store.opening import open_calibration, open_survey

TIMES = " \N{MULTIPLICATION SIGN} "


def describe_site(maps: xr.Dataset, survey: xr.Dataset | None, view: View) -> dict[str, Any]:
    """A mosaic has no survey."""
    attrs, (left, bottom, right, top) = maps.attrs, view.box
    paths = np.atleast_1d(attrs["settings"]["input"]["path"]).tolist()
    place, size = PurePath(paths[0]).name, ""
    if view.located and view.metres:
        digits = 2 if top - bottom > 0.03 else 3
        place = f"{name_degrees((bottom + top) / 2, 'NS', digits)}, {name_degrees((left + right) / 2, 'EW', digits)}"
        sides = np.array([(right - left) * view.x_scale, top - bottom]) * view.metres / 1000
        size = TIMES.join(map(_rounded, sides)) + " km"
    dates = attrs.get("dates") or (survey is not None and own_dates([str(name) for name in survey["track"].values]))
    used = sum(stack["status"] == StackStatus.USED for stack in attrs.get("stacks", ()))
    spacings = [attrs.get(f"{axis}_spacing", 0) for axis in PIXELS]
    facts = {
        "Extent": size,
        "Stacks": f"{used} of {len(attrs['stacks'])}" if "stacks" in attrs else "",
        "Tracks": "" if survey is None else str(survey.sizes["track"]),
        "Polarisation": ", ".join(split_polarizations(maps)),
        "Pixels": TIMES.join(f"{maps.sizes[axis]:,}" for axis in PIXELS),
        "Pixel spacing": TIMES.join(map(_rounded, spacings)) + " m" if all(spacings) else "",
    }
    if survey is not None:
        facts |= {
            "Looks": f"{attrs['looks']:,.0f}" if attrs.get("looks") else "not known",
            "Vertical resolution": _span(vertical_resolution(survey["swath_kz"].values)),
            "Height of ambiguity": _span(height_of_ambiguity(survey["swath_kz"].values)),
            "Sign in the files": attrs.get("sign") or attrs["settings"]["input"].get("sign") or "not recorded",
        }
    return {
        "place": place,
        "dates": name_dates([str(each)[:10] for each in dates]) if dates else "The input gives no dates",
        "source": paths[0] + f" and {len(paths) - 1} more" * (len(paths) > 1),
        "facts": {key: value for key, value in facts.items() if value},
    }


def name_dates(days: list[str]) -> str:
    """Such as 24 April to 12 May 2026, from ISO days."""
    first, last = (date.fromisoformat(day) for day in (min(days), max(days)))
    start = f"{first.day} {first:%B}" + f" {first.year}" * (first.year != last.year)
    return f"{start} to " * (first != last) + f"{last.day} {last:%B %Y}"


def _span(values: np.ndarray) -> str:
    known = values[np.isfinite(values)]
    return " to ".join(dict.fromkeys(map(_rounded, (known.min(), known.max())))) + " m" if known.size else ""


def _rounded(value: float) -> str:
    return f"{value:.3g}" if value < 100 else f"{value:,.0f}"


MOST_OVERLAPS = 200


def gather(store: Store, maps: xr.Dataset, lines: Sequence[int] | None, matches: Matches | None) -> dict[str, Any]:
    """All but the maps. What the user may have to correct comes first, before time goes into pictures."""
    every = split_polarizations(maps)
    layers = dict(list(every.items())[:MOST_POLARIZATIONS])
    first = next(iter(layers.values()))
    if lines:
        choose_cuts(first, lines)
    reference = _compare(maps, matches) if matches else None
    samples = {key: read_sample(layer, JUDGED, 1 / len(layers)) for key, layer in layers.items()}
    sampled = {key: sample.maps for key, sample in samples.items()}

    def each(name: str) -> dict[str, xr.Dataset]:
        return sampled if "polarization" in maps[name].dims else {"": next(iter(sampled.values()))}

    own = _of_mosaic(store, first) if is_mosaic(maps) else _of_stack(store, first, sampled, lines)
    adjusted = {name: maps[name].attrs for name in flat_map_names(maps) if name.endswith(ADJUSTED)}
    own["diagnosis"].warnings.extend([*(reference["warnings"] if reference else ()), *check_adjusted(adjusted)])
    corrections = maps.attrs.get("corrections", {})
    return own | {
        "attrs": maps.attrs,
        "notes": notes_of(maps.attrs),
        "corrections": {CORRECTIONS.get(key, "Fading in time"): entry for key, entry in corrections.items()},
        "polarizations": list(layers),
        "left_out": list(every)[MOST_POLARIZATIONS:],
        "has_errors": "mean_height_std" in maps,
        "sample": next(iter(samples.values())),
        "flags": {name: _count_flags(each(name), name) for name in FLAG_TABLES if name in maps},
        "matches": matches,
        "reference": reference,
        "adjusted": adjusted,
        "settings": {
            section: {key: _format_setting(value) for key, value in values.items() if value is not None}
            for section, values in maps.attrs["settings"].items()
            if values is not None
        },
    }


def draw_maps(maps: xr.Dataset, content: dict[str, Any], most_values: int) -> dict[str, Any]:
    """The large map and the small ones, with at most this many values in all their layers."""
    choices = choose_layers(maps)
    view = make_view(maps, max(most_values // len(choices), 1))
    thinned = maps[list(dict.fromkeys(choice.name for choice in choices))].isel(view.thinning)
    layers = read_layers(thinned.compute(), choices)
    if has_area(maps):
        inside = maps["mask"].isel(view.thinning).values.take(view.cells) > 0
        view = view._replace(cells=np.where(inside, view.cells, -1))
    overlays = find_overlays(maps, view, content["cuts"], content["matches"])
    is_line = min(maps.sizes[axis] for axis in PIXELS) == 1
    return describe_site(maps, content["survey"], view) | {
        "view": view,
        "steps": [view.thinning[axis].step for axis in PIXELS],
        "is_line": is_line,
        "has_positions": is_located(maps),
        "main": draw_still(layers[0], view, LARGE),
        "frame": draw_frame(view, overlays),
        "stills": [draw_still(layer, view) for layer in layers],
        "curves": {layer.key: draw_curve(layer) for layer in layers if is_line and not layer.is_flags},
        "explorer": describe_explorer(maps, view, layers, overlays, content["profiles"]),
    }


def _of_stack(
    store: Store, maps: xr.Dataset, sampled: dict[str, xr.Dataset], lines: Sequence[int] | None
) -> dict[str, Any]:
    """`maps` are those of the first polarisation."""
    survey, screens, kept = open_survey(store), open_calibration(store), kept_pixels(store, maps)
    cuts, no_slices = choose_cuts(maps, lines, kept=kept), ""
    slices: list[Slice] = []
    try:
        if cuts:
            slices = kept_slices(kept, cuts) if kept and lines is None else read_slices(maps, cuts, screens)
    except InputUnavailableError as error:
        no_slices = str(error)
    fit = survey_tracks(survey)
    return {
        "survey": survey,
        "diagnosis": diagnose(sampled, survey, fit),
        "cuts": [cut for cut, _ in slices],
        "profiles": [
            ("", each) for each in ([make_profiles(kept, follow=True)] if kept else [s.profiles for s in slices])
        ],
        "has_kept": bool(kept),
        "slices": [
            embed(charts.slice_figure(each), f"Height profiles at {each.cut.fixed} line {each.cut.line}")
            for each in slices
        ],
        "no_slices": no_slices,
        "screens": screens is not None and embed(screens_figure(screens, maps), "Phase screen of each track"),
        "geometry": [
            embed(charts.kz_figure(survey), "kz of each track across the swath"),
            embed(charts.scale_figure(survey, "resolution"), "Vertical resolution across the swath"),
            embed(charts.scale_figure(survey, "ambiguity"), "Height of ambiguity across the swath"),
        ],
        "coherence": embed(charts.coherence_figure(survey), "Mean coherence between each pair of tracks"),
        "tracks": embed(charts.tracks_figure(survey, fit), "Coherence and phase of each track against the others"),
    }


def _of_mosaic(store: Store, maps: xr.Dataset) -> dict[str, Any]:
    overlaps = sorted(maps.attrs.get("overlaps", ()), key=lambda pair: -(pair["rms"] or 0))
    return {
        "survey": None,
        "diagnosis": Diagnosis([], []),
        "cuts": [],
        "profiles": list(mosaic_profiles(store, maps).items()),
        "has_kept": True,
        "screens": False,
        "overlaps": overlaps[:MOST_OVERLAPS],
    }


def _count_flags(samples: dict[str, xr.Dataset], name: str) -> dict[str, Any]:
    flags = [counted_flags(sample, name) for sample in samples.values()]

    def shares(test: Any) -> list[float]:
        return [np.count_nonzero(test(values)) / max(values.size, 1) for values in flags]

    rows = [(flag, shares(np.uint16(flag).__and__), info) for flag, info in FLAG_TABLES[name].items()]
    return {
        "columns": list(samples),
        "good": shares(np.logical_not),
        "rows": [(flag.word.replace("_", " "), found, info) for flag, found, info in rows if any(found)],
    }


def _compare(maps: xr.Dataset, matches: Matches) -> dict[str, Any]:
    info = info_of(maps[matches.name])
    unit = " m" if info.units == "m" else ""
    parts = {}
    warnings: list[Finding] = []
    for key, layer in list(layers_of(maps, matches.name).items())[:MOST_POLARIZATIONS]:
        pairs = pair_up(layer, matches)
        warnings = warnings or check_reference(pairs, matches)
        parts[key] = {
            "picture": embed(charts.reference_figure(pairs, layer[matches.name]), "The map against the reference"),
            "empty": len(matches.values) - pairs.value.size if matches.file else 0,
            "usable": (usable := pairs.where(pairs.usable).statistics()),
            "groups": {
                "": {"All": pairs.statistics(), "Usable pixels": usable},
                "By the reference": pairs.by_reference(unit),
                "By slope, positive facing the radar": pairs.by_slope(),
            },
        }
    label = label_of(matches.name).capitalize()
    return {"label": label, "unit": unit, "parts": parts, "warnings": warnings, "has_slope": "slope" in maps}


def _format_setting(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
