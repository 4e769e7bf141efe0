"""The text of a campaign file, with each key explained by the settings model."""

import json
import re
import textwrap
from collections.abc import Collection, Mapping
from typing import Any

from tomomet._config.campaign import OPTIONAL, SECTIONS, Campaign
from tomomet._config.text import parse_yaml


def campaign_text(
    values: Mapping[str, Mapping[str, Any]],
    *,
    heading: list[str],
    remarks: Mapping[str, str],
    omit: Collection[str],
    examples: Mapping[str, Any] | None = None,
) -> str:
    """A campaign file that sets `values` and shows the other keys, but for those in `omit`, commented out.

    Those show their example, or else their default, or else no value, which also means the default. `remarks`,
    `examples` and `omit` name keys as ``section.key``.
    """
    lines = [line for paragraph in heading for line in _comment(paragraph, "")]
    for name, section in SECTIONS.items():
        fields, given = section.model_fields, values.get(name, {})
        if name in omit and name not in values:
            continue
        lines += ["", *_comment(f"{Campaign.model_fields[name].description or ''} {remarks.get(name, '')}", "")]
        if name in OPTIONAL and name not in values:
            # On one line, so that no key can be taken out of its comment without its section.
            lines.append(f"# {name}: {_flow({key: field.get_default() for key, field in list(fields.items())[:2]})}")
            continue
        lines.append(f"{name}:")
        for key in sorted(fields, key=lambda key: key not in given):
            path, field = f"{name}.{key}", fields[key]
            if key in given or path not in omit:
                lines += _comment(f"{field.description} {remarks.get(path, '')}", "  ")
                value = given.get(key, (examples or {}).get(path, field.get_default()))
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
