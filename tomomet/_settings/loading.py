"""Reading a campaign file, and turning what is wrong with it into plain words."""

import os
import reprlib
from collections.abc import Iterable, Iterator, Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails
from ruamel.yaml import YAML
from ruamel.yaml.constructor import DuplicateKeyError, SafeConstructor
from ruamel.yaml.error import MarkedYAMLError, YAMLError

from tomomet._errors import TomometError
from tomomet._paths import locate
from tomomet._settings.campaign import OPTIONAL, SECTIONS, Campaign
from tomomet._settings.text import read_text

MAX_BYTES = 256_000
"""The largest campaign file. One that lists three long paths for each of 128 tracks has about 60 kB."""

PATHS = {"input": ("path", "area"), "output": ("path", "geotiff", "report", "reference")}

_SHORT = reprlib.Repr()
_SHORT.maxlevel = 1

Model = TypeVar("Model", bound=BaseModel)


class _Constructor(SafeConstructor):
    """Leaves dates as text, since folders and tracks are often named by one."""


class _TextConstructor(_Constructor):
    """Leaves everything as it is spelled: to YAML, the folder 2025_11 is the number 202511, and 007 is 7."""


_Constructor.add_constructor("tag:yaml.org,2002:timestamp", SafeConstructor.construct_yaml_str)
for _tag in ("int", "float", "bool"):
    _TextConstructor.add_constructor(f"tag:yaml.org,2002:{_tag}", SafeConstructor.construct_yaml_str)


def load_campaign(path: str | os.PathLike[str]) -> Campaign:
    """Read and check a campaign file. Its local paths come back absolute."""
    path = Path(path).expanduser()
    if path.is_dir():
        raise TomometError(f"{path}: is a folder, not a campaign file. `tomomet init` writes one for a stack.")
    text = read_text(path, limit=MAX_BYTES)
    content = parse_yaml(text, str(path))
    if not isinstance(content, dict):
        raise TomometError(f"{path}: has no input and output sections. `tomomet init` writes a campaign file.")
    for name, spelled in parse_yaml(text, str(path), as_text=True).items():
        if name in SECTIONS and isinstance(keys := content.get(name), dict):
            content[name] = {key: meant(name, key, value, spelled.get(key)) for key, value in keys.items()}
        elif name in OPTIONAL and spelled is None:
            content[name] = {}
    campaign = validate(Campaign, content, str(path))
    folder = path.absolute().parent.resolve()
    located = {}
    for name, keys in PATHS.items():
        section = getattr(campaign, name)
        values = {
            key: locate(value, folder) for key in keys if isinstance(value := getattr(section, key), str) and value
        }
        located[name] = section.model_copy(update=values)
    if campaign.forest and campaign.forest.raster:
        located["forest"] = campaign.forest.model_copy(update={"ground": locate(campaign.forest.raster, folder)})
    return campaign.model_copy(update=located)


def meant(section: str, key: str, value: Any, spelled: Any) -> Any:
    """A key's value as YAML reads it, or as it is spelled if the key takes names and no numbers."""
    if key == "tracks" and isinstance(value, list):
        # Positions are short. A longer number, such as 0611 or 2020_03, is part of a name.
        return [
            text if isinstance(text, str) and len(text) > 3 else item for item, text in zip(value, spelled, strict=True)
        ]
    field = SECTIONS[section].model_fields.get(key)
    return value if field is None or _takes_numbers(field.annotation) else spelled


def _takes_numbers(annotation: Any) -> bool:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return any(_takes_numbers(field.annotation) for field in annotation.model_fields.values())
    return annotation in (int, float, bool) or any(map(_takes_numbers, get_args(annotation)))


