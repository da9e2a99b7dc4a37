"""Packing segments into the fitter's fixed-size queues, and unpacking its answers."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from gpuinar.engine.devices import cores
from gpuinar.engine.requests import Fits
from gpuinar.fitter.pqml import Queue, fit_queue
from gpuinar.model.criterion import GAMMA_FLOOR
from gpuinar.model.series import CountSeries
from gpuinar.model.table import WIDTH, size_class

# A Hessian costs the square of its width, so low orders get narrower kernels.
WIDTHS = (2, 5, 11, WIDTH)
# Lanes and tiles a page by width: sized for a CPU's cache, and multiplied to fill an accelerator.
_CPU_SHAPES = {2: (64, 128), 5: (32, 64), 11: (16, 32), WIDTH: (16, 32)}
_CPU_QUEUE = 1024
_WORK_FOR_A_CORE = 60_000  # rows times width
_ACCELERATOR_SCALE = 32


class Job(NamedTuple):
    """One kernel call: a queue for each device, and the requested segment behind each entry."""

    kernel: Callable[..., Any]
    queues: Queue
    members: list[np.ndarray]


@cache
def fitter(width: int, platform: str) -> tuple[Callable[..., Any], int]:
    """The fitting kernel for one width, and the length of its queue."""
    scale = 1 if platform == "cpu" else _ACCELERATOR_SCALE
    lanes, page = _CPU_SHAPES[width]
    return partial(fit_queue, lanes=lanes * scale, page=page * scale), _CPU_QUEUE * scale


def cold_start(mean: np.ndarray) -> np.ndarray:
    """The order-0 fit, from which every fit starts, so that it depends on its segment alone."""
    return np.maximum(mean, GAMMA_FLOOR)[:, None]


def pack(segments: np.ndarray, initial: np.ndarray, platform: str, devices: int) -> Iterator[Job]:
    """Jobs that cover ``segments`` (table rows and order), widest first."""
    width_of = np.searchsorted(WIDTHS, segments[:, 2] + 1)
    for index in np.unique(width_of)[::-1]:
        width, chosen = WIDTHS[index], np.flatnonzero(width_of == index)
        kernel, length = fitter(width, platform)
        calls = -(-len(chosen) // (length * devices))
        if platform == "cpu" and devices == 1:
            work = width * int(np.sum(segments[chosen, 1] - segments[chosen, 0]))
            calls = max(calls, min(cores(), len(chosen), work // _WORK_FOR_A_CORE))
        for call in range(calls):
            members = [chosen[call * devices + device :: calls * devices] for device in range(devices)]
            yield Job(kernel, _queues(segments, initial, members, length, width), members)


def _queues(
    segments: np.ndarray, initial: np.ndarray, members: list[np.ndarray], length: int, width: int
) -> Queue:
    rows: Any = np.zeros((len(members), length, 3), np.int64)
    theta: Any = np.ones((len(members), length, width))
    sizes: Any = np.array([len(part) for part in members])
    for device, part in enumerate(members):
        rows[device, : len(part)] = segments[part]
        theta[device, : len(part)] = 0
        theta[device, : len(part), : initial.shape[1]] = initial[part, :width]
    return Queue(rows, theta, sizes)


def unpack(jobs: list[Job], outputs: list[np.ndarray], count: int) -> Fits:
    """The fits of all ``count`` segments, in the order they were asked for."""
    fits = Fits(np.empty(count), np.zeros((count, WIDTH)), np.empty(count, bool))
    for job, output in zip(jobs, outputs, strict=True):
        for part, rows in zip(job.members, output, strict=True):
            rows = rows[: len(part)]
            fits.deviance[part], fits.converged[part] = rows[:, 0], rows[:, 1]
            fits.theta[part, : rows.shape[1] - 2] = rows[:, 2:]
    return fits


def second_opinion(series: CountSeries, start: int, stop: int, order: int) -> np.ndarray:
    """The parameters ``(21,)`` that L-BFGS finds for one segment."""
    from gpuinar.fitter.retry import lbfgs_fit

    length = stop - start
    rows = size_class(length, 1024, 8)
    design = np.zeros((rows, WIDTH))
    design[:length, : order + 1] = series.design(start, stop, order)
    counts, offset = (np.pad(v[start:stop], (0, rows - length)) for v in (series.response, series.offset))
    inside, used = np.arange(rows) < length, np.arange(WIDTH) <= order
    return np.asarray(lbfgs_fit(counts, offset, design, inside, used, series.kappa))
