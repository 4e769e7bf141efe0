"""The stages of a run, which it reports as it goes."""

from collections.abc import Callable
from enum import StrEnum


class Stage(StrEnum):
    """Each value is the label of the stage's progress bar."""

    OPENING = "Opening"
    COMPARING = "Comparing the input"
    CALIBRATING = "Calibrating"
    COMPILING = "Compiling"
    TILES = "Tiles"
    PLACING = "Placing"
    MOSAIC = "Mosaic"
    EXPORTING = "Exporting"


Progress = Callable[[Stage, int, int], None]
"""Called with the stage, and the tiles done and in all (0 for a stage that has none)."""

Say = Callable[[str], None]
"""Called with a sentence that is worth knowing and is no warning."""
