"""Compiled functions, kept in memory and in the cache folder.

JAX's own cache knows a function by its trace, and tracing an estimator takes seconds. Here a function is known by all
that its trace is made from: tomomet's source, the options, the arguments' shapes, JAX's settings and the machine.

`jax.export` with JAX's own cache would avoid the private names used here, but not that key. It lowers the function
again in each process, which makes a warm start take 1.6 to 1.9 times as long.
"""

import os
import pickle
import platform
import threading
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from functools import cache, lru_cache, partial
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
from tomomet._writing import atomic_file

PACKAGE = Path(__file__).parents[1]
MAX_CACHE_BYTES = 256 * 2**20
"""An estimator takes about 3 MB. The files used longest ago go first."""
MAX_TRIAL_BYTES = 2**30
"""A function that works in more memory is not tried, and so not kept: the run has yet to check that it fits."""
CHECKSUM_BYTES = 16
"""Each file starts with a checksum of this length."""

_locks: defaultdict[tuple[Any, ...], threading.Lock] = defaultdict(threading.Lock)


def compiled(function: Callable[..., Any], device: jax.Device, *args: Any, **options: Any) -> jax.stages.Compiled:
    """Return ``function(*args, **options)``, compiled for arguments with these shapes and types on this device.

    `function` must be defined at the top of one of tomomet's modules. Each option must be hashable, and its `repr`
    must tell all about it.
    """
    arrays, structure = jax.tree.flatten(args)
    types = tuple((array.shape, array.dtype) for array in arrays)
    key = function, device, structure, types, tuple(options.items())
    with _locks[key]:  # Else each thread would compile the same.
        return _load_or_compile(*key)


def call(function: Callable[..., Any], device: jax.Device, *args: Any, **options: Any) -> Any:
    """Return ``function(*args, **options)``, compiled as `compiled` does it."""
    return compiled(function, device, *args, **options)(*args)


@lru_cache(maxsize=16)
def scratch_bytes(function: jax.stages.Compiled) -> int:
    """Return the bytes of memory that a call works in, besides its arguments and results."""
    return getattr(function.memory_analysis(), "temp_size_in_bytes", 0)


@lru_cache(maxsize=128)
def _load_or_compile(
    function: Callable[..., Any], device: jax.Device, structure: Any, types: Any, options: Any
) -> jax.stages.Compiled:
    """Return the compiled function from the cache folder, or compile it and store it there.

    A small *note* file, named after the source, holds the name of the machine code's file, which is named after the
    trace. So after an upgrade, a function that has not changed is traced once more but not compiled.
    """
    folder = _cache_folder()
    if folder is None:
        return _lower(function, device, structure, types, options).compile()

    source = _source_digest()
    environment = _environment(device)
    note_key = source, function.__module__, function.__name__, structure, types, options, environment
    note = folder / _file_name("note", *note_key)
    noted_name = None if source is None else _read(note)
    result = None if noted_name is None else _load(folder / noted_name.decode(), device)
    if result is not None:
        return result

    lowered = _lower(function, device, structure, types, options)
    # From jax 0.12 on, large constants are not in the text.
    constants = [np.asarray(values).tobytes() for values in lowered._lowering.const_args]
    code_key = lowered.as_text(), *constants, structure, lowered.out_tree, CPU_OPTIONS, environment
    code_name = _file_name(function.__name__, *code_key)
    result = _load(folder / code_name, device)
    if result is None:
        # Under this name, JAX's own cache does not take it for a function that differs only in those constants.
        module: Any = lowered.compiler_ir("stablehlo")
        module.operation.attributes["sym_name"] = ir.StringAttr.get(code_name, module.context)
        result = lowered.compile()
        _save(folder / code_name, result, device, structure, types)
    _write(note, code_name.encode())
    return result


def _lower(function: Callable[..., Any], device: jax.Device, structure: Any, types: Any, options: Any) -> Any:
    """Return the function traced and lowered, for a tree of arguments with these shapes and types."""
    # Later releases of JAX deprecate the class.
    make_sharding = getattr(jax.sharding, "make_single_device_sharding", None) or jax.sharding.SingleDeviceSharding
    sharding = make_sharding(device)
    args = structure.unflatten(jax.ShapeDtypeStruct(shape, dtype, sharding=sharding) for shape, dtype in types)
    with own_settings():
        return jit_for(device.platform, partial(function, **dict(options)), keep_unused=True).lower(*args)


