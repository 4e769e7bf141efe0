"""Reading a campaign file, and turning what is wrong with it into plain words."""

import glob
import os
import re
import reprlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from tomomet._config.campaign import OPTIONAL, SECTIONS, Campaign, ForestSettings
from tomomet._config.text import parse_yaml, read_text
from tomomet._errors import TomometError
from tomomet._paths import is_url, locate

MAX_BYTES = 256_000
"""The largest campaign file. One that lists three long paths for each of 128 tracks has about 60 kB."""

PATHS = {
    "input": ("path", "area", "surface"),
    "forest": ("ground",),
    "output": ("path", "geotiff", "report", "reference"),
}
NUMBERS_OR_NAMES = ("incidence", "slope", "surface", "kz", "area")
RIVALS = (("multilook.window", "multilook.window_metres"), ("input.slc", "input.covariance"))
"""Keys that exclude each other, so that setting one on the command line takes the other away."""

_SHORT = reprlib.Repr()
_SHORT.maxlevel = 1

Model = TypeVar("Model", bound=BaseModel)


def load_campaign(
    path: str | os.PathLike[str], changes: Sequence[str] = (), into: str | os.PathLike[str] | None = None
) -> Campaign:
    """Read and check a campaign file. Its local paths come back absolute.

    `changes` are as ``--set`` takes them, such as ``multilook.window=[30,4]``. `into` is a folder for every output.
    """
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
    for change in changes:
        _change(content, *parse_change(change))
    campaign = validate(Campaign, content, f"{path} with --set" if changes else str(path))
    folder = path.absolute().parent.resolve()
    located = {
        name: section.model_copy(update={key: _located(name, key, getattr(section, key), folder) for key in keys})
        for name, keys in PATHS.items()
        if (section := getattr(campaign, name))
    }
    if into is not None:
        located["output"] = _moved(located["output"], locate(into))
    return campaign.model_copy(update=located)


def parse_change(text: str, section: str = "") -> tuple[list[str], Any]:
    """The keys and the value in ``KEY.KEY=VALUE``. The keys may leave out the `section`, if one is given."""
    key, equals, spelled = (part.strip() for part in text.partition("="))
    keys = key.split(".")
    if not equals or not all(keys):
        example = "sign=minus" if section else "multilook.window=[30,4]"
        raise TomometError(f"--set {text}: needs the form KEY=VALUE, such as {example}.")
    if section and keys[0] != section:
        keys.insert(0, section)
    # A pattern may start with * or {polarization}, which YAML would take for its own syntax.
    if spelled.startswith(("*", "{polarization}")):
        return keys, spelled
    value, as_text = (parse_yaml(spelled, f"--set {key}", as_text=as_text) for as_text in (False, True))
    if keys[0] in SECTIONS and len(keys) == 2:
        value = meant(*keys, value, as_text)  # type: ignore[call-arg]
    elif keys[0] in SECTIONS and len(keys) == 1 and isinstance(value, dict):
        value = {name: meant(keys[0], name, item, as_text.get(name)) for name, item in value.items()}
    return keys, value


def set_key(content: dict[str, Any], keys: Sequence[str], value: Any) -> None:
    for key in keys[:-1]:
        # A copy, since an alias may share it with another key.
        content[key] = dict(content[key]) if isinstance(content.get(key), dict) else {}
        content = content[key]
    content[keys[-1]] = value


def _change(content: dict[str, Any], keys: list[str], value: Any) -> None:
    """A path that is typed counts from the working folder, as the shell completes it."""
    if len(keys) == 1 and isinstance(value, dict):
        value = {key: _located(keys[0], key, item, Path()) for key, item in value.items()}
    elif len(keys) == 2:
        value = _located(keys[0], keys[1], value, Path())
    for rivals in RIVALS:
        if ".".join(keys) in rivals and isinstance(section := content.get(keys[0]), dict):
            content[keys[0]] = {key: item for key, item in section.items() if f"{keys[0]}.{key}" not in rivals}
    set_key(content, keys, value)


def _located(section: str, key: str, value: Any, folder: Path) -> Any:
    """A key's value, with the paths in it made absolute."""
    if key not in PATHS.get(section, ()) or not value:
        return value
    if isinstance(value, list | tuple):
        return tuple(_located(section, key, item, folder) for item in value)
    if not isinstance(value, str) or (key == "ground" and not ForestSettings(ground=value).raster):
        return value
    # Any other surface is a variable, or a raster among the stack's files.
    path = locate(value, folder)
    return path if key != "surface" or os.path.exists(path) or glob.glob(path) else value


def _moved(output: Model, folder: str) -> Model:
    """The outputs under their own names in another folder."""
    if is_url(folder):
        raise TomometError(f"--into {folder}: is a URL. Give a local folder, or use --set output.path=URL.")
    names = {key: Path(path).name for key in ("path", "geotiff", "report") if (path := getattr(output, key))}
    return output.model_copy(update={key: os.path.join(folder, name) for key, name in names.items()})


def meant(section: str, key: str, value: Any, spelled: Any) -> Any:
    """A key's value as YAML reads it, or as it is spelled if the key takes names and no numbers."""
    if key == "tracks" and isinstance(value, list):
        # Positions are short. A longer number, such as 0611 or 2020_03, is part of a name.
        return [
            text if isinstance(text, str) and len(text) > 3 else item for item, text in zip(value, spelled, strict=True)
        ]
    if section == "input" and key in NUMBERS_OR_NAMES:
        value = _unquoted(value)
    field = SECTIONS[section].model_fields.get(key)
    return value if field is None or _takes_numbers(field.annotation) else spelled


def _unquoted(value: Any) -> Any:
    """Numbers that were saved as text, such as ``"26.5"`` or ``11, 0, 12, 1``, which would be taken for names."""
    words = value.replace(",", " ").split() if isinstance(value, str) else value
    try:
        numbers = [float(word) for word in words if isinstance(word, str) and re.fullmatch(r"[-+.\deE]+", word)]
    except (ValueError, TypeError):
        return value
    if not numbers or len(numbers) != len(words) or (isinstance(value, str) and len(numbers) not in (1, 4)):
        return value
    return numbers[0] if isinstance(value, str) and len(numbers) == 1 else numbers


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
