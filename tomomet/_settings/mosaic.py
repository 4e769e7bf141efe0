"""The ``mosaic`` section, which makes the campaign a site of many stacks."""

from datetime import date
from typing import Any, Literal

from pydantic import Field, field_validator

from tomomet._settings.input import InputSettings, Text
from tomomet._settings.section import Section


class MosaicSettings(Section):
    dates: tuple[date, date] | None = Field(
        None, description="Use the stacks whose middle date is from the first to the last of these. The default is all."
    )
    direction: Literal["both", "ascending", "descending"] = Field(
        "both", description="Use the stacks that were flown northwards (ascending), southwards (descending), or both."
    )
    omit: tuple[Text, ...] | None = Field(None, description="Stacks to leave out, each by any part of its name.")
    # The number in this type has YAML read the values as numbers where it can, and not as they are spelled.
    overrides: dict[Text, dict[str, float | Any]] | None = Field(
        None, description="Input keys for single stacks, each under any part of the stack's name."
    )
    level: bool = Field(True, description="Shift each stack's z = 0 so that its heights agree with its neighbours'.")
    outliers: Literal["omit", "keep"] = Field(
        "omit", description="What becomes of a stack that disagrees with the rest. It is named either way."
    )

    @field_validator("dates", mode="before")
    @classmethod
    def _two_days(cls, value: Any) -> Any:
        """As a list, or as ``FIRST/LAST`` like the option of ``fetch``."""
        try:
            days = value.split("/") if isinstance(value, str) else value
            first, last = (date.fromisoformat(str(day).strip()) for day in days)
        except (ValueError, TypeError):
            raise ValueError("give the first and the last day, as in [2026-01-01, 2026-03-31]") from None
        if first > last:
            raise ValueError("give the earlier day first")
        return first, last

    @field_validator("omit", mode="before")
    @classmethod
    def _listed(cls, value: Any) -> Any:
        return [value] if isinstance(value, str) else value

    @field_validator("overrides")
    @classmethod
    def _input_keys(cls, value: dict[str, dict[str, Any]]) -> dict[str, dict[str, Any]]:
        for name, keys in value.items():
            for key in keys:
                if key not in InputSettings.model_fields or key in ("path", "stack", "area"):
                    raise ValueError(f"{key} under {name} is no input key that can differ between stacks, as sign can")
        return value
