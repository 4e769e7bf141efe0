"""What all the stacks of one command share: the user's choices, where to report, and the workers."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

from tomomet._settings.processing import ComputeSettings
from tomomet._stages import Stage
from tomomet._workers.scheduling import Threads, Workers, start_workers

Progress = Callable[[Stage, int, int], None]
"""Called with the stage, and the tiles done and in all (0 for a stage that has none)."""

Say = Callable[[str], None]
"""Called with a sentence that is worth knowing and is no warning."""


@dataclass
class Context:
    """Use it in a ``with`` block, which stops the workers. Copies made by `dataclasses.replace` share them."""

    file: Path
    """The campaign file, which no export may replace."""
    overwrite: bool = False
    progress: Progress = lambda stage, done, total: None
    say: Say = lambda sentence: None
    _started: list[Workers] = field(default_factory=list)
    _cleanup: ExitStack = field(default_factory=ExitStack)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._cleanup.close()

    def workers(self, settings: ComputeSettings, threads: int) -> Workers:
        """Started on first use: a run with nothing to do needs no cluster. `threads` suits the stack's tiles."""
        if not self._started:
            self._started.append(self._cleanup.enter_context(start_workers(settings, threads)))
        (workers,) = self._started
        return replace(workers, count=threads) if isinstance(workers, Threads) else workers