def _save(file: Path, function: jax.stages.Compiled, device: jax.Device, structure: Any, types: Any) -> None:
    """Write the compiled function to a file, if a copy that is loaded from those bytes runs.

    What JAX took from its own cache is serialised without its code, and that shows only in a call.
    """
    try:
        if scratch_bytes(function) >= MAX_TRIAL_BYTES:
            return
        content = pickle.dumps(serialize_executable.serialize(function))
        zeros = structure.unflatten(np.zeros(shape, dtype) for shape, dtype in types)
        jax.block_until_ready(_deserialize(content, device)(*zeros))
    except Exception:
        # This interface is experimental, and how it fails differs between releases and back ends. The function
        # itself is sound, so the run goes on, and the next one compiles again.
        return
    _write(file, content)


def _load(file: Path, device: jax.Device) -> jax.stages.Compiled | None:
    """Return the compiled function in a file, or None if it has to be compiled again."""
    content = _read(file)
    if content is None:
        return None
    try:
        return _deserialize(content, device)
    except Exception:
        # Unpickling can raise any class of error, as when another release of tomomet wrote the file and the
        # arguments' classes have moved since.
        return None


def _deserialize(content: bytes, device: jax.Device) -> jax.stages.Compiled:
    code, arguments, results = pickle.loads(content)
    return serialize_executable.deserialize_and_load(code, arguments, results, device.client, [device])


def _read(file: Path) -> bytes | None:
    """Return a file's content and mark it as just used, or return None if it is missing or damaged."""
    try:
        stored = file.read_bytes()
    except OSError:
        return None
    checksum = stored[:CHECKSUM_BYTES]
    content = stored[CHECKSUM_BYTES:]
    if xxhash.xxh3_128_digest(content) != checksum:
        return None
    with suppress(OSError):
        os.utime(file)
    return content


def _write(file: Path, content: bytes) -> None:
    """Write a file with its checksum, and keep the folder within its size."""
    with suppress(OSError):  # The disk is full, say. The next run then compiles again.
        with atomic_file(file) as unfinished:
            unfinished.write_bytes(xxhash.xxh3_128_digest(content) + content)
        _evict_oldest(file.parent)


def _evict_oldest(folder: Path) -> None:
    """Delete the files used longest ago, until the rest fit in `MAX_CACHE_BYTES`."""
    total = 0
    for file in sorted(folder.iterdir(), key=os.path.getmtime, reverse=True):
        total += max(os.path.getsize(file), 4096)  # Even a note takes a block of the disk.
        if total > MAX_CACHE_BYTES:
            file.unlink()


def _file_name(kind: str, *key: Any) -> str:
    return f"{kind}-{xxhash.xxh3_128_hexdigest(repr(key).encode(errors='replace'))}"


def _cache_folder() -> Path | None:
    """Return a folder inside JAX's own cache, or None if that is off or not local."""
    settings = jax.config.values
    folder = settings["jax_compilation_cache_dir"]
    if not settings["jax_enable_compilation_cache"] or not folder or "://" in folder:
        return None
    return Path(folder, "tomomet")


def _environment(device: jax.Device) -> tuple[Any, ...]:
    """Return all that the compiled code depends on outside tomomet."""
    versions = platform.python_version(), np.__version__, jax.__version__, jaxlib.__version__
    settings = {name: value for name, value in sorted(jax.config.values.items()) if "_cache" not in name}
    hardware = device.id, device.device_kind, device.client.platform_version, _processor()
    return versions, settings, hardware, os.environ.get("XLA_FLAGS")


@cache
def _source_digest() -> str | None:
    """Return a digest of tomomet's source files, or None if they may not be the code that runs.

    That is so if there are none, or if one has changed since the process began.
    """
    digest = xxhash.xxh3_128()
    started = psutil.Process().create_time()
    files = sorted(PACKAGE.rglob("*.py"))
    try:
        for file in files:
            digest.update(file.read_bytes())
        changes = (max(status.st_mtime, status.st_ctime) for status in map(os.stat, files))
        return digest.hexdigest() if max(changes, default=started) < started else None
    except OSError:
        return None


@cache
def _processor() -> str:
    """Return a text that differs between processors with different instructions.

    Code for one processor's instructions crashes on another's, and the nodes of a cluster may share a folder.
    """
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return line
    return f"{platform.node()} {platform.machine()} {platform.processor()}"
