"""``tomomet inspect``."""

from tomomet._cli.compilations import keep_compilations
from tomomet._cli.console import out
from tomomet._cli.stack_options import Area, Keys, Polarization, Stack, StackPath, input_settings, is_campaign


def inspect(
    path: StackPath, stack: Stack = None, polarization: Polarization = None, area: Area = None, keys: Keys = None
) -> None:
    """Show a stack's format, size, tracks and vertical resolution, its corrections, and anything suspicious."""
    keep_compilations()
    from tomomet._first_look.summary import describe, summarize
    from tomomet._settings.loading import load_campaign

    with input_settings(path, stack, polarization, area, keys) as settings:
        out.print(describe(summarize(settings, load_campaign(path) if is_campaign(path) else None)))
