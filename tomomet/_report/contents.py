"""What the page shows, section by section."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from tomomet._exports.catalogue import FLAG_TABLES, flags_of, flat_map_names, info_of
from tomomet._maps import PIXELS
from tomomet._numerics.geometry import height_of_ambiguity, vertical_resolution
from tomomet._report import charts
from tomomet._report.diagnosis import CORRECTIONS, diagnose, survey_tracks
from tomomet._report.embedding import Picture, embed
from tomomet._report.input_lines import InputUnavailable
from tomomet._report.map_figures import is_transect, map_figure, plan_strips
from tomomet._report.reference.adjusting import check_adjusted
from tomomet._report.reference.comparison import check_units, pair_up
from tomomet._report.reference.matching import Matches
from tomomet._report.sample import counted_flags, layers_of, read_sample, split_polarizations
from tomomet._report.screens import screens_figure
from tomomet._report.slices import choose_cuts, read_slices
from tomomet._store.adjusted import ADJUSTED

PICTURED = ("mean_height", "mean_height_std", "spread", "spread_std", "power", "power_std")
PICTURED_ONCE = (
    *("misfit", "flags", "coherence", "local_incidence", "skewness", "kurtosis"),
    *("layer_power", "ground_cancelled_power"),
)
"""For the first polarisation only."""
FOREST = ("canopy_height", "canopy_height_std", "ground_height", "ground_height_std", "forest_flags")
COUNTED = (
    *("canopy_height", "ground_height", "mean_height", "spread", "power", "mean_height_std", "spread_std", "misfit"),
)
MOST_POLARIZATIONS = 4


def gather(
    maps: xr.Dataset,
    survey: xr.Dataset,
    screens: xr.Dataset | None,
    lines: Sequence[int] | None,
    matches: Matches | None,
) -> dict[str, Any]:
    """All that the template shows. What the user may have to correct comes first, before time goes into pictures."""
    every = split_polarizations(maps)
    layers = dict(list(every.items())[:MOST_POLARIZATIONS])
    first = next(iter(layers.values()))
    cuts = choose_cuts(first, lines)
    reference = _compare(maps, matches) if matches else None
    try:
        slices, no_slices = read_slices(first, cuts, screens) if cuts else [], ""
    except InputUnavailable as error:
        slices, no_slices = [], str(error)

    wanted = [*COUNTED, "looks", "mask", *FLAG_TABLES]
    samples = {key: read_sample(layer, wanted, 1 / len(layers)) for key, layer in layers.items()}
    sampled = {key: sample.maps for key, sample in samples.items()}

    def each(name: str) -> dict[str, xr.Dataset]:
        return sampled if "polarization" in maps[name].dims else {"": next(iter(sampled.values()))}

    fit = survey_tracks(survey)
    adjusted = {name: maps[name].attrs for name in flat_map_names(maps) if name.endswith(ADJUSTED)}
    diagnosis = diagnose(sampled, survey, fit)
    diagnosis.warnings.extend([*(reference["warnings"] if reference else ()), *check_adjusted(adjusted)])
    return {
        "attrs": maps.attrs,
        "facts": _describe_scene(maps, survey, list(every)),
        "diagnosis": diagnosis,
        "corrections": {CORRECTIONS[key]: entry for key, entry in maps.attrs.get("corrections", {}).items()},
        "screens": screens is not None and embed(screens_figure(screens, maps), "Phase screen of each track"),
        "polarizations": list(layers),
        "left_out": list(every)[MOST_POLARIZATIONS:],
        "transect": is_transect(maps),
        "has_errors": "mean_height_std" in maps,
        **_draw_maps(maps, layers),
        "sample": next(iter(samples.values())),
        "histograms": [
            embed(charts.histogram_figure(each(name), name), f"Histogram: {info_of(maps[name]).long_name}")
            for name in COUNTED
            if name in maps
        ],
        "flags": {name: _count_flags(each(name), name) for name in FLAG_TABLES if name in maps},
        "geometry": [
            embed(charts.kz_figure(survey), "kz of each track across the swath"),
            embed(charts.scale_figure(survey, "resolution"), "Vertical resolution across the swath"),
            embed(charts.scale_figure(survey, "ambiguity"), "Height of ambiguity across the swath"),
        ],
        "coherence": embed(charts.coherence_figure(survey), "Mean coherence between each pair of tracks"),
        "tracks": embed(charts.tracks_figure(survey, fit), "Coherence and phase of each track against the others"),
        "surveyed": survey.sizes["sample"],
        "slices": [
            embed(charts.slice_figure(cut), f"Height profiles at {cut.cut.fixed} line {cut.cut.line}") for cut in slices
        ],
        "no_slices": no_slices,
        "reference": reference,
        "adjusted": adjusted,
        "settings": {
            section: {key: _format_setting(value) for key, value in values.items() if value is not None}
            for section, values in maps.attrs["settings"].items()
            if values is not None
        },
    }


def _draw_maps(maps: xr.Dataset, layers: dict[str, xr.Dataset]) -> dict[str, Any]:
    first = next(iter(layers.values()))
    # As a curve, the sum of the flags' bits says nothing.
    drawn = [name for name in flat_map_names(maps) if not (is_transect(maps) and name in FLAG_TABLES)]
    adjusted = [name for name in drawn if name.endswith(ADJUSTED)]
    forest = [name for name in (*FOREST, *adjusted) if name in drawn and flags_of(name) == "forest_flags"]
    once = (*PICTURED_ONCE, *(name for name in adjusted if name not in forest))
    names = {
        key: [name for name in PICTURED + (once if layer is first else ()) if name in drawn]
        for key, layer in layers.items()
    }
    strips = plan_strips(first, 2 / max(sum(map(len, names.values())) + len(forest), 3))

    def draw(layer: xr.Dataset, name: str) -> Picture:
        return embed(map_figure(layer, name, strips), f"Map: {info_of(layer[name]).long_name}")

    return {
        "strips": strips,
        "forest": [draw(first, name) for name in forest],
        "maps": {key: [draw(layer, name) for name in names[key]] for key, layer in layers.items()},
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
    warnings: list[str] = []
    for key, layer in list(layers_of(maps, matches.name).items())[:MOST_POLARIZATIONS]:
        pairs = pair_up(layer, matches)
        warnings = warnings or check_units(pairs, matches.name)
        parts[key] = {
            "picture": embed(charts.reference_figure(pairs, layer[matches.name]), "The map against the reference"),
            "empty": len(matches.values) - pairs.value.size if matches.file else 0,
            "groups": {
                "": {"All": pairs.statistics(), "Usable pixels": pairs.where(pairs.usable).statistics()},
                "By the reference": pairs.by_reference(unit),
                "By slope, positive facing the radar": pairs.by_slope(),
            },
        }
    return {"matches": matches, "unit": unit, "parts": parts, "warnings": warnings, "has_slope": "slope" in maps}


def _describe_scene(maps: xr.Dataset, survey: xr.Dataset, polarizations: list[str]) -> dict[str, str]:
    def span(values: np.ndarray) -> str:
        known = values[np.isfinite(values)]
        if not known.size:
            return ""
        ends = (f"{end:.3g}" if end < 100 else f"{end:.0f}" for end in (known.min(), known.max()))
        return f"{' to '.join(dict.fromkeys(ends))} m"

    attrs, kz = maps.attrs, survey["swath_kz"].values
    spacings = [attrs.get(f"{axis}_spacing", 0) for axis in PIXELS]
    facts = {
        "Pixels": "{:,} \N{MULTIPLICATION SIGN} {:,}".format(*(maps.sizes[axis] for axis in PIXELS)),
        "Spacing": "{:.4g} \N{MULTIPLICATION SIGN} {:.4g} m".format(*spacings) if all(spacings) else "",
        "Tracks": str(survey.sizes["track"]),
        "Polarisation": ", ".join(polarizations),
        "Looks": f"{attrs['looks']:,.0f}" if attrs.get("looks") else "not known",
        "Sign in the files": attrs.get("sign") or attrs["settings"]["input"].get("sign") or "not recorded",
        "Vertical resolution": span(vertical_resolution(kz)),
        "Height of ambiguity": span(height_of_ambiguity(kz)),
    }
    return {key: value for key, value in facts.items() if value}


def _format_setting(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
