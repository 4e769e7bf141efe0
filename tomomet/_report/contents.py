"""What the page shows, section by section."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from tomomet._exports.catalogue import FLAG_TABLES, flat_map_names, info_of, label_of
from tomomet._findings import Finding, notes_of
from tomomet._maps import PIXELS
from tomomet._report import charts
from tomomet._report.diagnosis import CORRECTIONS, JUDGED, Diagnosis, diagnose, survey_tracks
from tomomet._report.embedding import embed
from tomomet._report.explorer import describe_explorer
from tomomet._report.heading import describe_site
from tomomet._report.input_lines import InputUnavailableError
from tomomet._report.layers import MOST_POLARIZATIONS, choose_layers, read_layers
from tomomet._report.overlays import find_overlays
from tomomet._report.places import Store, kept_pixels, mosaic_profiles
from tomomet._report.profiles import make_profiles
from tomomet._report.reference.adjusting import check_adjusted
from tomomet._report.reference.comparison import check_reference, pair_up
from tomomet._report.reference.matching import Matches
from tomomet._report.sample import counted_flags, has_area, layers_of, read_sample, split_polarizations
from tomomet._report.screens import screens_figure
from tomomet._report.slices import Slice, choose_cuts, kept_slices, read_slices
from tomomet._report.stills import LARGE, draw_curve, draw_frame, draw_still
from tomomet._report.view import make_view
from tomomet._stack.positions import is_located
from tomomet._store.adjusted import ADJUSTED
from tomomet._store.opening import open_calibration, open_survey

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

    own = _of_mosaic(store, first) if "stacks" in maps.attrs else _of_stack(store, first, sampled, lines)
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
