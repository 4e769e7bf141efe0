"""Lazy arrays in DLR's RAT files, versions 1 and 2."""

from pathlib import Path

import numpy as np
import xarray as xr

from tomomet._errors import TomometError
from tomomet._files.raw import raw

TYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 6: "c8", 9: "c16", 12: "u2", 13: "u4", 14: "i8", 15: "u8"}


def rat_image(path: Path) -> xr.Variable:
    """The (azimuth, range) image in a RAT file."""
    with path.open("rb") as file:
        header = file.read(52).ljust(52, b"\0")
    order = "<"
    words = np.frombuffer(header, "<i4").tolist()
    if header.startswith(b"RAT2"):
        count, sizes, code, offset = words[2], words[4:6], words[12], 1000
    else:
        if not 0 <= words[0] <= 9:
            order, words = ">", np.frombuffer(header, ">i4").tolist()
        count, sizes, code, offset = words[0], words[1:3], words[3], 112 if order == "<" else 116
    if count != 2 or code not in TYPES or min(sizes) < 1:
        raise TomometError(f"{path}: has no RAT header of a two-dimensional image. Download or copy it again.")
    return raw(path, {"azimuth": sizes[1], "range": sizes[0]}, order + TYPES[code], offset=offset, basis="its header")
