"""What ``inspect`` and ``init`` share: the options that say which stack to open, and how."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tomomet._errors import InputError, with_message

if TYPE_CHECKING:
    from tomomet._settings.input import InputSettings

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
    from tomomet._settings.input import InputSettings, ListedInput
    from tomomet._settings.loading import load_campaign, parse_change, set_key, validate

    from_file = is_campaign(path)
    values: dict[str, Any]
    values = load_campaign(path).input.model_dump(exclude_defaults=True) if from_file else {"path": path}
    if stack:
        values["stack"] = stack
    if polarization:
        values["polarization"] = polarization.replace(",", " ").split()
    if area:
        from tomomet._stack.area import parse_area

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
