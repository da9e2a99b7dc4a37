"""The one door to the devices: every kernel is compiled, cached and run here."""

import gc
import hashlib
import os
import pickle
import platform
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import fields, is_dataclass
from functools import cache, partial
from itertools import compress
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable

from gpuinar._version import __version__
from gpuinar.common import GpuinarError, compiling
from gpuinar.engine import graphs
from gpuinar.engine.cache import Cache, current_cache, switched_off
from gpuinar.engine.devices import Devices, placement
from gpuinar.engine.settings import compiler_options, outside_jax_cache, own_settings
from gpuinar.engine.threads import in_background

Kernel = Callable[..., Any]
_PACKAGE = "gpuinar"
# Python traces one kernel at a time anyway. In turn, the first compiles while the second is traced.
_tracing = threading.RLock()


class Program(NamedTuple):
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
        (each.id, each.device_kind, getattr(each, "compute_capability", None), each.client.platform_version)
        for each in program.devices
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
        telling = ("model name", "flags", "Features", "CPU part")
        processor = [line for line in first if line.startswith(telling)]
    except OSError:
        processor = []
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__
    return versions, platform.system(), platform.machine(), processor or platform.node()


_Item = TypeVar("_Item")
_Answer = TypeVar("_Answer")
# XLA's own status, and the words of the CUDA driver and its libraries, which it passes on as internal errors.
_SIGNS = ("resource_exhausted", "out of memory", "out_of_memory", "alloc_failed")


class DeviceMemoryError(GpuinarError):
    """The work does not fit in the device's memory."""


@contextmanager
def explaining_memory() -> Iterator[None]:
    """Turn XLA's report of exhausted memory into an error that says what to do."""
    try:
        yield
    except (RuntimeError, ValueError) as error:
        if isinstance(error, GpuinarError) or not any(sign in str(error).lower() for sign in _SIGNS):
            raise
        raise DeviceMemoryError(
            f"The device ran out of memory ({str(error).splitlines()[0].rstrip('.')}). Use a shorter series, "
            "a lower max_order or precision='float32'. On a card, see whether another process holds its "
            "memory (nvidia-smi), raise XLA_CLIENT_MEM_FRACTION from 0.75, or use device='cpu'."
        ) from None


def in_halves(work: Callable[[Sequence[_Item]], Sequence[_Answer]], batch: Sequence[_Item]) -> list[_Answer]:
    """``work(batch)``, one answer an item, done in ever smaller parts while the device runs out of memory.

    Raises ``DeviceMemoryError`` if one item alone is too much.
    """
    answers: list[_Answer] = []
    done, size = 0, len(batch)
    while done < len(batch):
        part = batch[done : done + size]
        try:
            with explaining_memory():
                answers += work(part)
            done += len(part)
        except DeviceMemoryError:
            if len(part) == 1:
                raise
            # The next try starts outside this block, when the traceback has let go of the device's arrays.
            size = (len(part) + 1) // 2
    return answers


class _Slot:
    """Where an executable waits, so that threads that need the same one compile it once."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.executable: Any = None


_slots: dict[Any, _Slot] = {}


def launch(
    kernel: Kernel, *arguments: Any, devices: Devices, split: tuple[int, ...] = (), keep: bool = False
) -> Any:
    """``kernel(*arguments)``, compiled once for each set of shapes and types, and run on ``devices``.

    ``kernel`` is a pure function at the top of its module, or a ``functools.partial`` of one that binds
    hashable values. Each argument is a pytree of NumPy arrays, device arrays and numbers.

    ``split`` gives the positions of the arguments whose leading axis, a multiple of the number of devices, is
    dealt out. The kernel then sees one device's share of those and all of the others, and its outputs are
    joined along their leading axis. Without ``split``, it runs on the first device.

    The outputs are read-only NumPy arrays; with ``keep``, device arrays, and the call does not wait for them.
    """
    devices, split = (devices, split) if split and len(devices) > 1 else (devices[:1], ())
    with own_settings(), explaining_memory():
        outputs = _run(kernel, arguments, devices, split)
        return outputs if keep else _to_host(outputs)


def _run(kernel: Kernel, arguments: tuple[Any, ...], devices: Devices, split: tuple[int, ...]) -> Any:
    compiled = _compiled(kernel, arguments, devices, split)
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(arguments)):
        places = (placement(devices, position in split) for position in range(len(arguments)))
        arguments = tuple(map(_gathered, arguments, places))
    return compiled(*arguments)


def _compiled(kernel: Kernel, arguments: tuple[Any, ...], devices: Devices, split: tuple[int, ...]) -> Any:
    key = identity(kernel), devices, split, shapes_of(arguments)
    slot = _slots.get(key) or _slots.setdefault(key, _Slot())
    with slot.lock:
        slot.executable = slot.executable or executable(Program.of(kernel, arguments, devices, split))
    return slot.executable


def anticipate(kernel: Kernel, *arguments: Any, device: Any) -> None:
    """Begin, on a spare core, to compile or load what a launch on one device will soon ask for."""

    def prepare() -> None:
        with own_settings():
            _compiled(kernel, arguments, (device,), ())

    in_background(prepare)


def put(values: Any, devices: Devices, *, split: bool = False) -> Any:
    with own_settings(), explaining_memory():
        return jax.device_put(values, placement(devices, split))


def fetch(values: Any) -> Any:
    """A pytree of kept outputs as read-only NumPy arrays, in one wait for the device."""
    with own_settings(), explaining_memory():
        return _to_host(values)


def shapes_of(data: Any) -> tuple[Any, ...]:
    leaves, structure = jax.tree.flatten(data)
    types = tuple((leaf.shape, leaf.dtype) if hasattr(leaf, "dtype") else type(leaf) for leaf in leaves)
    return structure, types


def _gathered(argument: Any, place: Any) -> Any:
    """An executable takes NumPy arrays to its devices, but refuses device arrays that lie elsewhere."""

    def moved(leaf: Any) -> Any:
        return jax.device_put(leaf, place) if isinstance(leaf, jax.Array) and leaf.sharding != place else leaf

    return jax.tree.map(moved, argument)


def _to_host(values: Any) -> Any:
    leaves, structure = jax.tree.flatten(values)
    # Random keys have no NumPy form, and are only ever passed to another kernel.
    plain = [isinstance(leaf, jax.Array) and isinstance(leaf.dtype, np.dtype) for leaf in leaves]
    readable = list(compress(leaves, plain))
    if len(readable) > 1 and next(iter(readable[0].devices())).platform != "cpu":
        for leaf in readable:
            leaf.copy_to_host_async()
    arrays = [np.asarray(leaf) if wanted else leaf for leaf, wanted in zip(leaves, plain, strict=True)]
    return jax.tree.unflatten(structure, arrays)
