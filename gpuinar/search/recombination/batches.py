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
from gpuinar.engine.scheduler import Hand, Job, Load, expect_job, padded, run_jobs, schedule
from gpuinar.model.table import Compact, Tiled, compact, expand
from gpuinar.search.problem import Problem
from gpuinar.search.recombination.margins import MAX_ROUNDS
from gpuinar.search.recombination.proposals import windows
from gpuinar.search.recombination.rounds import HybridAnswer, blank_answer, one_round
from gpuinar.search.recombination.state import HybridGoal, HybridShape, HybridState, first_state

# A longer series comes back to the host after about this many rows times rounds, to show progress and to heed
# an interrupt.
_WHOLE_ROWS, _ROWS_A_CALL = 2**14, 2**21
_expected: set[tuple[HybridShape, Devices]] = set()


class HybridStart(NamedTuple):
    """What the host sends for one search."""

    series: Compact
    goal: HybridGoal
    queue: Array | np.ndarray  # the segments of `path`, and the windows
    path: Array | np.ndarray  # admissible: the earlier answer, or equal segments


def begin(start: HybridStart, *, shape: HybridShape) -> tuple[Tiled, HybridState]:
    """The kernel that builds the table, and the state before any round."""
    return expand(start.series, shape.precision), first_state(
        jnp.asarray(start.queue), jnp.asarray(start.path), shape
    )


def some_rounds(
    table: Tiled, state: HybridState, goal: HybridGoal, most: Array | int, *, shape: HybridShape
) -> tuple[HybridState, HybridAnswer]:
    """The kernel that takes a search on to its end, or by ``most`` rounds."""
    last = state.rounds + most
    is_open = lambda carry: ~carry[1].finished & (carry[0].rounds < last)  # noqa: E731
    blank = blank_answer(shape)._replace(finished=goal.n == 0)
    return lax.while_loop(is_open, lambda carry: one_round(table, carry[0], goal, shape), (state, blank))


def whole_search(start: HybridStart, *, shape: HybridShape) -> HybridAnswer:
    """The kernel of a search that is short enough for one launch."""
    return some_rounds(*begin(start, shape=shape), start.goal, MAX_ROUNDS + 1, shape=shape)[1]


def _first_path(problem: Problem) -> np.ndarray:
    criterion, previous = problem.criterion, problem.previous
    if previous is not None:
        bounds, orders = previous.bounds, previous.orders
    else:
        count = (criterion.n_changes or 0) + 1
        bounds, orders = np.arange(count + 1) * criterion.n // count, np.full(count, criterion.min_order)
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


def _by_rounds(problem: Problem, shape: HybridShape, devices: Devices, progress: Progress) -> HybridAnswer:
    """One long series. If its changes prove too many for a sparse shape, it starts again in a full one."""
    if len(_first_path(problem)) <= shape.path:
        start = _start(problem, shape)
        table, state = launch(partial(begin, shape=shape), start, devices=devices, keep=True)
        kernel, goal, finished, crowded = partial(some_rounds, shape=shape), start.goal, False, False
        most, waits, done = np.int32(max(_ROWS_A_CALL // shape.rows, 1)), 1, 0
        del start
        while not (finished or crowded):
            state, answer = launch(kernel, table, state, goal, most, devices=devices, keep=True)
            finished, crowded, rounds = fetch((answer.finished, state.crowded, state.rounds))
            progress.advance(int(rounds) - done)
            waits, done = waits + 1, int(rounds)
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

    def by_rounds(hand: Hand) -> list[HybridAnswer]:
        return [_by_rounds(*long[hand.members[0]], hand.devices, progress)]

    jobs = [_job(problem, shape) for problem, shape in posed if shape.rows <= _WHOLE_ROWS]
    whole = iter(run_jobs(jobs, devices=devices))
    others = iter(schedule(by_rounds, [Load(None, _WHOLE_ROWS, solo=True)] * len(long), devices))
    return [next(whole if shape.rows <= _WHOLE_ROWS else others) for _, shape in posed]
