"""The choices that define the forest estimator."""

from collections.abc import Sequence
from dataclasses import dataclass

from tomomet._errors import TomometError
from tomomet._numerics.options import Options

CHANNEL_OF = {"HH": "HH", "HV": "HV", "VH": "HV", "VV": "VV"}


@dataclass(frozen=True)
class ForestOptions:
    """Checked, hashable options. See `tomomet.estimate_forest` for their meaning."""

    polarizations: Sequence[str] = ("HH", "HV", "VV")
    height_range: tuple[float, float] | None = None
    mean_range: tuple[float, float] | None = None
    """Where the mean height of the whole profile lies, which a run may know. The ground itself stays unbounded."""

    def __post_init__(self) -> None:
        given = self.polarizations
        names = tuple(str(name).upper() for name in ([given] if isinstance(given, str) else _listed(given)))
        if not names or not set(names) <= set(CHANNEL_OF) or len(set(names)) < len(names):
            raise TomometError(
                f"polarizations is {given!r}: name the rows' polarisations in their order, each once, from HH, HV, VH "
                "and VV."
            )
        object.__setattr__(self, "polarizations", names)
        for name in ("height_range", "mean_range"):
            object.__setattr__(self, name, Options(height_range=getattr(self, name)).height_range)

    @property
    def channels(self) -> tuple[str, ...]:
        """The polarisations that remain when HV and VH are averaged, in a fixed order."""
        return tuple(sorted({CHANNEL_OF[name] for name in self.polarizations}))


def _listed(given: Sequence[str]) -> list[str]:
    try:
        return list(getattr(given, "values", given))
    except TypeError:
        return []
