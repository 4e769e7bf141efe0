"""Choosing the device that JAX computes on."""

import os
from importlib.util import find_spec

import jax

from tomomet._errors import TomometError
from tomomet._findings import Code, Finding, warn
from tomomet._windows.devices import cpu, gpu_failure

CHECK_THE_CARD = "See whether nvidia-smi works, shows free memory, and has a CUDA version as new as JAX's plugin"


def pick_device(choice: str) -> jax.Device:
    """The device of this process for a ``compute.device`` setting."""
    gpus = _gpus() if choice != "cpu" else []
    if choice == "gpu" and not gpus:
        raise TomometError(f"A GPU is asked for, but {_why_no_gpu()}. Or set compute.device: cpu.")
    return gpus[0] if gpus else cpu()


def describe_device(choice: str) -> str:
    device = pick_device(choice)
    return "CPU" if device.platform == "cpu" else f"GPU ({device.device_kind})"


def warn_of_failed_gpu(choice: str) -> None:
    if choice == "auto" and gpu_failure() and not _gpus():
        message = f"The run is on the CPU, since {_why_no_gpu()}. compute.device: cpu silences this."
        warn(Finding(Code.GPU_FAILED, message))


def gpu_names(choice: str) -> list[str]:
    """For each GPU to use, the value of CUDA_VISIBLE_DEVICES that shows it alone."""
    numbers = [gpu.local_hardware_id for gpu in _gpus()] if choice != "cpu" else []
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    return [visible.split(",")[number].strip() if visible else str(number) for number in numbers]


def is_out_of_memory(error: Exception) -> bool:
    """JAX raises its own error before a kernel has run, and a ValueError after."""
    return isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()


def _why_no_gpu() -> str:
    if cause := gpu_failure():
        return f"CUDA did not start ({cause}). {CHECK_THE_CARD}"
    if os.environ.get("JAX_PLATFORMS") == "cpu":
        return "the environment has JAX_PLATFORMS=cpu. Unset it"
    if any(find_spec(f"jax_cuda{version}_plugin") for version in (12, 13)):
        return "JAX's CUDA plugin finds no card. See whether nvidia-smi lists one, and CUDA_VISIBLE_DEVICES allows it"
    return (
        "JAX has no CUDA plugin. On Linux, run pip install '.[cuda12]' or '.[cuda13]' in tomomet's source folder, "
        "whichever version nvidia-smi shows"
    )


def _gpus() -> list[jax.Device]:
    gpu_failure()
    try:
        return jax.devices("gpu")
    except RuntimeError:
        return []
