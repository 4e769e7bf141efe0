"""The forest maps and their flags: names, units and meanings."""

from enum import IntFlag

from tomomet._maps import FLAGS, Flag, FlagInfo, MapInfo

FOREST_MAPS = {
    "ground_height": MapInfo("height of the ground above the flattening surface", "m"),
    "canopy_height": MapInfo("height above the ground below which 98 % of the canopy's power lies", "m"),
    "canopy_mean_height": MapInfo("mean scattering height of the canopy above the ground", "m"),
    "canopy_spread": MapInfo("standard deviation of the canopy's height profile", "m"),
    "ground_height_std": MapInfo("standard error of the ground height", "m"),
    "canopy_height_std": MapInfo("standard error of the canopy height", "m"),
    "canopy_mean_height_std": MapInfo("standard error of the canopy's mean height", "m"),
    "canopy_spread_std": MapInfo("standard error of the canopy's spread", "m"),
    "ground_power": MapInfo("power of the ground, summed over the polarisations, linear", "1"),
    "canopy_power": MapInfo("power of the canopy, summed over the polarisations, linear", "1"),
    "forest_flags": MapInfo("quality flags of the forest maps, 0 for a good pixel", "1"),
}
"""Every map is float32 with NaN for missing, except ``forest_flags``, which is uint16."""


class ForestFlag(IntFlag):
    """The bits of ``forest_flags``. Stores hold these values, so they never change.

    A name that `Flag` has too has the same value there.
    """

    NO_DATA = Flag.NO_DATA.value
    FEW_SAMPLES = Flag.FEW_SAMPLES.value
    NO_GROUND = 4
    TOO_TALL = 8
    RANGE_EDGE = Flag.RANGE_EDGE.value
    POOR_FIT = Flag.POOR_FIT.value
    NO_SIGNAL = Flag.NO_SIGNAL.value
    NOT_PROCESSED = Flag.NOT_PROCESSED.value
    LAYOVER_OR_SHADOW = Flag.LAYOVER_OR_SHADOW.value
    STEEP = Flag.STEEP.value
    STACK_LEFT_OUT = Flag.STACK_LEFT_OUT.value

    @property
    def word(self) -> str:
        """Its name in files, as CF's ``flag_meanings`` has it."""
        return str(self.name).lower()


FOREST_FLAGS = {
    ForestFlag.NO_DATA: FlagInfo(
        "The input is missing, masked, not finite or without power, or the terrain model has a gap.",
        "Normal at the borders. Elsewhere, look for a track with a smaller footprint and leave it out.",
    ),
    ForestFlag.FEW_SAMPLES: FlagInfo(
        "Too few samples in the window are valid in every track.",
        "Normal at the borders. Elsewhere, widen multilook.window.",
    ),
    ForestFlag.NO_GROUND: FlagInfo(
        "The ground cannot be seen under the canopy, so its height and all heights above it are guesses.",
        "Give a terrain model as forest.ground, use every polarisation, or widen multilook.window.",
    ),
    ForestFlag.TOO_TALL: FlagInfo(
        "The canopy may be too tall for the stack's height of ambiguity, so it can be mistaken for a lower one.",
        "The stack needs shorter baselines.",
    ),
    ForestFlag.RANGE_EDGE: FlagInfo(
        "The ground seems to lie outside the heights allowed for it, or far from the terrain model.",
        "Check the flattening surface, or the datum of the terrain model in forest.ground.",
    ),
    ForestFlag.POOR_FIT: FlagInfo(
        "A ground and a canopy leave a residual far larger than speckle and small phase errors explain.",
        "Try calibration.method: self, and check the sign of kz and the datum of forest.ground.",
    ),
    ForestFlag.NO_SIGNAL: FlagInfo(
        "No coherent signal stands above the noise, so there are no heights.",
        "Normal over water and in shadow. Elsewhere, widen multilook.window.",
    ),
    ForestFlag.NOT_PROCESSED: FlagInfo(
        "The run has not reached this pixel.",
        "Run the same command again to finish.",
    ),
    ForestFlag.LAYOVER_OR_SHADOW: FlagInfo(
        "The slope puts the pixel in layover or shadow, so it has no heights.",
        "Normal in steep terrain. A stack that looks from the other side may see it.",
    ),
    ForestFlag.STEEP: FLAGS[Flag.STEEP],
    ForestFlag.STACK_LEFT_OUT: FLAGS[Flag.STACK_LEFT_OUT],
}
