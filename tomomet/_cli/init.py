"""``tomomet init``."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from tomomet._cli.compilations import keep_compilations
from tomomet._cli.console import out
from tomomet._cli.stack_options import Area, Keys, Polarization, Stack, StackPath, input_settings


def init(
    path: StackPath,
    output: Annotated[Path, typer.Option("--output", "-o", help="The file to write.")] = Path("campaign.yaml"),
    stack: Stack = None,
    polarization: Polarization = None,
    area: Area = None,
    keys: Keys = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the campaign file if it exists.")] = False,
) -> None:
    """Write a commented campaign file for a stack, ready to run."""
    keep_compilations()
    from tomomet._first_look.starter import write_starter
    from tomomet._first_look.summary import describe

    with input_settings(path, stack, polarization, area, keys) as settings:
        summary, choices = write_starter(settings, output, overwrite=overwrite)
    name = f"./{output}" if str(output).startswith("-") else str(output)
    out.print(f"{describe(summary)}\n\n{choices}\nWrote {output}. Next:\n  tomomet run {shlex.quote(name)}")
