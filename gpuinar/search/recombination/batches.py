"""Recombination on the devices: whole searches with the series as an array axis, or a long one by rounds."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from gpuinar.common.progress import Progress
from gpuinar.engine.dealing import dealt
from gpuinar.engine.devices import Devices
from gpuinar.engine.fitting import lane_scale
from gpuinar.engine.launch import anticipate, fetch, launch
from gpuinar.engine.threads import cores, side_by_side
from gpuinar.model.table import Compact, Table, compact, expand, size_class
from gpuinar.search.problem import Problem
from gpuinar.search.recombination.margins import MAX_ROUNDS
from gpuinar.search.recombination.proposals import windows
from gpuinar.search.recombination.rounds import Answer, blank_answer, one_round
from gpuinar.search.recombination.state import Goal, Shape, State, first_state

# A longer series comes back to the host after about this many rows times rounds, to show progress and to heed
# an interrupt.
_WHOLE_ROWS, _ROWS_A_CALL = 2**14, 2**21
# A CPU's core takes this many short series a call. It skips the padding, so one series needs no other kernel.
_CPU_GROUP, _CPU_ROWS = 32, 2**10
_ACCELERATOR_CELLS = 2**20  # series times rows times layers in one call
_expected: set[tuple[Shape, Devices]] = set()


class Start(NamedTuple):
    """What the host sends for one search."""

    series: Compact
    goal: Goal
    queue: Any  # the segments of `path`, and the windows
    path: Any  # admissible: the earlier answer, or equal segments


def begin(start: Start, *, shape: Shape) -> tuple[Table, State]:
    """The kernel that builds the table, and the state before any round."""
    return expand(start.series, shape.precision), first_state(start.queue, start.path, shape)


def some_rounds(table: Table, state: State, goal: Goal, most: Any, *, shape: Shape) -> tuple[State, Answer]:
    """The kernel that takes a search on to its end, or by ``most`` rounds."""
    last = state.rounds + most
    is_open = lambda carry: ~carry[1].finished & (carry[0].rounds < last)  # noqa: E731
    blank = blank_answer(shape)._replace(finished=goal.n == 0)
    return lax.while_loop(is_open, lambda carry: one_round(table, carry[0], goal, shape), (state, blank))


def search_all(starts: Start, *, shape: Shape) -> Answer:
    """The kernel of whole searches: side by side on an accelerator, and in turn on a CPU's core."""

    def search(start: Start) -> Answer:
        return some_rounds(*begin(start, shape=shape), start.goal, MAX_ROUNDS + 1, shape=shape)[1]

    if shape.lanes > 1 and len(starts.path) > 1:
        shape = shape._replace(axis="series")
        return jax.vmap(search, axis_name=shape.axis)(starts)
    return lax.map(
        lambda start: lax.cond(start.goal.n > 0, search, lambda _: blank_answer(shape), start), starts
    )


def _first_path(problem: Problem) -> np.ndarray:
    criterion, previous = problem.criterion, problem.previous
    if previous is not None:
        bounds, orders = previous.bounds, previous.orders
    else:
        count = (criterion.n_changes or 0) + 1
        bounds, orders = np.arange(count + 1) * criterion.n // count, np.full(count, criterion.min_order)
    return np.array([bounds[:-1], bounds[1:], orders]).T


def _start(problem: Problem, shape: Shape) -> Start:
    criterion, path = problem.criterion, _first_path(problem)
    every = windows(criterion.n, criterion.shortest, criterion.min_order)
    queue, padded = np.zeros((shape.queue, 3), np.int32), np.zeros((shape.path, 3), np.int32)
    queue[: len(path)] = padded[: len(path)] = path
    queue[len(path) : len(path) + len(every)] = every
    goal = Goal(
        np.int32(criterion.n),
        np.float64(criterion.dispersion),
        np.int32(criterion.min_order),
        np.int32(criterion.max_order),
        criterion.spans.astype(np.int32),
        np.int32(0 if criterion.n_changes is None else criterion.n_changes + 1),
        np.bool_(not problem.rough),
    )
    return Start(compact([problem.series], shape.rows)[0], goal, queue, padded)


def _by_rounds(problem: Problem, shape: Shape, devices: Devices, progress: Progress) -> Answer:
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
        problem, Shape.of(problem.criterion, shape.precision, shape.lanes, crowded=True), devices, progress
    )


def _together(starts: Sequence[Start], shape: Shape, size: int, devices: Devices) -> list[Answer]:
    """One program for these searches, dealt out like cards, with room for ``size`` on each device."""
    batch, places = dealt(starts, size, devices)
    found = launch(partial(search_all, shape=shape), batch, devices=devices, split=(0,))
    leaves, structure = jax.tree.flatten(found)
    return [
        jax.tree.unflatten(structure, own) for own in zip(*(leaf[places] for leaf in leaves), strict=True)
    ]


def _groups(members: list[int], shape: Shape, devices: Devices) -> tuple[list[list[int]], int]:
    """The searches of each call, and how many one device has room for."""
    if shape.lanes > 1:
        most = max(_ACCELERATOR_CELLS // (shape.rows * shape.layers), 1)
        size = min(size_class(-(-len(members) // len(devices)), 1, 4), most)
    else:
        size = _CPU_GROUP if shape.rows <= _CPU_ROWS else 1
    calls = -(-len(members) // (size * len(devices)))
    if shape.lanes == 1 == len(devices):
        calls = max(calls, min(cores(), len(members)))
    return [members[call::calls] for call in range(calls)], size


def expect(problem: Problem, devices: Devices, precision: str) -> None:
    """Let a CPU compile the program for problems like this one, while other work goes on."""
    shape = Shape.of(problem.criterion, precision, lane_scale(devices))
    if shape.lanes == 1 == len(devices) and shape.rows <= _WHOLE_ROWS and (shape, devices) not in _expected:
        _expected.add((shape, devices))
        size = _groups([0], shape, devices)[1]
        starts = jax.tree.map(lambda leaf: np.stack([leaf] * size), _start(problem, shape))
        anticipate(partial(search_all, shape=shape), starts, device=devices[0])


def recombine(
    problems: Sequence[Problem], devices: Devices, precision: str, progress: Progress
) -> list[Answer]:
    """Search each problem. Series that share their shapes share programs."""
    starts: dict[int, Start] = {}
    alike: dict[tuple[Shape, int], list[int]] = defaultdict(list)
    long = []
    for index, problem in enumerate(problems):
        shape = Shape.of(problem.criterion, precision, lane_scale(devices))
        if shape.rows > _WHOLE_ROWS:
            long.append((index, shape))
        else:
            starts[index] = _start(problem, shape)
            alike[shape, len(starts[index].series.past)].append(index)
    calls = []
    for (shape, _), members in alike.items():
        groups, size = _groups(members, shape, devices)
        calls += [(group, shape, size) for group in groups]

    def run(call: tuple[list[int], Shape, int]) -> dict[int, Answer]:
        group, shape, size = call
        found = _together(
            [starts[index] for index in group], shape, size, devices if len(group) > 1 else devices[:1]
        )
        return dict(zip(group, found, strict=True))

    def run_long(turn: int) -> dict[int, Answer]:
        index, shape = long[turn]
        return {index: _by_rounds(problems[index], shape, (devices[turn % len(devices)],), progress)}

    # A launch on several devices occupies them all.
    parts = side_by_side(run, calls) if len(devices) == 1 else list(map(run, calls))
    answers = {
        index: found
        for part in parts + side_by_side(run_long, range(len(long)))
        for index, found in part.items()
    }
    return [answers[index] for index in range(len(problems))]
