"""The stages of a run, which it reports as it goes."""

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
