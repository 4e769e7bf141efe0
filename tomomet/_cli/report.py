"""The command ``tomomet report``."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Annotated, Any

import typer

from tomomet._cli.console import out, print_warning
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
    lines = None if slices is None else _parse_slices(slices)
    place = _parse_column_pair(reference_place) if reference_place else None
    options = {"column": reference_column, "map": reference_map, "place": place, "crs": reference_crs}
    given_options: dict[str, Any] = {key: value for key, value in options.items() if value}
    keep_compilations()
    from tomomet._analysis.references.columns import Reference
    from tomomet._analysis.references.matching import Matches, match
    from tomomet._output.report.page import write_report
    from tomomet._store.opening import open_maps

    stored_maps = open_maps(maps)
    output_settings = stored_maps.attrs["settings"]["output"]
    reference_warnings = []
    chosen_reference: Reference | Matches | None = None
    if reference:
        chosen_reference = Reference(reference, **given_options)
    elif output_settings.get("reference"):
        campaign_options = {key: output_settings.get(f"reference_{key}") for key in options}
        try:
            chosen_reference = match(
                stored_maps, Reference(output_settings["reference"], **(campaign_options | given_options))
            )
        except TomometError as error:
            if given_options:
                raise
            text = f"The campaign's reference is left out: {error} To name it again, use --reference."
            reference_warnings = [Finding(Code.REFERENCE_LEFT_OUT, text)]
    elif given_options:
        raise TomometError(f"--reference-{next(iter(given_options))} needs a --reference.")
    if lines is None:
        lines = output_settings.get("slices")
    with _keeping_page_in_ledger(maps, Path(output).expanduser().absolute()):
        findings = write_report(maps, output, slices=lines, reference=chosen_reference, warnings=reference_warnings)
    out.print(f"Report: {output}")
    for finding in findings:
        print_warning(finding.text)


def _parse_slices(text: str) -> list[int]:
    try:
        return [int(line) for line in text.replace(",", " ").split()]
    except ValueError:
        raise TomometError(f"--slices takes whole numbers with commas between, such as 10,250, not {text!r}.") from None


def _parse_column_pair(text: str) -> tuple[str, ...]:
    names = tuple(name.strip() for name in text.split(","))
    if len(names) != 2:
        raise TomometError(f"--reference-place takes two column names with a comma between, not {text!r}.")
    return names


@contextmanager
def _keeping_page_in_ledger(maps: str, page: Path) -> Iterator[None]:
    """Record the page that the block writes in the run's ledger, if it replaces the run's own report.

    Otherwise the next run would take it for the user's file, and refuse to replace it.
    """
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
