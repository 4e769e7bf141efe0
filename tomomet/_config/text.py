"""Reading text however its user saved it, and YAML within limits on what its aliases expand to."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, events
from ruamel.yaml.constructor import DuplicateKeyError, SafeConstructor
from ruamel.yaml.error import MarkedYAMLError, YAMLError

from tomomet._errors import TomometError

MOST_VALUES, MOST_LETTERS, DEEPEST = 10_000, 1_000_000, 30
"""Of a text with its aliases and merges written out. A campaign that lists 128 tracks has under 1,000 values."""


def read_text(path: Path, *, limit: int, errors: str = "strict") -> str:
    """The text of a file in UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, of at most `limit` bytes."""
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise TomometError(f"{path}: cannot be read ({error.strerror}). Check the path.") from error
    if len(data) > limit:
        raise TomometError(f"{path}: is over the limit of {limit // 1000} kB for this text file. Is it the right file?")
    try:
        text = data.decode(json.detect_encoding(data), errors)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise TomometError(f"{path}, line {line}: is not UTF-8 or UTF-16 text. Save the file as UTF-8.") from error
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0")


class _Constructor(SafeConstructor):
    """Leaves dates as text, since folders and tracks are often named by one."""


class _TextConstructor(_Constructor):
    """Leaves everything as it is spelled: to YAML, the folder 2025_11 is the number 202511, and 007 is 7."""


_Constructor.add_constructor("tag:yaml.org,2002:timestamp", SafeConstructor.construct_yaml_str)
for _tag in ("int", "float", "bool"):
    _TextConstructor.add_constructor(f"tag:yaml.org,2002:{_tag}", SafeConstructor.construct_yaml_str)


def parse_yaml(text: str, path: str, *, as_text: bool = False) -> Any:
    yaml = YAML(typ="safe", pure=True)
    yaml.Constructor = _TextConstructor if as_text else _Constructor
    try:
        # Text pasted from a web page is indented with no-break spaces, which YAML would take as part of a key.
        text = "\n".join(_plain_indent(line) for line in text.split("\n"))
        _check_expansion(text, path)
        return yaml.load(text)
    except TomometError:
        raise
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


@dataclass
class _Node:
    """A value, or a list or mapping as far as it has been read."""

    anchor: str | None = None
    is_mapping: bool = False
    values: float = 1
    letters: float = 0
    children: int = 0
    key: str = ""
    """In a mapping, the last one read."""


def _check_expansion(text: str, path: str) -> None:
    """Add up the sizes as the text is read. An alias counts as all that it stands for, and nothing is built."""
    nest, anchors = [_Node()], dict[str, _Node]()
    for event in YAML(typ="safe", pure=True).parse(text):
        if isinstance(event, events.CollectionStartEvent):
            nest.append(_Node(event.anchor, isinstance(event, events.MappingStartEvent)))
            anchors[event.anchor] = _Node(values=float("inf"))  # An alias inside its own anchor never ends.
        elif isinstance(event, events.CollectionEndEvent | events.NodeEvent):
            if isinstance(event, events.AliasEvent):
                node = anchors.get(event.anchor, _Node())
            else:
                is_scalar = isinstance(event, events.ScalarEvent)
                node = _Node(event.anchor, letters=len(event.value)) if is_scalar else nest.pop()  # type: ignore[union-attr]
                anchors[node.anchor or ""] = node
            parent = nest[-1]
            if parent.is_mapping and parent.children % 2 == 0:
                parent.key = getattr(event, "value", "")[:40]
            parent.children += 1
            parent.values += node.values
            parent.letters += node.letters
        values, letters = sum(node.values for node in nest), sum(node.letters for node in nest)
        if values > MOST_VALUES or letters > MOST_LETTERS or len(nest) > DEEPEST:
            key = ".".join([node.key for node in nest if node.key][:2]) or "the text"
            raise TomometError(
                f"{path}, line {event.start_mark.line + 1}: {key} is too large. With its aliases and merges written "
                f"out, YAML may hold {MOST_VALUES:,} values and {MOST_LETTERS:,} letters, {DEEPEST} levels deep. "
                "Remove the aliases that repeat, or name files by a pattern."
            )


def _plain_indent(line: str) -> str:
    rest = line.lstrip(" \xa0")
    return " " * (len(line) - len(rest)) + rest.replace(":\xa0", ": ").rstrip()
