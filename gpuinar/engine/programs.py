"""From a kernel to its executable, which a later process loads without tracing, lowering or compiling."""

import gc
import hashlib
import os
import pickle
import platform
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import fields, is_dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable

from gpuinar._version import __version__
from gpuinar.common.progress import compiling
from gpuinar.engine import graphs
from gpuinar.engine.cache import Cache, current_cache, switched_off
from gpuinar.engine.devices import Devices, placement
from gpuinar.engine.settings import compiler_options, outside_jax_cache

Kernel = Callable[..., Any]
_PACKAGE = "gpuinar"
# Python traces one kernel at a time anyway. In turn, the first compiles while the second is traced.
_tracing = threading.RLock()


class Program(NamedTuple):
    """A kernel for given shapes and devices: all that compiling needs."""

    kernel: Kernel
    shapes: tuple[Any, ...]  # the arguments, with a ShapeDtypeStruct for each leaf
    devices: Devices
    split: tuple[int, ...]

    @classmethod
    def of(
        cls, kernel: Kernel, arguments: tuple[Any, ...], devices: Devices, split: tuple[int, ...]
    ) -> "Program":
        return cls(kernel, jax.tree.map(_shape, arguments), devices, split)

    def lower(self) -> Any:
        """Trace and lower the kernel. The caller has entered ``own_settings``."""
        places = tuple(placement(self.devices, i in self.split) for i in range(len(self.shapes)))
        outputs: Any = placement(self.devices, True)
        function = self.kernel
        if self.split:
            specs = tuple(place.spec for place in places)
            function = jax.shard_map(
                function, mesh=outputs.mesh, in_specs=specs, out_specs=outputs.spec, check_vma=False
            )
        jitted = jax.jit(function, in_shardings=places, out_shardings=outputs, keep_unused=True)
        with _tracing, _without_collecting():
            return jitted.lower(*self.shapes)


@contextmanager
def _without_collecting() -> Iterator[None]:
    """Tracing keeps most of what it makes, so looking for garbage would waste a seventh of its time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _shape(leaf: Any) -> jax.ShapeDtypeStruct:
    if hasattr(leaf, "dtype"):
        return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype)
    # As under jit, a Python number takes the precision of the array that it meets.
    return jax.ShapeDtypeStruct((), np.result_type(leaf), weak_type=not isinstance(leaf, bool))


def identity(value: Any) -> tuple[Any, ...]:
    """What tells kernels apart: two ``partial`` objects that bind the same values are one kernel."""
    if not isinstance(value, partial):
        return type(value), value
    keywords = tuple((name, identity(bound)) for name, bound in sorted(value.keywords.items()))
    return value.func, tuple(map(identity, value.args)), keywords


def executable(program: Program) -> Any:
    """The compiled program, from the cache if it is there.

    Machine code is stored under a digest of the lowered program, so it outlasts edits and upgrades that leave
    the kernel as it was. A small entry, whose key needs no tracing, points to it.
    """
    device, name = program.devices[0], _name(program)
    if name is None or (store := current_cache()) is None:
        options = compiler_options(device)
        with compiling(), outside_jax_cache() if switched_off() else nullcontext():
            return program.lower().compile(options)
    pointer = _key(program, name, _SOURCE, graphs.are_on(device))
    if (entry := store.read(pointer)) and (loaded := _load(store, entry, program.devices)):
        return loaded
    with compiling():
        lowered = program.lower()
        key = _key(program, lowered.as_text(), jax.tree.leaves(lowered.out_info), compiler_options(device))
        entry = pickle.dumps((key, lowered.in_tree, lowered.out_tree))
        store.write(pointer, entry)
        return _load(store, entry, program.devices) or _compile_into(store, key, lowered, device)


def _compile_into(store: Cache, key: str, lowered: Any, device: Any) -> Any:
    # An executable that JAX's own cache supplied is serialised without its machine code, and fails when run.
    options = compiler_options(device)
    with outside_jax_cache() as hits:
        compiled = lowered.compile(options)
    if not hits:
        try:
            code = serialize_executable.serialize(compiled)[0]
        except Exception as error:  # Not every backend can serialise, and the kernel runs regardless.
            store.report_failure("stored", error)
        else:
            store.write(key, code)
            store.trim()
    return compiled


def _load(store: Cache, entry: bytes, devices: Devices) -> Any:
    key, inputs, outputs = pickle.loads(entry)
    if (code := store.read(key)) is None:
        return None
    try:
        return serialize_executable.deserialize_and_load(code, inputs, outputs, devices[0].client, devices)
    except Exception as error:  # Whatever is wrong with it, compiling is the remedy.
        store.report_failure("loaded", error)
        store.remove(key)
        return None


def _key(program: Program, *code: Any) -> str:
    """A digest of ``code`` and of all else that shapes the executable."""
    leaves, structure = jax.tree.flatten(program.shapes)
    devices = [
        (
            device.id,
            device.device_kind,
            getattr(device, "compute_capability", None),
            device.client.platform_version,
        )
        for device in program.devices
    ]
    # These settings hold for the whole process, so ``own_settings`` cannot set them aside.
    tuning = {name: value for name, value in jax.config.values.items() if "optimiz" in name}
    parts = (code, tuning, leaves, structure, program.split, devices, os.environ.get("XLA_FLAGS"), _host())
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _name(program: Program) -> Any:
    try:
        return _lasting_name(program.kernel)
    except LookupError:
        return None


def _lasting_name(value: Any) -> Any:
    """Raises ``LookupError`` for a closure, or for code from elsewhere, whose edits we cannot see."""
    if value is None or isinstance(value, bool | int | float | str | np.generic | np.dtype):
        return repr(value)
    if isinstance(value, partial):
        return _lasting_name((value.func, value.args, tuple(sorted(value.keywords.items()))))
    if isinstance(value, tuple):
        return type(value).__name__, [_lasting_name(part) for part in value]
    if is_dataclass(value) and not isinstance(value, type):
        return _lasting_name((type(value), *(getattr(value, field.name) for field in fields(value))))
    module = getattr(value, "__module__", None) or ""
    name = getattr(value, "__qualname__", "")
    known = module.partition(".")[0] in (_PACKAGE, "jax", "numpy", "builtins")
    if known and getattr(sys.modules.get(module), name, None) is value:
        return module, name
    raise LookupError(value)


def _digest_source() -> str:
    """So that an edited or upgraded package never runs an old program."""
    digest = hashlib.sha256(__version__.encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        with suppress(OSError):
            digest.update(path.read_bytes())
    return digest.hexdigest()


# Taken on import: later, the files may no longer be the code that this process runs.
_SOURCE = _digest_source()


@cache
def _host() -> tuple[Any, ...]:
    """Versions, and the processor's instruction sets: nodes that share a home may differ in those."""
    try:
        with open("/proc/cpuinfo") as file:
            first = file.read(2**14).partition("\n\n")[0].splitlines()
        processor = [
            line for line in first if line.startswith(("model name", "flags", "Features", "CPU part"))
        ]
    except OSError:
        processor = []
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__
    return versions, platform.system(), platform.machine(), processor or platform.node()
