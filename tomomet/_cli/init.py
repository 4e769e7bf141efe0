"""``tomomet init``."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from tomomet._cli.compilations import keep_compilations
from tomomet._cli.console import out
from tomomet._cli.stack_options import Area, Keys, Polarization, Stack, StackPath, input_settings
from tomomet._errors import TomometError


def init(
    path: StackPath,
    output: Annotated[Path, typer.Option("--output", "-o", help="The file to write.")] = Path("campaign.yaml"),
    stack: Stack = None,
    polarization: Polarization = None,
    area: Area = None,
    keys: Keys = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the campaign file if it exists.")] = False,
) -> None:
    """Write a commented campaign file for a stack, or for the mosaic of a folder of stacks, ready to run."""
    keep_compilations()
    from tomomet._first_look.starter import check_target, draft_campaign
    from tomomet._first_look.summary import summarize

    check_target(output, overwrite=overwrite)
    with input_settings(path, stack, polarization, area, keys) as settings:
        try:
            draft = draft_campaign(summarize(settings), settings, output)
        except TomometError:
            from tomomet._site.starter import draft_site, look_for_site

            if (site := look_for_site(settings)) is None:
                raise
            draft = draft_site(site, settings, output)
    draft.write(output)
    name = f"./{output}" if str(output).startswith("-") else str(output)
    next_step = [f"Wrote {output}. Next:", f"  tomomet run {shlex.quote(name)}"]
    out.print("\n".join([draft.found, "", *draft.choices.values(), *next_step]))
