"""Choosing the device that JAX computes on."""

import os

import jax

from tomomet._errors import TomometError


def pick_device(choice: str) -> jax.Device:
    """The device of this process for a ``compute.device`` setting."""
    gpus = _gpus() if choice != "cpu" else []
    if choice == "gpu" and not gpus:
        raise TomometError(
            "A GPU is asked for, but JAX sees no GPU. In tomomet's source folder, run pip install '.[cuda12]' or "
            "'.[cuda13]', whichever version nvidia-smi shows. Or set compute.device: auto."
        )
    return gpus[0] if gpus else jax.devices("cpu")[0]


def describe_device(choice: str) -> str:
    device = pick_device(choice)
    return "CPU" if device.platform == "cpu" else f"GPU ({device.device_kind})"


def gpu_names(choice: str) -> list[str]:
    """For each GPU to use, the value of CUDA_VISIBLE_DEVICES that shows it alone."""
    numbers = [gpu.local_hardware_id for gpu in _gpus()] if choice != "cpu" else []
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    return [visible.split(",")[number].strip() if visible else str(number) for number in numbers]


def is_out_of_memory(error: Exception) -> bool:
    return isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()


def _gpus() -> list[jax.Device]:
    try:
        return jax.devices("gpu")
    except RuntimeError:
        return []
