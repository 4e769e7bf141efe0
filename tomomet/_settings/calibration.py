"""The ``calibration`` section: what is corrected before the maps are estimated."""

from typing import Literal

from pydantic import Field

from tomomet._settings.section import Section


class CalibrationSettings(Section):
    method: Literal["none", "self"] = Field(
        "none", description="self first estimates each track's phase screen and gain from the stack, and removes them."
    )
    slope: Literal["auto", "none"] = Field(
        "auto", description="auto corrects kz for the terrain's slope where it is known, and flags layover and shadow."
    )
    range_response: Literal["auto", "none"] = Field(
        "auto", description="auto allows for the coherence that long baselines lose to the range resolution, if known."
    )
    decorrelation: Literal["auto", "none"] = Field(
        "auto",
        description="auto measures how fast the canopy's coherence fades between passes, where the tracks have dates, "
        "and allows for it.",
    )
