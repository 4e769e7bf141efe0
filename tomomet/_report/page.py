"""The report: one HTML page with its pictures inside it."""

import base64
import io
import json
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import matplotlib.style
import numpy as np
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from tomomet._errors import TomometError
from tomomet._maps import FLAGS, MAPS, PIXELS
from tomomet._numerics.geometry import height_of_ambiguity, vertical_resolution
from tomomet._paths import is_url, write_whole
from tomomet._report import charts
from tomomet._report.diagnosis import diagnose, survey_tracks
from tomomet._report.map_figures import is_transect, map_figure, plan_strips
from tomomet._report.reference import check_reference, compare
from tomomet._report.sample import read_sample, split_polarizations
from tomomet._report.slices import InputUnavailable, choose_cuts, read_slices
from tomomet._store.opening import open_maps, open_survey
from tomomet._version import __version__

MARK = '<meta name="generator" content="tomomet report">'
"""Near the top of every report. Only a file that has it is ever replaced."""
PICTURED = ("mean_height", "mean_height_std", "spread", "spread_std", "power", "power_std")
PICTURED_ONCE = ("misfit", "flags", "skewness", "kurtosis")
"""For the first polarisation only."""
COUNTED = ("mean_height", "spread", "power", "mean_height_std", "spread_std", "misfit")
MOST_POLARIZATIONS = 4
PICTURE_BYTES = 125_000
"""With the most maps, slices and polarisations there are 55 pictures, which then make 9.2 MB of text."""
DPI = 140


class Picture(NamedTuple):
    source: str
    width: int
    height: int
    description: str


