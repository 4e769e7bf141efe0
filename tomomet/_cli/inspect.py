"""``tomomet inspect``."""

from typing import TYPE_CHECKING

from tomomet._cli.compilations import keep_compilations
from tomomet._cli.console import out
from tomomet._cli.stack_options import Area, Keys, Polarization, Stack, StackPath, input_settings, is_campaign
from tomomet._errors import TomometError

if TYPE_CHECKING:
    from tomomet._settings.input import InputSettings


def inspect(
    path: StackPath, stack: Stack = None, polarization: Polarization = None, area: Area = None, keys: Keys = None
) -> None:
    """Show a stack's format, size, tracks and vertical resolution, its corrections, and anything suspicious.

    Of several stacks, list them.
    """
    keep_compilations()
    from tomomet._first_look.summary import describe, summarize
    from tomomet._settings.loading import load_campaign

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
    from tomomet._site.starter import list_site

    return list_site(settings)
