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
        str | None, typer.Option(metavar="RASTER", help="A height raster, such as lidar, to compare with.")
    ] = None,
) -> None:
    """Write one HTML page that shows the maps and warns of what looks wrong."""
    try:
        lines = None if slices is None else [int(line) for line in slices.replace(",", " ").split()]
    except ValueError:
        raise TomometError(
            f"--slices takes whole numbers with commas between, such as 10,250, not {slices!r}."
        ) from None
    keep_compilations()
    from tomomet._report.page import write_report

    found = write_report(maps, output, slices=lines, reference=reference)
    out.print(f"Report: {output}")
    for warning in found:
        err.print(f"Warning: {warning}", style="yellow")
