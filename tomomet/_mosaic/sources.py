"""The stacks of a mosaic, once each is placed on its grid."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr
from numpy.typing import NDArray

from tomomet._maps import Pair
from tomomet._mosaic.grid import SiteGrid
from tomomet._mosaic.layer import Layer
from tomomet._mosaic.placing import Placed, place, read_links
from tomomet._store.opening import open_maps

KEPT_OPEN = 32


class Member(NamedTuple):
    """A stack whose maps are complete."""

    name: str
    path: str
    heading: float | None = None
    passes: str | None = None
    """Stacks that have the same are cut from the same passes, and share their speckle where they overlap."""
    made: float = 0.0
    """Of two copies, the one with the larger is used."""


class Sources:
    def __init__(self, members: Sequence[Member], grid: SiteGrid, tile: Pair, scratch: Path) -> None:
        self.members, self.grid, self.tile, self._scratch = members, grid, tile, scratch
        self.maps: Callable[[int], xr.Dataset] = lru_cache(KEPT_OPEN)(lambda number: open_maps(members[number].path))
        self.in_tile: dict[Pair, list[int]] = defaultdict(list)
        self.placed: list[Placed] = []

    def place(self, pool: Executor) -> Iterator[int]:
        """Yields the number of each stack when it is done."""
        numbers = range(len(self.members))
        found = pool.map(lambda n: place(self.maps(n), self.grid, self.tile, self._scratch / str(n)), numbers)
        for number, placed in enumerate(found):
            self.placed.append(placed)
            for tile in placed.tiles:
                self.in_tile[tile].append(number)
            yield number

    def layers(
        self, tile: Pair, choose: Callable[[NDArray[Any]], NDArray[Any]] = lambda links: links
    ) -> Iterable[tuple[int, Layer]]:
        """Each stack that has any of the chosen links in a tile, by its number."""
        for number in self.in_tile.get(tile, ()):
            if len(links := choose(read_links(self._scratch / str(number), tile))):
                yield number, Layer(self.maps(number), links, self.placed[number].pixels_per_cell)
