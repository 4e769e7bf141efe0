"""``tomomet fetch``."""

import shlex
import sys
import threading
from pathlib import Path
from typing import Annotated, Any

import typer

from tomomet._cli.console import err, out


def fetch(
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="Where the products go. What it has is kept.")],
    area: Annotated[
        str,
        typer.Option(metavar="W,S,E,N|FILE", help="The study area: a box in degrees, or a vector file of polygons."),
    ],
    dates: Annotated[
        str | None,
        typer.Option(metavar="FIRST/LAST", help="Only stacks with a pass in this time, as in 2026-05-01/2026-08-31."),
    ] = None,
    only_list: Annotated[
        bool, typer.Option("--list", help="Show the stacks and download nothing. It needs no token.")
    ] = False,
    credentials: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="A token.txt or credentials.txt. The default is one here or in ~/.maap."),
    ] = None,
    catalogue: Annotated[str | None, typer.Option(metavar="URL", help="A STAC catalogue other than ESA's.")] = None,
    token_url: Annotated[str | None, typer.Option(metavar="URL", help="A token service other than ESA's.")] = None,
) -> None:
    """Download what a study area needs of ESA's BIOMASS stacks. After any stop, the same command continues."""
    from tomomet._fetch import fetching
    from tomomet._fetch.catalogue import parse_dates
    from tomomet._fetch.remote import megabytes
    from tomomet._readers.stack.outline import parse_area

    request = fetching.Request(parse_area(area), None if dates is None else parse_dates(dates), catalogue)
    display, folder = _Display(), folder.expanduser()
    if only_list:
        fetching.list_stacks(request, display)
        return
    try:
        is_done = fetching.fetch(folder, request, credentials, token_url, display)
    except KeyboardInterrupt:
        display.say("Stopped. The same command continues.")
        raise
    finally:
        display.close()
    if is_done:
        name = f"./{folder}" if str(folder).startswith("-") else str(folder)
        news = f"Downloaded {megabytes(display.total)}" if display.total else "Nothing more was needed"
        out.print(f"{news}. Next:\n  tomomet init {shlex.quote(name)} --area {shlex.quote(area)}")


class _Display:
    """A bar in a terminal, and a line at each quarter in a log."""

    def __init__(self) -> None:
        self.total, self._lock = 0, threading.Lock()
        self._task, self._done, self._size = "", 0, 0
        self._bar: Any = None

    def say(self, text: str) -> None:
        self.close()
        out.print(text)

    def warn(self, text: str) -> None:
        err.print(text, style="yellow")

    def confirm(self, question: str) -> bool:
        has_terminal = all(stream and stream.isatty() for stream in (sys.stdin, sys.stdout))
        return not has_terminal or typer.confirm(question, default=True)

    def start(self, task: str, total: int) -> None:
        from rich import progress

        self.close()
        self._task, self._done, self._size = task, 0, total
        if err.is_terminal:
            columns = progress.DownloadColumn(), progress.TransferSpeedColumn(), progress.TimeRemainingColumn()
            self._bar = progress.Progress(f"  {task}", progress.BarColumn(), *columns, console=err, transient=True)
            self._bar.add_task(task, total=total or None)
            self._bar.start()

    def advance(self, count: int) -> None:
        from tomomet._fetch.remote import megabytes

        with self._lock:
            before, self._done, self.total = self._done, self._done + count, self.total + count
            if bar := self._bar:
                bar.advance(bar.task_ids[0], count)
            elif before < self._size and 4 * self._done // self._size > 4 * before // self._size:
                out.print(f"  {self._task}: {megabytes(min(self._done, self._size))} of {megabytes(self._size)}")

    def close(self) -> None:
        bar, self._bar = self._bar, None
        if bar:
            bar.stop()
