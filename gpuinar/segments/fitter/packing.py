"""Packing segments into the fitter's fixed-size queues, and unpacking its answers."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gpuinar.common.hardware import Hardware
from gpuinar.engine.devices import Devices, hardware_of
from gpuinar.engine.launch import launch
from gpuinar.engine.scheduler import Job, takers_of
from gpuinar.model.series import CountSeries
from gpuinar.model.table import WIDTH, Compact, compact, expand, size_class
from gpuinar.segments.fitter.pqml import SHAPES, Fits, Queue, fit_queue, lanes_for
from gpuinar.segments.fitter.retry import second_opinion

WIDTHS = tuple(SHAPES)
_CPU_QUEUE = 1024
_WORK_FOR_A_CORE = 60_000  # rows times width


class FitCall(NamedTuple):
    """One kernel call: a queue for each device, and the requested segment behind each entry."""

    queues: Queue
    members: list[np.ndarray]

    def run(self, tiles: Array, devices: Devices) -> np.ndarray:
        """``fit_queue``'s output on each device."""
        _, length, width = self.queues.theta.shape
        sizes: dict[str, Any] = lanes_for(width, hardware_of(devices), length)
        kernel = partial(fit_share, **sizes)
        return launch(kernel, tiles, self.queues, devices=devices, split=(1,))


def fit_share(tiles: Array, queues: Queue, *, lanes: int, page: int) -> Array:
    """The kernel: one device's queue."""
    return fit_queue(tiles, jax.tree.map(lambda field: field[0], queues), lanes=lanes, page=page)[None]


def pack(everything: Queue, devices: Devices, widths: tuple[int, ...] = WIDTHS) -> Iterator[FitCall]:
    """Calls that cover a queue of any length, widest first. Each has one width."""
    segments, count, hardware = everything.segments, len(devices), hardware_of(devices)
    kinds = np.searchsorted(widths, segments[:, 2] + 1)
    for kind in np.unique(kinds)[::-1]:
        width, chosen = widths[kind], np.flatnonzero(kinds == kind)
        length = _CPU_QUEUE
        if hardware.wide:
            # A card compiles a few lengths, so that no queue travels nearly empty.
            length = size_class(min(-(-len(chosen) // count), length * hardware.lanes), 64, 8)
        calls = -(-len(chosen) // (length * count))
        work = width * int(np.sum(segments[chosen, 1] - segments[chosen, 0]))
        calls = max(calls, min(takers_of(devices), len(chosen), work // _WORK_FOR_A_CORE))
        for call in range(calls):
            members = [chosen[call * count + device :: calls * count] for device in range(count)]
            yield FitCall(_queues(everything, members, length, width), members)


def _queues(everything: Queue, members: list[np.ndarray], length: int, width: int) -> Queue:
    shape, sizes = (len(members), length), np.array([len(part) for part in members])
    queues = Queue(np.zeros((*shape, 3), np.int64), np.zeros((*shape, width)), np.ones(shape), sizes)
    for device, part in enumerate(members):
        queues.segments[device, : len(part)] = everything.segments[part]
        queues.theta[device, : len(part), : everything.theta.shape[1]] = everything.theta[part, :width]
        queues.level[device, : len(part)] = everything.level[part]
    return queues


def unpack(jobs: list[FitCall], outputs: list[np.ndarray], count: int) -> Fits:
    """The fits of all ``count`` segments, in the order they were asked for."""
    fits = Fits(np.empty(count), np.zeros((count, WIDTH)), np.empty(count, bool))
    for job, output in zip(jobs, outputs, strict=True):
        for part, rows in zip(job.members, output, strict=True):
            rows = rows[: len(part)]
            fits.deviance[part], fits.converged[part] = rows[:, 0], rows[:, 1]
            fits.theta[part, : rows.shape[1] - 2] = rows[:, 2:]
    return fits


def retried(data: tuple[Compact, Array, Array], *, hardware: Hardware) -> Array:
    """The kernel of a second opinion on one segment, given its row of ``fit_queue``'s output."""
    series, segment, row = data
    table = expand(series, "float64")
    queue = Queue(segment[None], row[None, 2:], table.level(segment[:1], segment[1:2]), 1)
    return second_opinion(table.tiles, queue, row[None], jnp.ones(1, bool), hardware)[0]


def retry_job(series: CountSeries, segment: np.ndarray, row: np.ndarray, hardware: Hardware) -> Job:
    """Only the segment's own rows travel, since L-BFGS reads the whole table."""
    start, stop, order = segment
    own, first = series.excerpt(start, stop, series.beta)
    rows = size_class(own.n, 2048, 8)
    data = compact([own], rows)[0], np.array([first, first + stop - start, order]), row
    return Job(partial(retried, hardware=hardware), data, rows)
