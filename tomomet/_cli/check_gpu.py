"""``tomomet check-gpu``"""

from tomomet._cli.compilations import keep_compilations
from tomomet._cli.console import out
from tomomet._errors import TomometError


def check_gpu() -> None:
    """Compare the GPU's maps of a simulated tile with the CPU's, and print both speeds."""
    keep_compilations()
    from tomomet._device.device_check import compare_devices
    from tomomet._device.devices import describe_device, pick_device

    cpu, gpu = pick_device("cpu"), pick_device("gpu")
    out.print(f"{describe_device('gpu')} against one CPU thread, with transfers. Compiling takes a few minutes.")
    failed = []
    for result in compare_devices(cpu, gpu):
        out.print(
            f"{result.case}: CPU {result.reference_speed:,.0f} pixels/s, GPU {result.speed:,.0f} pixels/s, "
            f"{result.differing:.3%} of pixels differ"
        )
        if not result.agrees:
            failed.append(result.case)
    if failed:
        raise TomometError(
            f"The GPU's results differ from the CPU's for: {', '.join(failed)}. Set compute.device: cpu."
        )
    out.print("The GPU agrees with the CPU.")
