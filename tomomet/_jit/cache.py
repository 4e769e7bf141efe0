"""Compiled functions, kept in memory and in the cache folder.

JAX's own cache knows a function by its trace, and tracing an estimator takes seconds. Here a function is known by all
that its trace is made from: tomomet's source, the options, the arguments' shapes, JAX's settings and the machine.
"""

import os
import pickle
import platform
import threading
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from functools import cache, lru_cache, partial
from itertools import accumulate
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import psutil
import xxhash
from jax.experimental import serialize_executable
from jax.extend.mlir import ir

from tomomet._jit.compiling import CPU_OPTIONS, jit_for, own_settings
from tomomet._writing import whole_file

PACKAGE = Path(__file__).parents[1]
MOST_BYTES = 256 * 2**20
"""An estimator takes about 3 MB. The files used longest ago go first."""
LARGEST_TRIAL = 2**30
"""A function that works in more memory is not tried, and so not kept: the run has yet to check that it fits."""

_locks: defaultdict[tuple[Any, ...], threading.Lock] = defaultdict(threading.Lock)


def compiled(function: Callable[..., Any], device: jax.Device, *args: Any, **options: Any) -> jax.stages.Compiled:
    """``function(*args, **options)`` as a function of arguments with these shapes and types, on this device.

    `function` must be defined at the top of one of tomomet's modules. Each option must be hashable, and its `repr`
    must tell all about it.
    """
    arrays, structure = jax.tree.flatten(args)
    key = function, device, structure, tuple((array.shape, array.dtype) for array in arrays), tuple(options.items())
    with _locks[key]:  # Else each thread would compile the same.
        return _load_or_compile(*key)


def call(function: Callable[..., Any], device: jax.Device, *args: Any, **options: Any) -> Any:
    """Compile as `compiled` does, and call."""
    return compiled(function, device, *args, **options)(*args)


@lru_cache(maxsize=16)
def scratch_bytes(function: jax.stages.Compiled) -> int:
    """The memory that a call works in, besides its arguments and results."""
    return getattr(function.memory_analysis(), "temp_size_in_bytes", 0)


@lru_cache(maxsize=128)
def _load_or_compile(
    function: Callable[..., Any], device: jax.Device, structure: Any, types: Any, options: Any
) -> jax.stages.Compiled:
    """A note, named after the source, holds the name of the machine code, which is named after the trace.

    So after an upgrade, a function that has not changed is traced once more but not compiled.
    """
    folder, source, machine = _cache_folder(), _source_digest(), _machine(device)
    note = _name("note", source, function.__module__, function.__name__, structure, types, options, machine)
    if folder and source:
        with suppress(Exception):  # A file that is missing or damaged is made anew.
            return _load(_read(folder / _read(folder / note).decode()), device)

    # Later releases of JAX deprecate the class.
    sharding = (getattr(jax.sharding, "make_single_device_sharding", None) or jax.sharding.SingleDeviceSharding)(device)
    args = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*each, sharding=sharding) for each in types])
    with own_settings():
        lowered = jit_for(device.platform, partial(function, **dict(options)), keep_unused=True).lower(*args)
    if not folder:
        return lowered.compile()
    # From jax 0.12 on, large constants are not in the text.
    constants = [np.asarray(values).tobytes() for values in lowered._lowering.const_args]
    code = _name(function.__name__, lowered.as_text(), *constants, structure, lowered.out_tree, CPU_OPTIONS, machine)
    try:
        result = _load(_read(folder / code), device)
    except Exception:
        # Under this name, JAX's own cache does not take it for a function that differs only in those constants.
        module: Any = lowered.compiler_ir("stablehlo")
        module.operation.attributes["sym_name"] = ir.StringAttr.get(code, module.context)
        result = lowered.compile()
        with suppress(Exception):  # The disk is full, say. The next run then compiles again.
            _save(folder / code, result, device, structure.unflatten(np.zeros(*each) for each in types))
    with suppress(OSError):
        _write(folder / note, code.encode())
    return result


def _save(file: Path, function: jax.stages.Compiled, device: jax.Device, zeros: Any) -> None:
    """What JAX took from its own cache is written without its code, and that shows only in a call. So one is tried."""
    if scratch_bytes(function) < LARGEST_TRIAL:
        content = pickle.dumps(serialize_executable.serialize(function))
        jax.block_until_ready(_load(content, device)(*zeros))
        _write(file, content)


def _load(content: bytes, device: jax.Device) -> jax.stages.Compiled:
    code, arguments, results = pickle.loads(content)
    return serialize_executable.deserialize_and_load(code, arguments, results, device.client, [device])


def _read(file: Path) -> bytes:
    content = file.read_bytes()
    if xxhash.xxh3_128_digest(content[16:]) != content[:16]:
        raise OSError(f"{file} is damaged")
    with suppress(OSError):
        os.utime(file)
    return content[16:]


def _write(file: Path, content: bytes) -> None:
    with whole_file(file) as unfinished:
        unfinished.write_bytes(xxhash.xxh3_128_digest(content) + content)
    files = sorted(file.parent.iterdir(), key=os.path.getmtime, reverse=True)
    for old, total in zip(files, accumulate(max(os.path.getsize(each), 4096) for each in files), strict=True):
        if total > MOST_BYTES:
            old.unlink()


def _name(kind: str, *key: Any) -> str:
    return f"{kind}-{xxhash.xxh3_128_hexdigest(repr(key).encode(errors='replace'))}"


def _cache_folder() -> Path | None:
    """Inside JAX's own, if there is one and it is local."""
    settings = jax.config.values
    folder = settings["jax_enable_compilation_cache"] and settings["jax_compilation_cache_dir"]
    return Path(folder, "tomomet") if folder and "://" not in folder else None


def _machine(device: jax.Device) -> tuple[Any, ...]:
    """All that the code depends on outside tomomet."""
    versions = platform.python_version(), np.__version__, jax.__version__, jaxlib.__version__
    settings = {name: value for name, value in sorted(jax.config.values.items()) if "_cache" not in name}
    hardware = device.id, device.device_kind, device.client.platform_version, _processor()
    return versions, settings, hardware, os.environ.get("XLA_FLAGS")


@cache
def _source_digest() -> str | None:
    """None if the files may not be the code that runs: there are none, or one has changed since the process began."""
    digest, started, files = xxhash.xxh3_128(), psutil.Process().create_time(), sorted(PACKAGE.rglob("*.py"))
    try:
        for file in files:
            digest.update(file.read_bytes())
        changes = (max(status.st_mtime, status.st_ctime) for status in map(os.stat, files))
        return digest.hexdigest() if max(changes, default=started) < started else None
    except OSError:
        return None


@cache
def _processor() -> str:
    """Code for one processor's instructions crashes on another's, and the nodes of a cluster may share a folder."""
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return line
    return f"{platform.node()} {platform.machine()} {platform.processor()}"
