"""Keeping JAX's compiled kernels between commands, so that a second run starts at once."""

import os
import platform
import warnings
from contextlib import suppress

import platformdirs

LARGEST_CACHE = 256 * 2**20


def keep_compilations() -> None:
    """Call before JAX is imported. It works through the environment, so worker processes follow it too."""
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    # Machines that share a home folder may have different processors.
    folder = platformdirs.user_cache_path("tomomet") / "kernels" / platform.node()
    with suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        for entry in folder.glob("*-cache"):
            if entry.stat().st_size == 0:  # Left by a kill or a full disk, and JAX would never replace it.
                entry.unlink()
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
        os.environ.setdefault("JAX_COMPILATION_CACHE_MAX_SIZE", str(LARGEST_CACHE))
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")  # JAX then compiles.
