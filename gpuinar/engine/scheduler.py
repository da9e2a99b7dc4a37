"""The one scheduler: it groups series by their shapes, pads and deals the groups, and unpacks the answers.

``run_jobs`` serves a kernel that is written for one series and finishes in one launch. Work of several
launches gives ``schedule`` a function of a ``SubBatch``.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpuinar.common import Hardware, alike
from gpuinar.common.loops import SERIES, part, with_part
from gpuinar.engine.devices import Devices, hardware_of
from gpuinar.engine.launch import Kernel, anticipate, identity, launch, shapes_of
from gpuinar.engine.threads import cores, side_by_side
from gpuinar.model import size_class

# A CPU's core takes between so many short series a call, and a longer one alone. It skips spare places, so
# one short series needs no other program; but it must copy them.
_LEAST_ROOM, _MOST_ROOM = 8, 32
_Answer = TypeVar("_Answer")


class Job(NamedTuple):
    """One series' work. Jobs with the same kernel, and data of the same shapes and types, share launches."""

    kernel: Kernel  # ``kernel(data, *shared)``, for one series; as for ``launch``
    data: Any  # a pytree of NumPy arrays and numbers, padded to a size class
    rows: int  # that class, or whatever else measures the memory that the kernel needs
    idle_on_zeros: bool = False  # data of zeros cost nothing, and so can fill an accelerator's spare places


class Load(NamedTuple):
    """What ``schedule`` needs to know of a series. Those with equal loads may share a sub-batch."""

    program: Hashable
    rows: int
    most: int | None = None  # the most that one device should take, if fewer than it has room for


class SubBatch(NamedTuple):
    members: Sequence[int]
    room: int  # the places on each device
    devices: Devices

    @property
    def places(self) -> np.ndarray:
        """Where each member is in a stack. They are dealt out like cards."""
        turn, device = np.divmod(np.arange(len(self.members)), len(self.devices))
        return device * self.room + turn

    @property
    def counts(self) -> np.ndarray:
        return np.bincount(self.places // self.room, minlength=len(self.devices))

    def stacked(self, trees: Sequence[Any], *, repeat: bool = False) -> Any:
        """The members' pytrees as one. Spare places hold zeros, or with ``repeat`` the first member."""
        places, size = self.places, self.room * len(self.devices)

        def stack(*leaves: Any) -> np.ndarray:
            first = np.asarray(leaves[0])
            if size == 1:
                return first[None]
            whole = np.repeat(first[None], size, 0) if repeat else np.zeros((size, *first.shape), first.dtype)
            whole[places] = leaves
            return whole

        return jax.tree.map(stack, *(trees[member] for member in self.members))

    def unstacked(self, stack: Any) -> list[Any]:
        leaves, structure = jax.tree.flatten(stack)
        places = self.places
        members = zip(*(leaf[places] for leaf in leaves), strict=True)
        return [jax.tree.unflatten(structure, member) for member in members]


def padded(values: np.ndarray, size: int, fill: Any = 0) -> np.ndarray:
    whole = np.full((size, *values.shape[1:]), fill, values.dtype)
    whole[: len(values)] = values
    return whole


def deal(members: Sequence[int], most: int, concurrency: int) -> list[Sequence[int]]:
    """Even groups of at most ``most``, in whole waves of ``concurrency`` launches."""
    calls = min(-(-len(members) // (most * concurrency)) * concurrency, len(members))
    return [members[call::calls] for call in range(calls)]


def concurrent_launches(devices: Devices) -> int:
    """How many launches run side by side. One occupies all its devices, and all of a card's memory budget."""
    return 1 if len(devices) > 1 or hardware_of(devices).wide else cores()


def _sub_batches(load: Load, members: list[int], devices: Devices) -> list[SubBatch]:
    hardware = hardware_of(devices)
    used = devices if len(members) > 1 else devices[:1]
    room = max(hardware.rows // load.rows, 1)
    if hardware.wide:
        room = min(size_class(-(-len(members) // len(used)), 1, 4), room)
    else:
        room = min(room, _MOST_ROOM) if room >= _LEAST_ROOM else 1
    most = min(room, load.most or room) * len(used)
    return [SubBatch(group, room, used) for group in deal(members, most, concurrent_launches(devices))]


def schedule(
    work: Callable[[SubBatch], Sequence[_Answer]], loads: Sequence[Load], devices: Devices
) -> list[_Answer]:
    """An answer for each load, from ``work``, which gives one for each member of a sub-batch."""
    groups = alike(loads).items()
    sub_batches = [each for load, members in groups for each in _sub_batches(load, members, devices)]
    answers: dict[int, _Answer] = {}
    outcomes = (side_by_side if concurrent_launches(devices) > 1 else map)(work, sub_batches)
    for sub_batch, answered in zip(sub_batches, outcomes, strict=True):
        answers.update(zip(sub_batch.members, answered, strict=True))
    return [answers[index] for index in range(len(loads))]


def each_series(stack: Any, counts: Array, *shared: Any, kernel: Kernel, hardware: Hardware) -> Any:
    """A sub-batch's kernel: side by side on an accelerator, and in turn on a core, as far as its count."""
    room = len(jax.tree.leaves(stack)[0])

    def one(data: Any) -> Any:
        return kernel(data, *shared)

    def at(place: Any) -> Any:
        return jax.tree.map(lambda leaf: part(leaf, place), stack)

    if room == 1:
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], one(at(0)))
    if hardware.wide:
        return jax.vmap(one, axis_name=SERIES)(stack)
    traced = jax.jit(one, inline=True)  # Its shapes and the loop then share one trace.
    blank = jax.tree.map(lambda leaf: jnp.zeros((room, *leaf.shape), leaf.dtype), traced.eval_shape(at(0)))

    def add(place: Array, answers: Any) -> Any:
        return jax.tree.map(lambda whole, new: with_part(whole, new, place), answers, traced(at(place)))

    return lax.fori_loop(0, counts[0], add, blank)


def _call(jobs: Sequence[Job], sub_batch: SubBatch) -> tuple[Kernel, Any, np.ndarray]:
    job, hardware = jobs[sub_batch.members[0]], hardware_of(sub_batch.devices)
    renumbered = sub_batch._replace(members=range(len(sub_batch.members)))
    data = [jobs[i].data for i in sub_batch.members]
    stack = renumbered.stacked(data, repeat=hardware.wide and not job.idle_on_zeros)
    return partial(each_series, kernel=job.kernel, hardware=hardware), stack, sub_batch.counts


def run_jobs(jobs: Sequence[Job], *shared: Any, devices: Devices) -> list[Any]:
    """``job.kernel(job.data, *shared)`` for each job, in NumPy arrays. No answer depends on other jobs."""

    def work(sub_batch: SubBatch) -> list[Any]:
        stack = launch(*_call(jobs, sub_batch), *shared, devices=sub_batch.devices, split=(0, 1))
        return sub_batch.unstacked(stack)

    loads = [Load((identity(job.kernel), shapes_of(job.data)), job.rows) for job in jobs]
    return schedule(work, loads, devices)


def expect_job(job: Job, *shared: Any, devices: Devices) -> None:
    """Let a spare core compile or load the program that ``run_jobs`` will need for jobs like this one."""
    if concurrent_launches(devices) > 1:
        (sub_batch,) = _sub_batches(Load(None, job.rows), [0], devices)
        anticipate(*_call([job], sub_batch), *shared, device=devices[0])
