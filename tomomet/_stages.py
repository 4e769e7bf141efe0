"""The stages of a run, which it reports as it goes."""

from collections.abc import Callable
from enum import StrEnum


class Stage(StrEnum):
    """A stage of a run. Its value is the label of its progress bar."""

    OPENING = "Opening"
    COMPARING = "Comparing the input"
    CALIBRATING = "Calibrating"
    COMPILING = "Compiling"
    TILES = "Tiles"
    PLACING = "Placing"
    MOSAIC = "Mosaic"
    EXPORTING = "Exporting"


Progress = Callable[[Stage, int, int], None]
"""This is called with the stage, the tiles done and the tiles in all. Both are 0 for a stage that has no tiles."""

Say = Callable[[str], None]
"""This is called with a sentence that is worth knowing and is no warning."""
