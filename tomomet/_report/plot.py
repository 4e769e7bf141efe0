"""The plots of the report, one at a time, as matplotlib figures."""

import os
from typing import Literal, get_args

from matplotlib.figure import Figure

from tomomet._errors import TomometError
from tomomet._maps import MAPS
from tomomet._report import charts
from tomomet._report.diagnosis import survey_tracks
from tomomet._report.map_figures import map_figure, plan_strips
from tomomet._report.reference import compare
from tomomet._report.sample import choose_polarization, read_sample, split_polarizations
from tomomet._report.slices import choose_cuts, read_slices
from tomomet._store.opening import open_maps, open_survey

Kind = Literal["map", "histogram", "kz", "resolution", "ambiguity", "coherence", "tracks", "slice", "reference"]
APPLIES_TO = {
    "name": ("map", "histogram"),
    "polarization": ("map", "histogram", "slice", "reference"),
    "line": ("slice",),
    "reference": ("reference",),
}


def plot(
    maps_path: str | os.PathLike[str],
    kind: Kind = "map",
    *,
    name: str | None = None,
    polarization: str | None = None,
    line: int | None = None,
    reference: str | os.PathLike[str] | None = None,
) -> Figure:
    """Draw one of the report's plots from a finished map store.

    The figure is not known to pyplot and needs no display. Save it with ``figure.savefig``, or hand it to
    ``matplotlib.pyplot.figure`` to show it.

    Parameters
    ----------
    maps_path
        The map store: a folder or a URL.
    kind
        ``"map"`` or ``"histogram"`` of the map `name`; ``"kz"``, ``"resolution"`` or ``"ambiguity"`` across the swath;
        ``"coherence"`` between tracks; ``"tracks"``, how each fits the others; ``"slice"``, height profiles with the
        mean height and spread over them, which reads the input; or ``"reference"``, a scatter plot against a raster.
    name
        The map, such as ``"spread"`` or ``"flags"``. The default is ``"mean_height"``.
    polarization
        Of a store with several. The default is the first, and all of them in a histogram.
    line
        The azimuth line of the maps to slice. The default is one with data near the middle.
    reference
        A height raster, such as a lidar height model.
    """
    if kind not in get_args(Kind):
        hint = f" For that map, give name={kind!r}." if kind in MAPS else ""
        raise TomometError(f"There is no plot of kind {kind!r}. Choose from: {', '.join(get_args(Kind))}.{hint}")
    for key, value in {"name": name, "polarization": polarization, "line": line, "reference": reference}.items():
        if value is not None and kind not in APPLIES_TO[key]:
            raise TomometError(f"{key} does not apply to kind={kind!r}, only to: {', '.join(APPLIES_TO[key])}.")

    if kind in ("kz", "resolution", "ambiguity", "coherence", "tracks"):
        survey = open_survey(maps_path)
        if kind == "tracks":
            return charts.tracks_figure(survey, survey_tracks(survey))
        if kind == "coherence":
            return charts.coherence_figure(survey)
        return charts.kz_figure(survey) if kind == "kz" else charts.scale_figure(survey, kind)

    every = open_maps(maps_path)
    maps = choose_polarization(every, polarization)
    if kind == "slice":
        cuts = choose_cuts(maps, None if line is None else [line], most=1)
        if not cuts:
            raise TomometError(f"{maps_path} has no line with heights. Choose one with line=.")
        return charts.slice_figure(*read_slices(maps, cuts))
    if kind == "reference":
        if reference is None:
            raise TomometError("kind='reference' needs a raster to compare with. Give reference='lidar.tif'.")
        return charts.reference_figure(compare(maps, reference))

    name = name or "mean_height"
    offered = [key for key in MAPS if key in maps and (kind, key) != ("histogram", "flags")]
    if name not in offered:
        raise TomometError(f"{maps_path} has no {kind} of {name!r}. Choose from: {', '.join(offered)}.")
    if kind == "map":
        return map_figure(maps, name, plan_strips(maps))
    layers = split_polarizations(every if polarization is None else maps)
    return charts.histogram_figure({key: read_sample(layer, [name]).maps for key, layer in layers.items()}, name)
