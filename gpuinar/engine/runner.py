"""The engine: advances the searches of a batch of series together, and serves their requests in bulk."""

import os
from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np

from gpuinar.engine import fitting
from gpuinar.engine.devices import Devices, compile_batched, cores, replicate, select_devices
from gpuinar.engine.requests import Call, FitRequest, Fits, T, Task
from gpuinar.model.series import CountSeries
from gpuinar.model.table import build_table

# Calls of one shape are vmapped in groups of this many, unless they are large enough to go alone.
_GROUP = 8
_LARGE_CALL_BYTES = 2**20


class _Launch(NamedTuple):
    kernel: Callable[..., Any]
    devices: Devices
    shared: tuple[Any, ...]
    items: tuple[Any, ...]


@cache
def _threads(process: int) -> ThreadPoolExecutor:
    """One pool a process: XLA runs, and compiles, calls from different threads side by side."""
    return ThreadPoolExecutor(cores(), thread_name_prefix="gpuinar")


def _execute(launch: _Launch) -> Any:
    # Both settings are local to the thread. Shapes are spelled out, so promotion can be strict.
    with jax.enable_x64(True), jax.default_device(launch.devices[0]), jax.numpy_rank_promotion("raise"):
        output = compile_batched(launch.kernel, launch.devices)(launch.shared, launch.items)
        return jax.tree.map(np.asarray, output)


def _execute_all(launches: list[_Launch]) -> list[Any]:
    # Sharded launches each occupy every device already.
    if len(launches) == 1 or any(len(launch.devices) > 1 for launch in launches):
        return [_execute(launch) for launch in launches]
    return list(_threads(os.getpid()).map(_execute, launches))


class Engine:
    """Holds a batch of series on the devices and runs one task for each."""

    def __init__(
        self, batch: Sequence[CountSeries], device: str | None = None, precision: str = "float64"
    ) -> None:
        self._batch, self._precision = batch, precision
        self._devices = select_devices(device)
        self._tables: dict[tuple[str, Devices], jax.Array] = {}
        self._fits = np.zeros(len(batch), int)
        self._round_trips = np.zeros(len(batch), int)
        self._table(precision, self._devices)

    def _table(self, precision: str, devices: Devices) -> jax.Array:
        if (precision, devices) not in self._tables:
            table, self._offsets = build_table(self._batch, precision)
            with jax.enable_x64(True):
                self._tables[precision, devices] = replicate(table, devices)
        return self._tables[precision, devices]

    def effort(self, index: int) -> tuple[int, int]:
        """The segments fitted for one series so far, and its waits for a device."""
        return int(self._fits[index]), int(self._round_trips[index])

    def run(self, tasks: Sequence[Task[T]]) -> list[T]:
        """Run task ``i`` on series ``i`` until all have returned."""
        results: dict[int, T] = {}
        waiting: dict[Any, dict[int, Any]] = defaultdict(dict)
        answers: dict[int, Any] = dict.fromkeys(range(len(tasks)))
        while True:
            for index, answer in answers.items():
                try:
                    request = tasks[index].send(answer)
                except StopIteration as finished:
                    results[index] = finished.value
                else:
                    waiting[self._kind(request)][index] = request
            if not waiting:
                return [results[index] for index in range(len(tasks))]
            # Serving the commonest request first lets the others gather into fuller batches.
            requests = waiting.pop(max(waiting, key=lambda kind: len(waiting[kind])))
            self._round_trips[list(requests)] += 1
            is_fit = isinstance(next(iter(requests.values())), FitRequest)
            answers = self._serve_fits(requests) if is_fit else self._serve_calls(requests)

    def _kind(self, request: FitRequest | Call) -> Any:
        if isinstance(request, FitRequest):
            return "float64" if request.final else self._precision
        return request.kernel, tuple(np.shape(leaf) for leaf in jax.tree.leaves(request.arguments))

    def _serve_fits(self, requests: dict[int, FitRequest]) -> dict[int, Fits]:
        sizes = [len(request.start) for request in requests.values()]
        self._fits[list(requests)] += sizes
        owner = np.repeat(list(requests), sizes)
        segments = np.concatenate([np.stack(request[:3], axis=1) for request in requests.values()])
        means = np.concatenate([self._batch[i].mean(r.start, r.stop) for i, r in requests.items()])
        precision = self._kind(next(iter(requests.values())))
        fits = self._fit(owner, segments, fitting.cold_start(means), precision)
        # A float32 search only ranks segments, and its answer is fitted again in float64.
        if precision == "float64" and not fits.converged.all():
            self._retry(owner, segments, fits)
        ends = np.cumsum(sizes)
        return {
            index: Fits(*(field[end - size : end] for field in fits))
            for index, size, end in zip(requests, sizes, ends, strict=True)
        }

    def _fit(self, owner: np.ndarray, segments: np.ndarray, initial: np.ndarray, precision: str) -> Fits:
        rows = segments + self._offsets[owner, None] * np.array([1, 1, 0])
        jobs = list(fitting.pack(rows, initial, self._devices[0].platform, len(self._devices)))
        shared = (self._table(precision, self._devices),)
        outputs = _execute_all([_Launch(job.kernel, self._devices, shared, (job.queues,)) for job in jobs])
        return fitting.unpack(jobs, outputs, len(segments))

    def _retry(self, owner: np.ndarray, segments: np.ndarray, fits: Fits) -> None:
        """Solve unconverged lanes by L-BFGS, let Newton finish and judge them, and keep the better fit."""
        failed = np.flatnonzero(~fits.converged)
        with jax.enable_x64(True), jax.default_device(self._devices[0]):
            initial = np.stack([fitting.second_opinion(self._batch[owner[i]], *segments[i]) for i in failed])
        again = self._fit(owner[failed], segments[failed], initial, "float64")
        better = again.converged | (again.deviance < fits.deviance[failed])
        for field, replacement in zip(fits, again, strict=True):
            field[failed[better]] = replacement[better]

    def _serve_calls(self, requests: dict[int, Call]) -> dict[int, Any]:
        owners = list(requests)
        size = sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(requests[owners[0]].arguments))
        group = 1 if size > _LARGE_CALL_BYTES else _GROUP
        parts: list[tuple[list[int], int]] = []
        while owners:
            # Two shapes are compiled: a full group on every device, and a single call.
            full = group * len(self._devices)
            slots = full if 2 * len(owners) > full or len(owners) >= len(self._devices) > 1 else 1
            parts.append((owners[:slots], slots))
            owners = owners[slots:]
        outputs = _execute_all([self._stack(requests, members, slots) for members, slots in parts])
        answers = {}
        for (members, _), output in zip(parts, outputs, strict=True):
            leaves, structure = jax.tree.flatten(output)
            for slot, index in enumerate(members):
                answers[index] = jax.tree.unflatten(structure, [leaf[slot] for leaf in leaves])
        return answers

    def _stack(self, requests: dict[int, Call], members: list[int], slots: int) -> _Launch:
        members = members + members[:1] * (slots - len(members))
        calls = [requests[index] for index in members]
        devices = self._devices if slots > 1 else self._devices[:1]
        stack = (lambda *leaves: np.stack(leaves)) if slots > 1 else (lambda leaf: np.asarray(leaf)[None])
        items = jax.tree.map(stack, *(call.arguments for call in calls))
        if calls[0].extent is None:
            return _Launch(calls[0].kernel, devices, (), items)
        shared = (self._table(self._precision, devices), np.int64(max(call.extent or 0 for call in calls)))
        return _Launch(calls[0].kernel, devices, shared, (self._offsets[members], *items))
