"""``tomomet demo``."""

from pathlib import Path
from typing import Annotated

import typer
from rich.table import Column, Table

from tomomet._cli.compilations import keep_compilations
from tomomet._cli.console import out
from tomomet._cli.run import show_run


def demo(folder: Annotated[Path, typer.Argument(help="Where the demo's files go.")] = Path("tomomet-demo")) -> None:
    """Simulate a small forest, make its maps, and compare them with the truth."""
    keep_compilations()
    out.print(f"A simulated forest on hills, seen by 7 tracks in 3 polarisations, in {folder}")
    from tomomet._demo import measure_errors, prepare_demo, save_picture

    folder = folder.expanduser()
    campaign = prepare_demo(folder)
    out.print(f"Campaign: {campaign.absolute()}")
    show_run(campaign, overwrite=True)
    out.print(f"Picture:  {save_picture(folder).absolute()}\n")

    numbers = (Column(title, justify="right") for title in ("bias", "RMSE", "pixels"))
    table = Table("Against the truth", *numbers, box=None, pad_edge=False)
    for name, bias, rmse, units, pixels in measure_errors(folder):
        table.add_row(name, f"{bias:+.2f} {units}", f"{rmse:.2f} {units}", f"{pixels:,}")
    out.print(table, soft_wrap=False)
