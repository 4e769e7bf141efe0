"""What the user asked the maps to be compared with."""

import glob
import hashlib
import os
from pathlib import Path
from typing import Any, NamedTuple

import xxhash

from tomomet._files.sources import files_on_disk, split_options
from tomomet._files.units import metres_in
from tomomet._settings.output import OutputSettings

READ_WHOLE = 2 * 10**9
"""Of all its files together. The rest are known by their sizes and their ends."""
NAME_PLACE = "Name the two columns in output.reference_place or --reference-place."


class Reference(NamedTuple):
    """All but the path have defaults."""

    path: str
    column: str | None = None
    map: str | None = None
    place: tuple[str, str] | None = None
    """The columns of x and y."""
    crs: str | None = None
    """For a file that has none."""

    @classmethod
    def of(cls, output: OutputSettings) -> "Reference | None":
        keys = output.reference_column, output.reference_map, output.reference_place, output.reference_crs
        return cls(output.reference, *keys) if output.reference else None

    @property
    def files(self) -> list[str]:
        """Those on disk that it is read from. A shapefile keeps its values and its CRS in files of their own."""
        found = files_on_disk(self.path)
        if len(found) == 1 and found[0].lower().endswith(".shp"):
            found += [
                side for end in ("[dD][bB][fF]", "[pP][rR][jJ]") for side in glob.glob(glob.escape(found[0][:-3]) + end)
            ]
        return [file for file in found if len(found) == 1 or not file.endswith(("_pairs.csv", ".html"))]

    def digest(self) -> list[Any]:
        """Changes with whatever the comparison depends on, but not when the files are moved."""
        files = [Path(file) for file in self.files]
        whole = sum(map(os.path.getsize, files)) <= READ_WHOLE
        choices = [self.place, self.crs, split_options(self.path)[1]]
        contents = [_digest(file, whole) for file in files] or [self.path]
        return [contents, self.column, self.map, *(choices if any(choices) else ())]


def is_in_metres(name: str) -> bool:
    return "height" in name or name in ("ground_elevation", "surface")


def is_of_canopy(name: str) -> bool:
    return name in ("canopy_height", "canopy_mean_height", "mean_height")


def describe_values(unit: str, codes: set[float]) -> str:
    converted = f"Its values are in {unit}, and are converted to metres." * (metres_in(unit) not in (None, 1))
    listed = ", ".join(f"{code:g}" for code in sorted(codes)[:8])
    return f"{converted} {f'These values are taken to mean no data: {listed}.' if codes else ''}".strip()


def _digest(path: Path, whole: bool) -> str:
    """Users edit tables in the middle."""
    with path.open("rb") as file:
        if whole:
            return hashlib.file_digest(file, xxhash.xxh3_64).hexdigest()  # type: ignore[arg-type]
        head, size = file.read(2**18), file.seek(0, os.SEEK_END)
        file.seek(max(0, size - 2**18))
        return f"{size}-{xxhash.xxh3_64_hexdigest(head + file.read())}"
