"""The one door to the devices: every kernel is compiled, cached, run and counted here."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import compress
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from gpuinar.common.errors import GpuinarError
from gpuinar.engine.devices import Devices, placement
from gpuinar.engine.programs import Kernel, Program, executable, identity
from gpuinar.engine.settings import own_settings
from gpuinar.engine.threads import in_background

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


class Event(NamedTuple):
    """One use of a device, as ``watching`` reports it."""

    kind: str  # "put", "launch" or "fetch"
    values: Any  # the pytree that is moved, or the launch's arguments
    program: Program | None = None


class _Slot:
    """Where an executable waits, so that threads that need the same one compile it once."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.executable: Any = None


_slots: dict[Any, _Slot] = {}
_watchers: list[Callable[[Event], None]] = []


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
        leaves, slot = _slot_for(kernel, arguments, devices, split)
        _fill(slot, kernel, arguments, devices, split)
        if _watchers:
            _report(Event("launch", arguments, Program.of(kernel, arguments, devices, split)))
        if any(isinstance(leaf, jax.Array) for leaf in leaves):
            places = (placement(devices, position in split) for position in range(len(arguments)))
            arguments = tuple(map(_gathered, arguments, places))
        outputs = slot.executable(*arguments)
        return outputs if keep else _to_host(outputs)


def _slot_for(
    kernel: Kernel, arguments: tuple[Any, ...], devices: Devices, split: tuple[int, ...]
) -> tuple[list[Any], _Slot]:
    leaves, structure = jax.tree.flatten(arguments)
    key = (identity(kernel), devices, split, structure, *map(_type, leaves))
    return leaves, _slots.get(key) or _slots.setdefault(key, _Slot())


def _fill(
    slot: _Slot, kernel: Kernel, arguments: tuple[Any, ...], devices: Devices, split: tuple[int, ...]
) -> None:
    if slot.executable is None:
        with slot.lock:
            slot.executable = slot.executable or executable(Program.of(kernel, arguments, devices, split))


def anticipate(kernel: Kernel, *arguments: Any, device: Any) -> None:
    """Begin, on a spare core, to compile or load what a launch on one device will soon ask for."""
    with own_settings():
        _, slot = _slot_for(kernel, arguments, (device,), ())

    def fill() -> None:
        with own_settings():
            _fill(slot, kernel, arguments, (device,), ())

    if slot.executable is None:
        in_background(fill)


def put(values: Any, devices: Devices, *, split: bool = False) -> Any:
    """A pytree for several launches to use: a copy on every device, or its leading axis dealt out."""
    _report(Event("put", values))
    with own_settings(), explaining_memory():
        return jax.device_put(values, placement(devices, split))


def fetch(values: Any) -> Any:
    """A pytree of kept outputs as read-only NumPy arrays, in one wait for the device."""
    with own_settings(), explaining_memory():
        return _to_host(values)


@contextmanager
def watching(watcher: Callable[[Event], None]) -> Iterator[None]:
    """Call ``watcher`` before every launch and transfer, in whichever thread makes it."""
    _watchers.append(watcher)
    try:
        yield
    finally:
        _watchers.remove(watcher)


def _report(event: Event) -> None:
    for watcher in tuple(_watchers):
        watcher(event)


def _type(leaf: Any) -> Any:
    return (leaf.shape, leaf.dtype) if hasattr(leaf, "dtype") else type(leaf)


def _gathered(argument: Any, place: Any) -> Any:
    """An executable takes NumPy arrays to its devices, but refuses device arrays that lie elsewhere."""

    def moved(leaf: Any) -> Any:
        return jax.device_put(leaf, place) if isinstance(leaf, jax.Array) and leaf.sharding != place else leaf

    return jax.tree.map(moved, argument)


def _to_host(values: Any) -> Any:
    _report(Event("fetch", values))
    leaves, structure = jax.tree.flatten(values)
    # Random keys have no NumPy form, and are only ever passed to another kernel.
    plain = [isinstance(leaf, jax.Array) and isinstance(leaf.dtype, np.dtype) for leaf in leaves]
    readable = list(compress(leaves, plain))
    if len(readable) > 1 and next(iter(readable[0].devices())).platform != "cpu":
        for leaf in readable:
            leaf.copy_to_host_async()
    arrays = [np.asarray(leaf) if wanted else leaf for leaf, wanted in zip(leaves, plain, strict=True)]
    return jax.tree.unflatten(structure, arrays)
