"""The plots of the report, one at a time, as matplotlib figures."""

import json
import os
from typing import Literal, get_args

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from numpy.typing import NDArray

from tomomet._analysis.diagnosis import survey_tracks
from tomomet._analysis.places import profiles_at
from tomomet._analysis.references.columns import Reference
from tomomet._analysis.references.comparison import pair_up
from tomomet._analysis.references.matching import match
from tomomet._analysis.sample import choose_polarization, layers_of, positions_at, read_sample
from tomomet._analysis.slices import choose_cuts, read_slices
from tomomet._errors import TomometError
from tomomet._geo.positions import is_located, is_on_map_grid, on_pixel_axes
from tomomet._maps import PIXELS
from tomomet._output import charts
from tomomet._output.charts import screens_figure
from tomomet._output.colours import needed_for
from tomomet._output.map_figures import map_figure, plan_strips
from tomomet._output.report.view import name_degrees
from tomomet._store.contents import FLAG_TABLES, KNOWN, flat_map_names, is_mosaic
from tomomet._store.opening import open_calibration, open_maps, open_survey

Plotted = str | os.PathLike[str] | xr.Dataset


def as_maps(given: Plotted) -> xr.Dataset:
    if isinstance(given, str | os.PathLike):
        return open_maps(given)
    if not isinstance(given, xr.Dataset):
        raise TomometError(
            f"plot takes a map store's path or an xarray.Dataset of maps, not a {type(given).__name__}. "
            "To draw one map of a dataset, give the dataset and name=."
        )
    given = on_pixel_axes(given)
    # A user who has picked one line has a transect.
    maps = given.expand_dims([axis for axis in PIXELS if axis in given.coords and axis not in given.dims])
    if not flat_map_names(maps):
        raise TomometError("The dataset has no maps over azimuth and range. tomomet.process makes them from a stack.")
    settings = maps.attrs.get("settings", {})
    return maps.transpose(..., *PIXELS).assign_attrs(
        settings=json.loads(settings) if isinstance(settings, str) else settings
    )


def store_of(given: Plotted, kind: str) -> str | os.PathLike[str]:
    """The store that has the sample of the input and its path."""
    if not isinstance(given, xr.Dataset):
        return given
    settings = as_maps(given).attrs["settings"]
    for path in filter(None, (given.encoding.get("source"), settings.get("output", {}).get("path"))):
        try:
            stored = open_maps(path)
        except TomometError:
            continue
        if all(stored.attrs[key] == given.attrs.get(key) for key in ("settings", "timings")):
            return path
    raise TomometError(
        f"kind={kind!r} needs what a run keeps beside its maps, and this dataset is not from a store that is still "
        "there. Give the path of a finished run's output."
    )


def check_whole(given: xr.Dataset, kind: str) -> None:
    """Refuse a part of a store's maps, whose pixels no longer count as the input's windows and the map grid do."""
    stored, given = open_maps(store_of(given, kind)), on_pixel_axes(given)
    if not all(axis in given.dims and stored.variables[axis].equals(given.variables[axis]) for axis in PIXELS):
        raise TomometError(f"kind={kind!r} needs the whole maps, not a part. To hide pixels, use Dataset.where.")


Kind = Literal[
    "map",
    "histogram",
    "kz",
    "resolution",
    "ambiguity",
    "coherence",
    "tracks",
    "screens",
    "slice",
    "profile",
    "reference",
]
APPLIES_TO = {
    "name": ("map", "histogram", "reference"),
    "polarization": ("map", "histogram", "slice", "profile", "reference"),
    "line": ("slice",),
    "at": ("profile",),
    "reference": ("reference",),
    "column": ("reference",),
}
NOT_OF_A_MOSAIC = "kind={!r} is a plot of one stack, and this is a mosaic. Give the store of one of its stacks."


