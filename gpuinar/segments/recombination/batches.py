"""Recombination on the devices: whole searches with the series as an array axis, or a long one by rounds."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpuinar.common.progress import Progress
from gpuinar.engine.devices import Devices, hardware_of
from gpuinar.engine.launch import fetch, launch
from gpuinar.engine.scheduler import Job, Load, SubBatch, expect_job, padded, run_jobs, schedule
from gpuinar.engine.threads import side_by_side
from gpuinar.model.table import Compact, Tiled, compact, expand
from gpuinar.segments.fitter.pqml import Fits
from gpuinar.segments.problem import Problem
from gpuinar.segments.recombination.rounds import HybridAnswer, blank_answer, end_round, fit_part, windows
from gpuinar.segments.recombination.state import HybridGoal, HybridShape, HybridState, first_state

# A longer series comes back to the host after each round, to share out its fits and to heed an interrupt.
_WHOLE_ROWS, _PARTS = 2**14, 16
_expected: set[tuple[HybridShape, Devices]] = set()


class HybridStart(NamedTuple):
    series: Compact
    goal: HybridGoal
    queue: Array | np.ndarray  # the segments of `path`, and the windows
    path: Array | np.ndarray  # admissible: the earlier answer, or equal segments


def begin(start: HybridStart, *, shape: HybridShape) -> tuple[Tiled, HybridState]:
    return expand(start.series, shape.precision), first_state(
        jnp.asarray(start.queue), jnp.asarray(start.path), shape
    )


def whole_search(start: HybridStart, *, shape: HybridShape) -> HybridAnswer:
    """The kernel of a search that is short enough for one launch."""
    table, first = begin(start, shape=shape)

    def one_round(carry: tuple[HybridState, HybridAnswer]) -> tuple[HybridState, HybridAnswer]:
        fits = fit_part(table, carry[0], 0, parts=1, shape=shape)
        return end_round(table, carry[0], start.goal, [fits], shape=shape)

    blank = blank_answer(shape)._replace(finished=start.goal.n == 0)
    return lax.while_loop(lambda carry: ~carry[1].finished, one_round, (first, blank))[1]


def _first_path(problem: Problem) -> np.ndarray:
    criterion, previous = problem.criterion, problem.previous
    if previous is not None:
        bounds, orders = previous.bounds, previous.orders
    else:
        count = (criterion.n_changes or 0) + 1
        bounds = np.arange(count + 1) * criterion.n // count
        orders = np.full(count, criterion.min_order)
    return np.array([bounds[:-1], bounds[1:], orders]).T


def _start(problem: Problem, shape: HybridShape) -> HybridStart:
    criterion, path = problem.criterion, _first_path(problem)
    every = windows(criterion.n, criterion.shortest, criterion.min_order)
    queue = padded(np.concatenate([path, every], dtype=np.int32), shape.queue)
    goal: tuple[Any, ...] = (
        np.int32(criterion.n),
        np.float64(criterion.dispersion),
        np.int32(criterion.min_order),
        np.int32(criterion.max_order),
        criterion.spans.astype(np.int32),
        np.int32(0 if criterion.n_changes is None else criterion.n_changes + 1),
        np.bool_(not problem.rough),
    )
    return HybridStart(
        compact([problem.series], shape.rows)[0],
        HybridGoal(*goal),
        queue,
        padded(queue[: len(path)], shape.path),
    )


def _fitted(table: Tiled, state: HybridState, shape: HybridShape, devices: Devices) -> list[Fits]:
    """The queue's fits: from one launch on an accelerator, and on a CPU in parts that the cores share."""
    wide = shape.hardware.wide
    kernel = partial(fit_part, parts=(parts := 1 if wide else _PARTS), shape=shape)
    return side_by_side(
        lambda first: launch(kernel, table, state, first, devices=devices, keep=wide), range(parts)
    )


def _by_rounds(problem: Problem, shape: HybridShape, devices: Devices, progress: Progress) -> HybridAnswer:
    """One long series. If its changes prove too many for a sparse shape, it starts again in a full one."""
    if len(_first_path(problem)) <= shape.path:
        start = _start(problem, shape)
        table, state = launch(partial(begin, shape=shape), start, devices=devices, keep=True)
        goal, finished, crowded, waits = start.goal, False, False, 1
        del start
        while not (finished or crowded):
            fits = _fitted(table, state, shape, devices)
            state, answer = launch(
                partial(end_round, shape=shape), table, state, goal, fits, devices=devices, keep=True
            )
            finished, crowded = fetch((answer.finished, state.crowded))
            progress.advance()
            waits += 1
        if not crowded:
            return fetch(answer)._replace(waits=waits)
        del table, state
    return _by_rounds(
        problem,
        HybridShape.of(problem.criterion, shape.precision, shape.hardware, crowded=True),
        devices,
        progress,
    )


def _job(problem: Problem, shape: HybridShape) -> Job:
    kernel = partial(whole_search, shape=shape)
    return Job(
        kernel, _start(problem, shape), shape.rows * (shape.layers if shape.hardware.wide else 1), True
    )


def expect(problem: Problem, devices: Devices, precision: str) -> None:
    """Let a CPU compile the program for problems like this one, while other work goes on."""
    shape = HybridShape.of(problem.criterion, precision, hardware_of(devices))
    if shape.rows <= _WHOLE_ROWS and (shape, devices) not in _expected:
        _expected.add((shape, devices))
        expect_job(_job(problem, shape), devices=devices)


def recombine(
    problems: Sequence[Problem], devices: Devices, precision: str, progress: Progress
) -> list[HybridAnswer]:
    """Search each problem. Series that share their shapes share programs."""
    hardware = hardware_of(devices)
    posed = [(problem, HybridShape.of(problem.criterion, precision, hardware)) for problem in problems]
    long = [(problem, shape) for problem, shape in posed if shape.rows > _WHOLE_ROWS]

    def by_rounds(sub_batch: SubBatch) -> list[HybridAnswer]:
        return [_by_rounds(*long[sub_batch.members[0]], sub_batch.devices, progress)]

    jobs = [_job(problem, shape) for problem, shape in posed if shape.rows <= _WHOLE_ROWS]
    whole = iter(run_jobs(jobs, devices=devices))
    others = iter(schedule(by_rounds, [Load(None, _WHOLE_ROWS, solo=True)] * len(long), devices))
    return [next(whole if shape.rows <= _WHOLE_ROWS else others) for _, shape in posed]
