"""``tomomet report``."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Annotated, Any

import typer

from tomomet._cli.console import err, out
from tomomet._errors import TomometError
from tomomet._findings import Code, Finding
from tomomet._jit.cache_folder import keep_compilations
from tomomet._paths import locate


def report(
    maps: Annotated[str, typer.Argument(help="The map store of a finished run, such as maps.zarr.")],
    output: Annotated[
        str, typer.Option("--output", "-o", metavar="FILE", help="The page to write. Only a report is ever replaced.")
    ] = "report.html",
    slices: Annotated[
        str | None, typer.Option(metavar="LINES", help="Azimuth lines of the maps to cut through, such as 10,250.")
    ] = None,
    reference: Annotated[
        str | None,
        typer.Option(
            metavar="FILE", help="Rasters or points to compare with. The default is the campaign's reference."
        ),
    ] = None,
    reference_column: Annotated[
        str | None, typer.Option(metavar="NAME", help="The column or band to compare with, such as rh98.")
    ] = None,
    reference_map: Annotated[
        str | None, typer.Option(metavar="NAME", help="The map to compare: by default canopy_height or mean_height.")
    ] = None,
    reference_place: Annotated[
        str | None, typer.Option(metavar="X,Y", help="The points' columns of longitude and latitude, or of x and y.")
    ] = None,
    reference_crs: Annotated[
        str | None, typer.Option(metavar="CRS", help="The CRS of a table's positions, such as EPSG:32732.")
    ] = None,
) -> None:
    """Write one HTML page that shows the maps and warns of what looks wrong."""
    try:
        lines = None if slices is None else [int(line) for line in slices.replace(",", " ").split()]
    except ValueError:
        raise TomometError(
            f"--slices takes whole numbers with commas between, such as 10,250, not {slices!r}."
        ) from None
    place = reference_place and tuple(name.strip() for name in reference_place.split(","))
    if place and len(place) != 2:
        raise TomometError(f"--reference-place takes two column names with a comma between, not {reference_place!r}.")
    options = {"column": reference_column, "map": reference_map, "place": place, "crs": reference_crs}
    given: dict[str, Any] = {key: value for key, value in options.items() if value}
    keep_compilations()
    from tomomet._analysis.references.columns import Reference
    from tomomet._analysis.references.matching import Matches, match
    from tomomet._output.report.page import write_report
    from tomomet._store.opening import open_maps

    stored = open_maps(maps)
    campaign, lost = stored.attrs["settings"]["output"], []
    asked: Reference | Matches | None = None
    if reference:
        asked = Reference(reference, **given)
    elif campaign.get("reference"):
        kept = {key: campaign.get(f"reference_{key}") for key in options}
        try:
            asked = match(stored, Reference(campaign["reference"], **(kept | given)))
        except TomometError as error:
            if given:
                raise
            text = f"The campaign's reference is left out: {error} To name it again, use --reference."
            lost = [Finding(Code.REFERENCE_LEFT_OUT, text)]
    elif given:
        raise TomometError(f"--reference-{next(iter(given))} needs a --reference.")
    lines = campaign.get("slices") if lines is None else lines
    with _still_the_runs(maps, Path(output).expanduser().absolute()):
        found = write_report(maps, output, slices=lines, reference=asked, warnings=lost)
    out.print(f"Report: {output}")
    for warning in found:
        err.print(f"Warning: {warning.text}", style="yellow")


@contextmanager
def _still_the_runs(maps: str, page: Path) -> Iterator[None]:
    """A page that replaces the run's own stays the run's to replace. Else the next run would refuse it."""
    from tomomet._analysis.references.comparison import is_pairs_file, pairs_path
    from tomomet._store.map_store import MapStore
    from tomomet._workflows.exports import Ledger

    ledger = None
    with suppress(TomometError, OSError):
        if page.is_file() and (store := MapStore(locate(maps))).load():
            Ledger(store).check_free([page])
            ledger = Ledger(store)
    yield
    if ledger:
        with suppress(TomometError):  # The store may be read-only.
            pairs = pairs_path(page)
            ledger.claim([page, pairs] if pairs.is_file() and is_pairs_file(pairs) else [page])
