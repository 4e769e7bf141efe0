"""``tomomet inspect`` and ``tomomet init``, and the options by which both are told which stack to open."""

import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tomomet._cli.console import out
from tomomet._errors import InputError, TomometError, with_message
from tomomet._jit.cache_folder import keep_compilations

if TYPE_CHECKING:
    from tomomet._config.input import InputSettings


StackPath = Annotated[
    str, typer.Argument(metavar="PATH", help="A stack's folder, file or URL, or a campaign file that names one.")
]
Stack = Annotated[
    str | None, typer.Option(metavar="NAME", help="Which stack, if the folder holds several: any part of its name.")
]
Polarization = Annotated[
    str | None,
    typer.Option(metavar="HV[,HH]", help="One polarisation or several. The default is the cross-polar one."),
]
Area = Annotated[
    str | None,
    typer.Option(metavar="W,S,E,N|FILE", help="A study area: a box in degrees, WKT, or a vector file of polygons."),
]
Keys = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Any other input key, such as sign=minus. May be repeated."),
]


def is_campaign(path: str) -> bool:
    return path.lower().endswith((".yaml", ".yml"))


@contextmanager
def input_settings(
    path: str, stack: str | None, polarization: str | None, area: str | None, keys: list[str] | None
) -> Iterator["InputSettings"]:
    """The settings that the options stand for. An error that asks for a key also says how to give it here."""
    from tomomet._config.input import InputSettings, ListedInput
    from tomomet._config.loading import load_campaign, parse_change, set_key, validate

    from_file = is_campaign(path)
    values: dict[str, Any]
    values = load_campaign(path).input.model_dump(exclude_defaults=True) if from_file else {"path": path}
    if stack:
        values["stack"] = stack
    if polarization:
        values["polarization"] = polarization.replace(",", " ").split()
    if area:
        from tomomet._readers.stack.outline import parse_area

        values["area"] = parse_area(area)
    for item in keys or ():
        names, value = parse_change(item, "input")
        set_key(values, names[1:] or names, value)
    model = ListedInput if from_file and isinstance(values["path"], tuple) else InputSettings
    settings = validate(model, values, "--set" if keys else path)
    try:
        yield settings
    except InputError as error:
        if from_file:
            raise
        raise with_message(error, f"{error}\nOn the command line, input.KEY is given as --set 'KEY=VALUE'.") from error


def inspect(
    path: StackPath, stack: Stack = None, polarization: Polarization = None, area: Area = None, keys: Keys = None
) -> None:
    """Show a stack's format, size, tracks and vertical resolution, its corrections, and anything suspicious.

    Of several stacks, list them.
    """
    keep_compilations()
    from tomomet._config.loading import load_campaign
    from tomomet._workflows.inspection import describe, summarize

    with input_settings(path, stack, polarization, area, keys) as settings:
        campaign = load_campaign(path) if is_campaign(path) else None
        if campaign and campaign.mosaic and (table := _list_site(settings)):
            out.print(table)
            return
        if not isinstance(settings.path, str):  # a list of one
            settings = settings.model_copy(update={"path": settings.path[0]})
        try:
            out.print(describe(summarize(settings, campaign)))
        except TomometError:
            if campaign or (table := _list_site(settings)) is None:
                raise
            out.print(f"{table}\n\nTo see one of them, give its own path or --stack NAME.")


def _list_site(settings: "InputSettings") -> str | None:
    from tomomet._workflows.first_campaign import list_site

    return list_site(settings)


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
    from tomomet._workflows.first_campaign import check_target, draft_campaign
    from tomomet._workflows.inspection import summarize

    check_target(output, overwrite=overwrite)
    with input_settings(path, stack, polarization, area, keys) as settings:
        try:
            draft = draft_campaign(summarize(settings), settings, output)
        except TomometError:
            from tomomet._workflows.first_campaign import draft_site, look_for_site

            if (site := look_for_site(settings)) is None:
                raise
            draft = draft_site(site, settings, output)
    draft.write(output)
    name = f"./{output}" if str(output).startswith("-") else str(output)
    next_step = [f"Wrote {output}. Next:", f"  tomomet run {shlex.quote(name)}"]
    out.print("\n".join([draft.found, "", *draft.choices.values(), *next_step]))
