"""Maps of mean scattering height, vertical spread and power from SAR tomography stacks.

The names in ``__all__`` are the whole public interface. Each loads on first use, so importing the package is instant.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tomomet._errors import TomometError
from tomomet._findings import TomometWarning
from tomomet._version import __version__

if TYPE_CHECKING:
    from tomomet._formats.opening import open_stack
    from tomomet._numerics.estimate import estimate
    from tomomet._numerics.forest.estimate import estimate_forest
    from tomomet._numerics.momet.theory import predict_errors
    from tomomet._report.plot import plot
    from tomomet._run.process import process
    from tomomet._site.run import run

__all__ = [
    "TomometError",
    "TomometWarning",
    "__version__",
    "estimate",
    "estimate_forest",
    "open_stack",
    "plot",
    "predict_errors",
    "process",
    "run",
]

_MODULES = {
    "estimate": "_numerics.estimate",
    "estimate_forest": "_numerics.forest.estimate",
    "open_stack": "_formats.opening",
    "plot": "_report.plot",
    "predict_errors": "_numerics.momet.theory",
    "process": "_run.process",
    "run": "_site.run",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'tomomet' has no attribute {name!r}")
    return getattr(import_module(f"tomomet.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
