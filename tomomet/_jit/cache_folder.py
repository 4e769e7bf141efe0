"""Keeping JAX's compiled kernels between commands, so that a second run starts at once."""

import os
import platform
import re
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import platformdirs

MAX_JAX_CACHE_BYTES = 256 * 2**20
CACHE_FAULT = r"Error (reading|writing) persistent compilation cache entry for '([\w.-]+)'"
"""JAX reports a fault of its cache as a plain `UserWarning`, which only its wording tells from others."""


def enable_compilation_cache() -> None:
    """Give JAX a cache folder, unless the user has. Call this before JAX is imported.

    It works through the environment, so worker processes follow it too.
    """
    _replace_damaged_entries()
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    # Machines that share a home folder may have different processors.
    folder = platformdirs.user_cache_path("tomomet") / "kernels" / platform.node()
    with suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
        os.environ.setdefault("JAX_COMPILATION_CACHE_MAX_SIZE", str(MAX_JAX_CACHE_BYTES))


def _replace_damaged_entries() -> None:
    """Delete the entries that JAX warns it cannot read, and hide those warnings.

    A kill or a full disk can truncate an entry. JAX warns and compiles again, but never writes over a file. Its warning
    names the function and not the entry, so all of that function's entries go.
    """
    show_other = warnings.showwarning

    def show(message: Warning | str, *args: Any, **kwargs: Any) -> None:
        fault = re.match(CACHE_FAULT, str(message))
        if fault is None:
            show_other(message, *args, **kwargs)
            return
        action, function_name = fault.groups()
        folder = os.environ.get("JAX_COMPILATION_CACHE_DIR")
        if action == "reading" and folder:
            for entry in Path(folder).glob(f"{function_name}-*-cache"):
                with suppress(OSError):
                    entry.unlink()

    warnings.showwarning = show
    warnings.filterwarnings("always", CACHE_FAULT)
