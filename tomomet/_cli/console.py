"""Where commands print. Markup is off, so that brackets in a user's file names stay text."""

import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, TextIO

from rich.console import Console

out = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
err = Console(markup=False, highlight=False, emoji=False, soft_wrap=True, stderr=True)

INTERRUPTED = 130
"""The exit code after Ctrl-C."""


class _Lasting:
    """A stream that goes quiet once its reader has left, as ``head`` does."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        try:
            return self._stream.write(text)
        except (BrokenPipeError, ConnectionResetError):
            self._go_quiet()
            return len(text)

    def flush(self) -> None:
        try:
            self._stream.flush()
        except (BrokenPipeError, ConnectionResetError):
            self._go_quiet()

    def _go_quiet(self) -> None:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), self._stream.fileno())


def outlast_closed_pipes() -> None:
    """Let the work go on when nobody reads what it prints."""
    for name in ("stdout", "stderr"):
        if (stream := getattr(sys, name)) is not None:
            setattr(sys, name, _Lasting(stream))


@contextmanager
def quick_exit() -> Iterator[None]:
    """Around a whole command. When the block ends, its files are closed and its workers stopped."""
    try:
        yield
    except (SystemExit, KeyboardInterrupt) as end:
        if getattr(end, "code", INTERRUPTED) == INTERRUPTED:
            # XLA may still be compiling. Python would wait up to a minute for it, or crash by leaving under it.
            for stream in (sys.stdout, sys.stderr):
                with suppress(AttributeError, OSError):
                    stream.flush()
            os._exit(INTERRUPTED)
        raise
    finally:
        gc.freeze()  # Else Python takes half a second to collect the libraries' objects.
