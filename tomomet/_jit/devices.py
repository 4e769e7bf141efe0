"""Starting JAX and choosing its device. A GPU that fails to start leaves the CPU usable, and its cause known."""

import logging
import os
import threading
from functools import cache
from importlib.util import find_spec

import jax

from tomomet._errors import MachineError
from tomomet._findings import Code, Finding, warn

GPU_ADVICE = "See whether nvidia-smi works, shows free memory, and has a CUDA version as new as JAX's plugin"

_starting = threading.Lock()


def cpu() -> jax.Device:
    """Return the CPU, for small jobs outside the tiles, which must not take the memory of a worker's GPU."""
    gpu_failure()
    return jax.devices("cpu")[0]


def gpu_failure() -> str | None:
    """Start JAX, and return the error of a GPU plugin that is installed and does not start, or else None."""
    with _starting:
        return _start()


@cache
def _start() -> str | None:
    """Start JAX's back ends once, and return the first error of one that fails, or None."""
    causes = []

    def capture_cause(record: logging.LogRecord) -> bool:
        """A plugin that fails its own checks, as with a wrong driver, only logs a traceback."""
        if record.exc_info:
            causes.append(str(record.exc_info[1]))
        return not causes

    log = logging.getLogger("jax._src.xla_bridge")
    log.addFilter(capture_cause)
    try:
        jax.devices()
    except RuntimeError as error:  # JAX starts all its back ends together, and raises if any fails.
        causes.append(str(error).partition(" (you may need")[0].partition(" (set JAX_PLATFORMS")[0])
        jax.config.update("jax_platforms", "cpu")
    finally:
        log.removeFilter(capture_cause)
    return " ".join(causes[0].split()).rstrip(".") if causes else None


def pick_device(choice: str) -> jax.Device:
    """Return the device of this process for a ``compute.device`` setting."""
    gpus = _gpus() if choice != "cpu" else []
    if choice == "gpu" and not gpus:
        raise MachineError(f"A GPU is asked for, but {_why_no_gpu()}. Or set compute.device: cpu.")
    return gpus[0] if gpus else cpu()


def describe_device(choice: str) -> str:
    """Return the name, for the user, of the device that a ``compute.device`` setting picks."""
    device = pick_device(choice)
    return "CPU" if device.platform == "cpu" else f"GPU ({device.device_kind})"


def warn_of_failed_gpu(choice: str) -> None:
    """Warn if ``compute.device: auto`` falls back on the CPU because a GPU did not start."""
    if choice == "auto" and gpu_failure() and not _gpus():
        message = f"The run is on the CPU, since {_why_no_gpu()}. compute.device: cpu silences this."
        warn(Finding(Code.GPU_FAILED, message))


def gpu_names(choice: str) -> list[str]:
    """Return, for each GPU to use, the value of CUDA_VISIBLE_DEVICES that shows it alone."""
    numbers = [gpu.local_hardware_id for gpu in _gpus()] if choice != "cpu" else []
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    return [visible.split(",")[number].strip() if visible else str(number) for number in numbers]


def is_out_of_memory(error: Exception) -> bool:
    """Return whether an error means that the host or the device ran out of memory.

    JAX has no class for that. It raises its own error before a kernel has run, and a ValueError after, so only the text
    tells.
    """
    return isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()


def _why_no_gpu() -> str:
    """Return why there is no GPU and what to do about it, as the end of a sentence."""
    if cause := gpu_failure():
        return f"CUDA did not start ({cause}). {GPU_ADVICE}"
    if os.environ.get("JAX_PLATFORMS") == "cpu":
        return "the environment has JAX_PLATFORMS=cpu. Unset it"
    if any(find_spec(f"jax_cuda{version}_plugin") for version in (12, 13)):
        return "JAX's CUDA plugin finds no card. See whether nvidia-smi lists one, and CUDA_VISIBLE_DEVICES allows it"
    return (
        "JAX has no CUDA plugin. On Linux, run pip install '.[cuda12]' or '.[cuda13]' in tomomet's source folder, "
        "whichever version nvidia-smi shows"
    )


def _gpus() -> list[jax.Device]:
    """Return the GPUs that JAX can use, which may be none."""
    gpu_failure()
    try:
        return jax.devices("gpu")
    except RuntimeError:
        return []