def write_report(
    maps_path: str | os.PathLike[str],
    report_path: str | os.PathLike[str],
    *,
    slices: Sequence[int] | None = None,
    reference: str | os.PathLike[str] | None = None,
) -> list[str]:
    """Write the report of a map store and return its warnings. The file appears whole or not at all."""
    maps, survey = open_maps(maps_path), open_survey(maps_path)
    target = _check_target(report_path)
    if reference is not None:
        check_reference(reference)
    # A style that the user has chosen for their own figures could make these unreadable, or call LaTeX.
    with matplotlib.style.context("default"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # The text of the page has the name in full.
        content = _gather(maps, survey, slices, reference)
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("tomomet._report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["share"] = _format_share
    title = os.path.basename(str(maps_path).rstrip("/") if is_url(maps_path) else os.path.abspath(maps_path))
    _replace(target, environment.get_template("page.html").render(title=title, version=__version__, **content))
    return content["warnings"]


def _check_target(path: str | os.PathLike[str]) -> Path:
    if is_url(path):
        raise TomometError(f"The report cannot be written to the URL {path}. Give a local file.")
    target = Path(os.path.realpath(os.path.expanduser(path)))
    if target.is_dir():
        raise TomometError(f"{path} is a folder. Give a file name for the report, such as report.html.")
    if target.exists() and not (target.is_file() and _is_report(target)):
        raise TomometError(f"{path} exists and is not a tomomet report, so it is left alone. Choose another name.")
    return target


def _is_report(path: Path) -> bool:
    with path.open("rb") as file:
        return MARK.encode() in file.read(256)


def _replace(target: Path, text: str) -> None:
    try:
        write_whole(_check_target(target), text)
    except OSError as error:
        raise TomometError(
            f"{target} cannot be written: {error.strerror}. Choose another place for the report."
        ) from error


def _gather(
    maps: xr.Dataset, survey: xr.Dataset, lines: Sequence[int] | None, reference: str | os.PathLike[str] | None
) -> dict[str, Any]:
    """All that the template shows. What the user may have to correct comes first, before time goes into pictures."""
    every = split_polarizations(maps)
    layers = dict(list(every.items())[:MOST_POLARIZATIONS])
    first, effort = next(iter(layers.values())), 1 / len(layers)
    cuts = choose_cuts(first, lines)
    comparisons = {key: compare(layer, reference, effort) for key, layer in layers.items() if reference is not None}
    try:
        slices, no_slices = read_slices(first, cuts) if cuts else [], ""
    except InputUnavailable as error:
        slices, no_slices = [], str(error)

    samples = {key: read_sample(layer, [*COUNTED, "looks", "flags"], effort) for key, layer in layers.items()}
    sampled = {key: sample.maps for key, sample in samples.items()}
    fit = survey_tracks(survey)
    drawn = set(maps) - ({"flags"} if is_transect(maps) else set())  # As a curve, the sum of their bits says nothing.
    names = {
        key: [name for name in PICTURED + (PICTURED_ONCE if layer is first else ()) if name in drawn]
        for key, layer in layers.items()
    }
    strips = plan_strips(first, 2 / max(sum(map(len, names.values())), 3))
    shares = {key: charts.flag_shares(layer) for key, layer in sampled.items()}
    return {
        "attrs": maps.attrs,
        "facts": _describe_scene(maps, survey, list(every)),
        "warnings": diagnose(sampled, survey, fit),
        "polarizations": list(layers),
        "left_out": list(every)[MOST_POLARIZATIONS:],
        "strips": strips,
        "transect": is_transect(maps),
        "has_errors": "mean_height_std" in maps,
        "maps": {
            key: [_embed(map_figure(layer, name, strips), f"Map: {MAPS[name].long_name}") for name in names[key]]
            for key, layer in layers.items()
        },
        "sample": next(iter(samples.values())),
        "histograms": [
            _embed(charts.histogram_figure(sampled, name), f"Histogram: {MAPS[name].long_name}")
            for name in COUNTED
            if name in maps
        ],
        "good": [np.mean(layer["flags"].values == 0) for layer in sampled.values()],
        "flags": [
            (charts.flag_name(flag), [share[flag] for share in shares.values()], info)
            for flag, info in FLAGS.items()
            if any(share[flag] for share in shares.values())
        ],
        "geometry": [
            _embed(charts.kz_figure(survey), "kz of each track across the swath"),
            _embed(charts.scale_figure(survey, "resolution"), "Vertical resolution across the swath"),
            _embed(charts.scale_figure(survey, "ambiguity"), "Height of ambiguity across the swath"),
        ],
        "coherence": _embed(charts.coherence_figure(survey), "Mean coherence between each pair of tracks"),
        "tracks": _embed(charts.tracks_figure(survey, fit), "Coherence and phase of each track against the others"),
        "surveyed": survey.sizes["sample"],
        "slices": [
            _embed(charts.slice_figure(cut), f"Height profiles at {cut.cut.fixed} line {cut.cut.line}")
            for cut in slices
        ],
        "no_slices": no_slices,
        "reference": reference and str(reference),
        "comparisons": {
            key: (comparison, _embed(charts.reference_figure(comparison), "Mean height against the reference"))
            for key, comparison in comparisons.items()
        },
        "settings": {
            section: {key: _format_setting(value) for key, value in values.items() if value is not None}
            for section, values in maps.attrs["settings"].items()
        },
    }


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
        "Resolution": span(vertical_resolution(kz)),
        "Ambiguity": span(height_of_ambiguity(kz)),
    }
    return {key: value for key, value in facts.items() if value}


def _embed(figure: Figure, description: str) -> Picture:
    """The figure as a data URL, at the best quality that fits its share of the page."""
    figure.set_dpi(DPI)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    size, quality = image.size, 90
    while True:
        file = io.BytesIO()
        image.save(file, "webp", quality=quality, method=2)
        if file.tell() <= PICTURE_BYTES:
            return Picture(f"data:image/webp;base64,{base64.b64encode(file.getvalue()).decode()}", *size, description)
        if quality > 50:
            quality -= 20
        else:
            image = image.resize((image.width * 3 // 4, image.height * 3 // 4))


def _format_share(share: float) -> str:
    return "< 0.1 %" if 0 < share < 0.001 else f"{100 * share:.1f} %"


def _format_setting(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