def plot(
    maps_path: Plotted,
    kind: Kind = "map",
    *,
    name: str | None = None,
    polarization: str | None = None,
    line: int | None = None,
    at: tuple[float, float] | None = None,
    reference: str | os.PathLike[str] | None = None,
    column: str | None = None,
) -> Figure:
    """Draw one of the report's plots from a finished map store, or from a dataset of maps.

    The figure is not known to pyplot and needs no display. Save it with ``figure.savefig``, or hand it to
    ``matplotlib.pyplot.figure`` to show it.

    Parameters
    ----------
    maps_path
        The map store, as a folder or a URL; or a dataset from ``xarray.open_zarr`` or `process`. Maps, histograms and
        references need no store behind the dataset.
    kind
        ``"map"`` or ``"histogram"`` of the map `name`; ``"kz"``, ``"resolution"`` or ``"ambiguity"`` across the swath;
        ``"coherence"`` between tracks; ``"tracks"``, how each fits the others; ``"screens"``, the phases that
        self-calibration removed; ``"slice"``, height profiles with the maps' heights over them, which reads the input;
        ``"profile"``, that of the one pixel `at` a place; or ``"reference"``, a scatter plot against one.
    name
        The map, such as ``"spread"`` or ``"flags"``. The default is ``"mean_height"``, but against a reference
        ``"canopy_height"`` if there is one.
    polarization
        Of a store with several. The default is the first, and all of them in a histogram.
    line
        The azimuth line of the maps to slice. The default is one with data near the middle.
    at
        The longitude and latitude of the profile, in degrees. If the maps have no positions, the azimuth and range of
        one of their pixels, counted from 0.
    reference
        A raster, such as a lidar height model, or points in a CSV or vector file.
    column
        The points' column to compare with. The default is rh98, canopy_height or height.
    """
    if kind not in get_args(Kind):
        hint = f" For that map, give name={kind!r}." if kind in KNOWN else ""
        raise TomometError(f"There is no plot of kind {kind!r}. Choose from: {', '.join(get_args(Kind))}.{hint}")
    for key, value in zip(APPLIES_TO, (name, polarization, line, at, reference, column), strict=True):
        if value is not None and kind not in APPLIES_TO[key]:
            raise TomometError(f"{key} does not apply to kind={kind!r}, only to: {', '.join(APPLIES_TO[key])}.")
    if kind not in APPLIES_TO["polarization"]:
        return _plot_input(store_of(maps_path, kind), kind)

    every, is_open = as_maps(maps_path), isinstance(maps_path, xr.Dataset)
    maps, source = choose_polarization(every, polarization), "The dataset" if is_open else maps_path
    from_store = "format_version" in every.attrs
    if isinstance(maps_path, xr.Dataset) and (
        kind == "slice" or (kind == "reference" and from_store and is_on_map_grid(every))
    ):
        check_whole(maps_path, kind)
    if kind == "profile":
        if at is None:
            raise TomometError("kind='profile' needs a place. Give at=(longitude, latitude).")
        store = store_of(maps_path, kind)
        profiles = profiles_at(store, polarization or _polarization_of(maps), at)
        return charts.profile_figure(profiles, _name_pixel(open_maps(store), next(iter(profiles.values())).pixels))
    if kind == "slice":
        if is_mosaic(maps):
            raise TomometError(NOT_OF_A_MOSAIC.format(kind))
        cuts = choose_cuts(maps, None if line is None else [line], most=1)
        if not cuts:
            raise TomometError(f"{source} has no line with heights. Choose one with line=.")
        store = store_of(maps_path, kind)
        stored = choose_polarization(open_maps(store), polarization or _polarization_of(maps))
        (cut,) = read_slices(stored, cuts, open_calibration(store))
        return charts.slice_figure(cut)
    if kind == "reference":
        if reference is None:
            raise TomometError("kind='reference' needs a raster or points to compare with. Give reference='lidar.tif'.")
        matches = match(maps, Reference(os.fspath(reference), column, name))
        return charts.reference_figure(pair_up(maps, matches), maps[matches.name])

    name = name or "mean_height"
    offered = [key for key in flat_map_names(maps) if kind == "map" or key not in FLAG_TABLES]
    if name not in offered:
        raise TomometError(f"{source} has no {kind} of {name!r}. Choose from: {', '.join(offered)}.")
    if kind == "map":
        return map_figure(maps, name, plan_strips(maps))
    layers = layers_of(every if polarization is None else maps, name)
    names = needed_for(maps, name)
    return charts.histogram_figure({key: read_sample(layer, names).maps for key, layer in layers.items()}, name)


def _plot_input(store: str | os.PathLike[str], kind: str) -> Figure:
    """The plots of what the run found in its input."""
    if is_mosaic(open_maps(store)):
        raise TomometError(NOT_OF_A_MOSAIC.format(kind))
    survey = open_survey(store)
    if kind == "screens":
        if (screens := open_calibration(store)) is None:
            raise TomometError(f"{store} has no phase screens. A run with calibration.method: self makes them.")
        return screens_figure(screens, open_maps(store))
    if kind == "tracks":
        return charts.tracks_figure(survey, survey_tracks(survey))
    if kind == "coherence":
        return charts.coherence_figure(survey)
    return charts.kz_figure(survey) if kind == "kz" else charts.scale_figure(survey, kind)


def _name_pixel(maps: xr.Dataset, pixel: NDArray[np.intp]) -> str:
    if not is_located(maps):
        return "azimuth {}, range {}".format(*pixel[0])
    longitude, latitude = positions_at(maps, pixel)[:, 0]
    return f"{name_degrees(latitude, 'NS', 5)}, {name_degrees(longitude, 'EW', 5)}"


def _polarization_of(maps: xr.Dataset) -> str | None:
    return str(maps["polarization"].item()) if "polarization" in maps.coords else None
