"""SNAP's BEAM-DIMAP products: ENVI bands in a folder ``name.data``, described by the XML file ``name.dim``."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from tomomet._errors import TomometError
from tomomet._files.coarse import Nodes
from tomomet._settings.text import read_text


def data_folder(path: Path) -> Path | None:
    """The folder of bands that a file lies in, or that a .dim file describes."""
    if path.suffix.lower() == ".dim":
        return path.with_suffix(".data")
    folder = path.parent.parent if path.parent.name == "tie_point_grids" else path.parent
    return folder if folder.suffix == ".data" else None


class Header:
    """What a .dim file adds to its bands. They can be read without one."""

    def __init__(self, folder: Path) -> None:
        self.path, self.root = folder.with_suffix(".dim"), ElementTree.Element("none")
        if self.path.is_file():
            # Only names and numbers are used, so the declared encoding does not matter.
            text = re.sub(r"^\s*<\?xml.*?\?>", "", read_text(self.path, limit=500_000_000, errors="replace"), count=1)
            try:
                self.root = ElementTree.fromstring(text)
            except ElementTree.ParseError as error:
                raise TomometError(
                    f"{self.path}: is truncated or damaged ({error}). Write it again, or remove it."
                ) from error

    def missing_bands(self) -> list[str]:
        """The real and imaginary bands that are listed but not there."""
        names = (re.split(r"[/\\]", item.get("href", ""))[-1] for item in self.root.iterfind(".//{*}DATA_FILE_PATH"))
        bands = (self.path.with_suffix(".data") / name for name in names if name.startswith(("i_", "q_")))
        return [band.with_suffix(".img").name for band in bands if not band.with_suffix(".img").is_file()]

    def nodes(self, name: str) -> dict[str, Nodes]:
        """Where the entries of a tie-point grid lie. To SNAP, the centre of the first sample is at 0.5."""
        for grid in self.root.iterfind(".//{*}Tie_Point_Grid_Info"):
            if grid.findtext("{*}TIE_POINT_GRID_NAME", "").strip() == name:
                try:
                    return {
                        axis: Nodes(
                            float(grid.findtext(f"{{*}}OFFSET_{letter}", "")) - 0.5,
                            float(grid.findtext(f"{{*}}STEP_{letter}", "")),
                            int(grid.findtext(f"{{*}}{count}", "")),
                        )
                        for axis, letter, count in (("azimuth", "Y", "NROWS"), ("range", "X", "NCOLS"))
                    }
                except ValueError as error:
                    raise TomometError(f"{self.path}: its tie-point grid {name} is damaged ({error}).") from error
        raise TomometError(f"{self.path}: is missing, or does not say where the tie points of {name} lie. Restore it.")

    def geometry(self) -> dict[str, Any]:
        """The range bandwidth, which SNAP gives in MHz, and as 99999 if it is unknown."""
        path = ".//{*}MDElem[@name='Abstracted_Metadata']/{*}MDATTR[@name='range_bandwidth']"
        with suppress(ValueError):
            if 0.1 <= (megahertz := float(self.root.findtext(path, ""))) < 20_000:
                return {"range_bandwidth": megahertz * 1e6}
        return {}
