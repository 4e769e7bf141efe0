"""Reading a text file, however its user saved it."""

import json
from pathlib import Path

from tomomet._errors import TomometError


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
