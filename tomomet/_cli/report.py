"""``tomomet report``."""

from typing import Annotated

import typer

from tomomet._cli.compilations import keep_compilations
from tomomet._cli.console import err, out
from tomomet._errors import TomometError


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
        typer.Option(metavar="FILE", help="A raster, or points in a CSV or vector file, to compare with."),
    ] = None,
    reference_column: Annotated[
        str | None, typer.Option(metavar="NAME", help="The points' column to compare with, such as rh98.")
    ] = None,
    reference_map: Annotated[
        str | None, typer.Option(metavar="NAME", help="The map to compare: by default canopy_height or mean_height.")
    ] = None,
) -> None:
    """Write one HTML page that shows the maps and warns of what looks wrong."""
    try:
        lines = None if slices is None else [int(line) for line in slices.replace(",", " ").split()]
    except ValueError:
        raise TomometError(
            f"--slices takes whole numbers with commas between, such as 10,250, not {slices!r}."
        ) from None
    if not reference and (reference_column or reference_map):
        raise TomometError("--reference-column and --reference-map need a --reference.")
    keep_compilations()
    from tomomet._report.page import write_report
    from tomomet._report.reference.matching import Reference

    asked = Reference(reference, reference_column, reference_map) if reference else None
    found = write_report(maps, output, slices=lines, reference=asked)
    out.print(f"Report: {output}")
    for warning in found:
        err.print(f"Warning: {warning}", style="yellow")
