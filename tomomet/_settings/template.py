"""The text of a campaign file, with each key explained by the settings model."""

import json
import re
import textwrap
from collections.abc import Collection, Mapping
from typing import Any

from tomomet._settings.campaign import Campaign
from tomomet._settings.loading import parse_yaml

EXAMPLES = {
    "input.stack": "T029_F152",
    "input.polarization": "HV",
    "input.tracks": [0, 1, 2],
    "input.azimuth": [0, 2000],
    "input.range": [0, 500],
    "input.sign": "minus",
    "input.radiometry": "gamma0",
    "input.looks": 50,
    "input.oversampling": 1.5,
    "input.spacing": [1.0, 2.0],
    "input.incidence": 35,
    "input.slope": 0,
    "input.kz_follows_slope": True,
    "input.range_bandwidth": 6e6,
    "input.range_window": "hamming 0.75",
    "input.kz": [0.0, 0.05, 0.11],
    "multilook.window": [7, 7],
    "multilook.window_metres": [200, 200],
    "multilook.stride": [4, 4],
    "estimator.height_range": [-20, 80],
    "compute.tile": [256, 256],
    "compute.workers": 2,
    "compute.scheduler": "tcp://127.0.0.1:8786",
    "output.crs": "EPSG:4326",
    "output.spacing": 100,
    "output.slices": [10, 50],
    "output.reference": "lidar.tif",
}
"""What a commented-out key shows where its default is no value."""


def campaign_text(
    values: Mapping[str, Mapping[str, Any]], *, heading: list[str], remarks: Mapping[str, str], omit: Collection[str]
) -> str:
    """A campaign file that sets `values` and shows the other keys, but for those in `omit`, commented out.

    `remarks` and `omit` name keys as ``section.key``.
    """
    lines = [line for paragraph in heading for line in _comment(paragraph, "")]
    for name, section in Campaign.model_fields.items():
        lines += ["", f"{name}:"]
        given = values.get(name, {})
        fields = section.annotation.model_fields  # type: ignore[union-attr]
        for key in sorted(fields, key=lambda key: key not in given):
            path, field = f"{name}.{key}", fields[key]
            if key in given or path not in omit:
                lines += _comment(f"{field.description} {remarks.get(path, '')}", "  ")
                value = given.get(key, EXAMPLES.get(path, field.get_default()))
                lines.append(f"  {'' if key in given else '# '}{key}: {_flow(value)}".rstrip())
    return "\n".join(lines) + "\n"


def _comment(text: str, indent: str) -> list[str]:
    """Explanations start with ##, so that they stand out from keys that wait behind one #."""
    printable = "".join(letter if letter.isprintable() else " " for letter in text)
    start = f"{indent}## "
    return textwrap.wrap(printable, 118, initial_indent=start, subsequent_indent=start, break_on_hyphens=False)


def _flow(value: Any) -> str:
    """A value on one line. Text gets quotes unless YAML reads it back unchanged without them."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_flow(key)}: {_flow(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_flow, value)) + "]"
    if isinstance(value, str):
        if re.fullmatch(r"[\w./][\w./-]*", value) and not value.startswith("...") and parse_yaml(value, "") == value:
            return value
        return '"' + "".join(_escaped(letter) for letter in value) + '"'
    return "" if value is None else json.dumps(value)


def _escaped(letter: str) -> str:
    return "\\" + letter if letter in '"\\' else letter if letter.isprintable() else f"\\U{ord(letter):08x}"
