"""Starting JAX so that a GPU that fails to start leaves the CPU usable, and its cause known."""

import logging
import threading
from functools import cache

import jax

_starting = threading.Lock()


def cpu() -> jax.Device:
    """For small jobs outside the tiles, which must not take the memory of a GPU that belongs to a worker."""
    gpu_failure()
    return jax.devices("cpu")[0]


def gpu_failure() -> str | None:
    """Start JAX. If a GPU's plugin is installed and does not start, this is what it said."""
    with _starting:
        return _start()


@cache
def _start() -> str | None:
    causes = []

    def note(record: logging.LogRecord) -> bool:
        """A plugin that fails its own checks, as with a wrong driver, only logs a traceback."""
        if record.exc_info:
            causes.append(str(record.exc_info[1]))
        return not causes

    log = logging.getLogger("jax._src.xla_bridge")
    log.addFilter(note)
    try:
        jax.devices()
    except RuntimeError as error:  # JAX starts all its back ends together, and raises if any fails.
        causes.append(str(error).partition(" (you may need")[0].partition(" (set JAX_PLATFORMS")[0])
        jax.config.update("jax_platforms", "cpu")
    finally:
        log.removeFilter(note)
    return " ".join(causes[0].split()).rstrip(".") if causes else None
