"""What the page opens with: where and when."""

from datetime import date
from pathlib import PurePath
from typing import Any

import numpy as np
import xarray as xr

from tomomet._files.dates import own_dates
from tomomet._maps import PIXELS, StackStatus
from tomomet._numerics.geometry import height_of_ambiguity, vertical_resolution
from tomomet._report.sample import split_polarizations
from tomomet._report.view import View, name_degrees

TIMES = " \N{MULTIPLICATION SIGN} "


def describe_site(maps: xr.Dataset, survey: xr.Dataset | None, view: View) -> dict[str, Any]:
    """A mosaic has no survey."""
    attrs, (left, bottom, right, top) = maps.attrs, view.box
    paths = np.atleast_1d(attrs["settings"]["input"]["path"]).tolist()
    place, size = PurePath(paths[0]).name, ""
    if view.located and view.metres:
        digits = 2 if top - bottom > 0.03 else 3
        place = f"{name_degrees((bottom + top) / 2, 'NS', digits)}, {name_degrees((left + right) / 2, 'EW', digits)}"
        sides = np.array([(right - left) * view.x_scale, top - bottom]) * view.metres / 1000
        size = TIMES.join(map(_rounded, sides)) + " km"
    dates = attrs.get("dates") or (survey is not None and own_dates([str(name) for name in survey["track"].values]))
    used = sum(stack["status"] == StackStatus.USED for stack in attrs.get("stacks", ()))
    spacings = [attrs.get(f"{axis}_spacing", 0) for axis in PIXELS]
    facts = {
        "Extent": size,
        "Stacks": f"{used} of {len(attrs['stacks'])}" if "stacks" in attrs else "",
        "Tracks": "" if survey is None else str(survey.sizes["track"]),
        "Polarisation": ", ".join(split_polarizations(maps)),
        "Pixels": TIMES.join(f"{maps.sizes[axis]:,}" for axis in PIXELS),
        "Pixel spacing": TIMES.join(map(_rounded, spacings)) + " m" if all(spacings) else "",
    }
    if survey is not None:
        facts |= {
            "Looks": f"{attrs['looks']:,.0f}" if attrs.get("looks") else "not known",
            "Vertical resolution": _span(vertical_resolution(survey["swath_kz"].values)),
            "Height of ambiguity": _span(height_of_ambiguity(survey["swath_kz"].values)),
            "Sign in the files": attrs.get("sign") or attrs["settings"]["input"].get("sign") or "not recorded",
        }
    return {
        "place": place,
        "dates": name_dates([str(each)[:10] for each in dates]) if dates else "The input gives no dates",
        "source": paths[0] + f" and {len(paths) - 1} more" * (len(paths) > 1),
        "facts": {key: value for key, value in facts.items() if value},
    }


def name_dates(days: list[str]) -> str:
    """Such as 24 April to 12 May 2026, from ISO days."""
    first, last = (date.fromisoformat(day) for day in (min(days), max(days)))
    start = f"{first.day} {first:%B}" + f" {first.year}" * (first.year != last.year)
    return f"{start} to " * (first != last) + f"{last.day} {last:%B %Y}"


def _span(values: np.ndarray) -> str:
    known = values[np.isfinite(values)]
    return " to ".join(dict.fromkeys(map(_rounded, (known.min(), known.max())))) + " m" if known.size else ""


def _rounded(value: float) -> str:
    return f"{value:.3g}" if value < 100 else f"{value:,.0f}"
