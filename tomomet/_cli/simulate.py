"""``tomomet simulate``."""

from functools import partial
from typing import Annotated, Any

import typer

from tomomet._cli.console import err, out
from tomomet._errors import TomometError


def simulate(
    path: Annotated[
        str, typer.Argument(help="The zarr store to write, such as stack.zarr, or with --stacks, a folder.")
    ],
    shape: Annotated[
        tuple[int, int], typer.Option(metavar="AZIMUTH RANGE", help="The size. A BIOMASS frame is 20765 1315.")
    ] = (2048, 512),
    kind: Annotated[str, typer.Option(metavar="slc|covariance", help="What the stack holds.")] = "slc",
    looks: Annotated[int | None, typer.Option(help="Looks in each covariance; 50 if not given.")] = None,
    seed: Annotated[int, typer.Option(help="The same seed gives the same scene.")] = 0,
    realistic: Annotated[
        bool,
        typer.Option(
            "--realistic", help="HH, HV and VV, with terrain, slopes, the range response and decorrelation in time."
        ),
    ] = False,
    phase_screens: Annotated[
        float, typer.Option(metavar="RADIANS", help="Give each track a smooth phase error of this RMS.")
    ] = 0.0,
    stacks: Annotated[
        int | None, typer.Option(help="Write so many overlapping stacks of one landscape, from both directions.")
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace an earlier simulated scene.")] = False,
) -> None:
    """Write a BIOMASS-like stack of forest, with its true maps."""
    from rich.progress import Progress

    from tomomet._simulation.scene import write_scene
    from tomomet._simulation.site import write_site

    if looks is not None and kind == "slc":
        raise TomometError("SLCs have one look. Leave out --looks, or add --kind covariance.")
    with Progress(console=err, transient=True, disable=not err.is_terminal) as bar:
        task = bar.add_task("Simulating", total=None)
        write: Any = write_scene if stacks is None else partial(write_site, stacks=stacks)
        written = write(
            path,
            shape=shape,
            kind=kind,
            seed=seed,
            looks=50 if looks is None else looks,
            realistic=realistic,
            phase_screens=phase_screens,
            overwrite=overwrite,
            progress=lambda done, total: bar.update(task, completed=done, total=total),
        )
    several, place = ("", written) if stacks is None else (f"{stacks} stacks of ", written[0].parent)
    out.print(f"Wrote {several}{shape[0]:,} x {shape[1]:,} pixels of {kind} and their true maps to {place}")
