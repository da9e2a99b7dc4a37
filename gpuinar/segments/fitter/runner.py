"""Fits that the host steers: its tasks yield requests, which are served as one batch.

What a search that the host steers may ask of the engine.

A search is a generator: it yields a request and is sent the answer. It never touches a device, so the
engine is free to serve the requests of many series in one batch.
"""

from collections import defaultdict
from collections.abc import Generator, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from gpuinar.engine.devices import hardware_of, select_devices
from gpuinar.engine.launch import launch, put
from gpuinar.engine.scheduler import run_jobs, takers_of
from gpuinar.engine.threads import side_by_side
from gpuinar.model.criterion import GAMMA_FLOOR, MAX_ORDER
from gpuinar.model.series import CountSeries
from gpuinar.model.table import Compact, compact, expand, first_rows, padded_rows
from gpuinar.segments.fitter import packing as fitting
from gpuinar.segments.fitter.pqml import Fits, Queue


class FitRequest(NamedTuple):
    """Fit these segments of the asker's series. The answer is ``Fits``."""

    start: np.ndarray
    stop: np.ndarray
    order: np.ndarray
    final: bool = False  # in float64, whatever the precision of the search


T = TypeVar("T")
Task = Generator[FitRequest, Fits, T]


def tiles_of(series: Compact, *, dtype: str, width: int) -> jax.Array:
    """The kernel that builds an engine's table."""
    return expand(series, dtype, width).tiles


class Engine:
    """Holds a batch of series on the devices and runs one task for each."""

    def __init__(
        self,
        batch: Sequence[CountSeries],
        device: str | None = None,
        precision: str = "float64",
        max_order: int = MAX_ORDER,
        *,
        one_kernel: bool = False,
    ) -> None:
        """``max_order`` promises that no higher order is asked for, which narrows the table.

        With ``one_kernel``, the widest fitter serves every order. That suits work of few fits, for which
        narrower ones would take far longer to compile, or even to load, than they save.
        """
        self._batch, self._precision = batch, precision
        self._width = min(width for width in fitting.WIDTHS if width > max_order)
        self._widths = (self._width,) if one_kernel else fitting.WIDTHS
        self._devices = select_devices(device)
        self._offsets = first_rows(batch)
        self._tables: dict[str, jax.Array] = {}
        self._fits = np.zeros(len(batch), int)
        self._round_trips = np.zeros(len(batch), int)

    def _table(self, precision: str) -> jax.Array:
        if precision not in self._tables:
            series, _ = compact(self._batch, padded_rows(self._offsets[-1], 4096))
            kernel = partial(tiles_of, dtype=precision, width=self._width)
            tiles = launch(kernel, series, devices=self._devices, keep=True)
            self._tables[precision] = put(tiles, self._devices) if len(self._devices) > 1 else tiles
        return self._tables[precision]

    def effort(self, index: int) -> tuple[int, int]:
        """The segments fitted for one series so far, and its waits for a device."""
        return int(self._fits[index]), int(self._round_trips[index])

    def run(self, tasks: Sequence[Task[T]]) -> list[T]:
        """Run task ``i`` on series ``i`` until all have returned."""
        results: dict[int, T] = {}
        waiting: dict[str, dict[int, FitRequest]] = defaultdict(dict)
        answers: dict[int, Any] = dict.fromkeys(range(len(tasks)))
        while True:
            for index, answer in answers.items():
                try:
                    request = tasks[index].send(answer)
                except StopIteration as finished:
                    results[index] = finished.value
                else:
                    waiting["float64" if request.final else self._precision][index] = request
            if not waiting:
                return [results[index] for index in range(len(tasks))]
            precision = max(waiting, key=lambda kind: len(waiting[kind]))
            answers = self._serve(waiting.pop(precision), precision)

    def _serve(self, requests: dict[int, FitRequest], precision: str) -> dict[int, Fits]:
        sizes = [len(request.start) for request in requests.values()]
        self._fits[list(requests)] += sizes
        self._round_trips[list(requests)] += 1
        owner = np.repeat(list(requests), sizes)
        segments = np.concatenate([np.stack(request[:3], axis=1) for request in requests.values()])
        level = np.concatenate([self._batch[i].mean(r.start, r.stop) for i, r in requests.items()])
        level = np.maximum(level, GAMMA_FLOOR)
        # Every fit starts from that of order 0, so that it depends on its segment alone.
        fits = self._fit(owner, Queue(segments, level[:, None], level, len(level)), precision)
        # A float32 search only ranks segments, and its answer is fitted again in float64.
        if precision == "float64" and not fits.converged.all():
            self._retry(owner, segments, fits)
        ends = np.cumsum(sizes)
        return {
            index: Fits(*(field[end - size : end] for field in fits))
            for index, size, end in zip(requests, sizes, ends, strict=True)
        }

    def _fit(self, owner: np.ndarray, queue: Queue, precision: str) -> Fits:
        queue = queue._replace(segments=queue.segments + self._offsets[owner, None] * np.array([1, 1, 0]))
        jobs = list(fitting.pack(queue, self._devices, self._widths))
        run = partial(fitting.FitCall.run, tiles=self._table(precision), devices=self._devices)
        outputs = side_by_side(run, jobs) if takers_of(self._devices) > 1 else list(map(run, jobs))
        return fitting.unpack(jobs, outputs, len(owner))

    def _retry(self, owner: np.ndarray, segments: np.ndarray, fits: Fits) -> None:
        failed, hardware = np.flatnonzero(~fits.converged), hardware_of(self._devices)
        rows = np.column_stack([fits.deviance, fits.converged, fits.theta])
        jobs = [fitting.retry_job(self._batch[owner[i]], segments[i], rows[i], hardware) for i in failed]
        rows = np.array(run_jobs(jobs, devices=self._devices))
        fits.deviance[failed], fits.converged[failed], fits.theta[failed] = (
            rows[:, 0],
            rows[:, 1],
            rows[:, 2:],
        )