def validate(model: type[Model], mapping: Mapping[str, Any], source: str) -> Model:
    """Build `model` from `mapping`, or raise an error that names `source`, each bad key and its fix."""
    try:
        return model.model_validate(mapping)
    except ValidationError as error:
        problems: dict[tuple[str, ...], list[ErrorDetails]] = {}
        for detail in error.errors(include_url=False):
            problems.setdefault(_keys(detail, mapping), []).append(detail)
        lines = [_explain(model, keys, details) for keys, details in list(problems.items())[:8]]
        raise TomometError(f"{source}: " + "\n  ".join(lines)) from None


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the closest choice, with a leading space, or nothing if none is close."""
    folded = {choice.lower(): choice for choice in choices}
    close = get_close_matches(word.lower(), folded, n=1)
    return f" Did you mean {folded[close[0]]}?" if close else ""


def parse_yaml(text: str, path: str, *, as_text: bool = False) -> Any:
    yaml = YAML(typ="safe", pure=True)
    yaml.Constructor = _TextConstructor if as_text else _Constructor
    try:
        # Text pasted from a web page is indented with no-break spaces, which YAML would take as part of a key.
        return yaml.load("\n".join(_plain_indent(line) for line in text.split("\n")))
    except MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        where = f"{path}, line {mark.line + 1}" if mark else path
        problem = str(error.problem)
        if isinstance(error, DuplicateKeyError):
            raise TomometError(f"{where}: {problem.split(' with value')[0]}. Keep one of the two.") from None
        if "\\t" in problem:
            fix = "Indent with spaces, not tabs."
        elif "escape" in problem or "alias" in f"{problem}{error.context}":
            fix = "Put single quotes around a value that has a backslash or starts with *."
        else:
            fix = "Check the indentation, brackets and quotes there and on the line before."
        raise TomometError(f"{where}: is not valid YAML: {problem}. {fix}") from None
    except (YAMLError, RecursionError, ValueError, TypeError) as error:
        cause = str(error).partition("\n")[0]
        raise TomometError(f"{path}: is not valid YAML ({cause}). `tomomet init` writes a campaign file.") from None


def _plain_indent(line: str) -> str:
    rest = line.lstrip(" \xa0")
    return " " * (len(line) - len(rest)) + rest.replace(":\xa0", ": ").rstrip()


def _keys(detail: ErrorDetails, value: Any) -> tuple[str, ...]:
    """The keys that lead to a problem, without list positions and pydantic's names for the members of a union."""
    keys = []
    for index, part in enumerate(detail["loc"], 1):
        if isinstance(value, Mapping) and part in value:
            keys.append(str(part))
            value = value[part]
        elif isinstance(part, str) and detail["type"] == "missing" and index == len(detail["loc"]):
            keys.append(part)
    return tuple(keys)


def _known_keys(annotation: Any, parents: tuple[str, ...] = ()) -> Iterator[tuple[str, ...]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        for name, field in annotation.model_fields.items():
            yield (*parents, name)
            yield from _known_keys(field.annotation, (*parents, name))
    for member in get_args(annotation):
        yield from _known_keys(member, parents)


def _explain(model: type[BaseModel], keys: tuple[str, ...], details: list[ErrorDetails]) -> str:
    name, first = ".".join(keys), details[0]
    if first["type"] in ("extra_forbidden", "invalid_key"):
        known = list(dict.fromkeys(_known_keys(model)))
        siblings = [other[-1] for other in known if other[:-1] == keys[:-1]]
        elsewhere = [".".join(other) for other in known if other[-1] == keys[-1]]
        hint = f" Did you mean {' or '.join(elsewhere)}?" if elsewhere else did_you_mean(keys[-1], siblings)
        return f"unknown key {name}.{hint or ' The keys here are ' + ', '.join(siblings) + '.'}"
    if first["type"] == "missing" and isinstance(first["loc"][-1], str):
        return f"{name} is missing. Add it."
    own = [detail["msg"].removeprefix("Value error, ") for detail in details if detail["type"] == "value_error"]
    if own:
        return f"{name}{': ' if name else ''}{own[0].rstrip('.')}."
    wanted = " or ".join(dict.fromkeys(_wanted(detail) for detail in details))
    choices = [word.strip("',") for detail in details for word in detail.get("ctx", {}).get("expected", "").split()]
    hint = did_you_mean(first["input"], set(choices) - {"or"}) if isinstance(first["input"], str) else ""
    return f"{name} should {wanted}, not {_SHORT.repr(first['input'])}.{hint}"


def _wanted(detail: ErrorDetails) -> str:
    kind = detail["type"]
    if kind == "too_long":
        return f"have {detail['ctx']['max_length']} values"
    plain = {
        "missing": "have more values",
        "tuple_type": "be a list in [brackets]",
        "model_type": "hold indented `key: value` lines",
        "dict_type": "hold indented `key: value` lines",
        "string_type": "be text",
        "string_too_short": "have at least one character",
        "int_type": "be a whole number",
        "int_parsing": "be a whole number",
        "int_from_float": "be a whole number",
        "float_type": "be a number",
        "float_parsing": "be a number, with a point for decimals and no unit",
    }
    return plain.get(kind, detail["msg"].partition("should ")[2] or f"be valid ({detail['msg']})")
