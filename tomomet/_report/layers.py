"""Which maps the page shows, and their values at the pixels of the view."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._exports.catalogue import (
    FLAG_TABLES,
    describe_flags,
    error_of,
    flags_of,
    flat_map_names,
    info_of,
    label_of,
)
from tomomet._exports.colours import Shown, flag_colour, hex_ramp, main_flag, show
from tomomet._report.sample import layers_of
from tomomet._store.adjusted import ADJUSTED

MOST_POLARIZATIONS = 4
IN_EVERY_POLARIZATION = ("mean_height", "spread", "power", "mean_height_std", "spread_std", "power_std", "flags")
GROUPS = {
    "Maps": (
        *("canopy_height", "ground_elevation", "ground_height", "mean_height", "spread", "power"),
        *("layer_power", "ground_cancelled_power", "skewness", "kurtosis"),
    ),
    "Errors": (
        *("canopy_height_std", "ground_height_std", "mean_height_std", "spread_std", "power_std"),
        *("canopy_height_disagreement", "ground_height_disagreement", "mean_height_disagreement"),
    ),
    "Quality and geometry": (
        *("forest_flags", "flags", "stack_count", "coherence", "misfit", "local_incidence", "surface"),
    ),
}
COLOURS = 64


class Choice(NamedTuple):
    group: str
    name: str
    polarization: str
    """Empty if the map has only one."""


class Layer(NamedTuple):
    key: str
    name: str
    group: str
    label: str
    about: str
    shown: Shown
    error: str | None
    flags: str | None
    """The keys of the layers that hold its standard error and its flags."""

    @property
    def is_flags(self) -> bool:
        return self.name in FLAG_TABLES

    def ramp(self) -> list[str]:
        return hex_ramp(self.name, COLOURS)

    def causes(self) -> dict[int, tuple[str, str]]:
        """For each sum of flags that occurs: the colour and the name of the main one."""
        sums = np.unique(self.shown.values).astype(int)
        mains = zip(sums.tolist(), main_flag(sums, self.name).tolist(), strict=True)
        return {value: (flag_colour(bit), describe_flags(bit, self.name)) for value, bit in mains}

    def usable_values(self) -> NDArray[np.floating]:
        return self.shown.values[np.isfinite(self.shown.values) & ~self.shown.flagged]


def choose_layers(maps: xr.Dataset) -> list[Choice]:
    """In the order of the page. The first is the one that it opens with."""
    held, choices = flat_map_names(maps), []
    for group, names in GROUPS.items():
        for name in (each + end for each in names for end in ("", ADJUSTED) if each + end in held):
            polarizations = list(layers_of(maps, name))
            shown = polarizations[: MOST_POLARIZATIONS if name in IN_EVERY_POLARIZATION else 1]
            choices += [Choice(group, name, each * (len(polarizations) > 1)) for each in shown]
    return choices


def read_layers(thinned: xr.Dataset, choices: list[Choice]) -> list[Layer]:
    def key_of(name: str, polarization: str) -> str | None:
        found = (each for each in choices if each.name == name and each.polarization in (polarization, ""))
        return next((f"{each.name} {each.polarization}".strip() for each in found), None)

    layers = []
    for group, name, polarization in choices:
        parts = layers_of(thinned, name)
        part = parts[polarization] if polarization else next(iter(parts.values()))
        label = label_of(name).capitalize() + f" ({polarization})" * bool(polarization)
        error = key_of(error_of(name), polarization)
        # A map that all polarisations share takes the flags of the first.
        flags = key_of(flags_of(name), polarization or str(np.ravel(part.coords.get("polarization", ""))[0]))
        about = info_of(part[name]).long_name.removesuffix(", linear")
        layers.append(
            Layer(f"{name} {polarization}".strip(), name, group, label, about, show(part, name), error, flags)
        )
    return layers
