"""The exact search on the devices, with the series as an array axis."""

import threading
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpuinar.common.progress import Progress
from gpuinar.engine.dealing import dealt
from gpuinar.engine.devices import Devices
from gpuinar.engine.fitting import lane_scale
from gpuinar.engine.launch import fetch, launch, put
from gpuinar.engine.threads import cores, side_by_side
from gpuinar.model.feedback import BETA_GRID, Forms, forms_for
from gpuinar.model.table import Compact, compact, expand, size_class
from gpuinar.search.exact.goal import STEP, Goal, Shape, Wish
from gpuinar.search.exact.partitioning import Answer, State, answer_of, first_state, settle_block
from gpuinar.search.outcome import Outcome, Segmentation
from gpuinar.search.problem import Problem

# A launch is about this much work, in rows squared times forms. The host then shows progress, and can stop.
_CPU_WORK, _ACCELERATOR_WORK = 2**25, 2**22
# A CPU's core takes up to this many short series a call. It skips the padding, so one needs no other kernel.
_CPU_GROUP, _CPU_ROWS = 16, 1280
_ACCELERATOR_CELLS = 2**25  # series times rows times forms and slots in one call


class Start(NamedTuple):
    """What the host sends for one search."""

    series: Compact
    goal: Goal


class Searched(NamedTuple):
    """What one search returns."""

    outcomes: list[Outcome]  # by rising number of segments
    effort: tuple[int, int]  # segments fitted, and waits for a device


def begin_all(lengths: Array, *, shape: Shape) -> State:
    """The kernel that makes the states of searches that take several launches."""
    return jax.vmap(lambda _: first_state(shape))(lengths)


def search_all(
    starts: Start, states: State | None, blocks: Array, *, shape: Shape
) -> tuple[State | None, Answer]:
    """The kernel: settle the blocks after ``blocks[0]``, up to ``blocks[1]``, of every series.

    Series go side by side on an accelerator, and in turn on a CPU's core. Without ``states``, the searches
    start here and leave none.
    """
    together = shape.lanes > 1

    def search(start: Start, given: State | None) -> tuple[State | None, Answer]:
        table, goal = expand(start.series, "float64", shape.width), start.goal
        # Side by side, all count the same blocks. One past a series' end finds nothing to do.
        last = blocks[1] if together else jnp.minimum(blocks[1], goal.n // STEP)
        settle = lambda block, state: settle_block(table, state, block, goal, shape)  # noqa: E731
        state = lax.fori_loop(blocks[0] + 1, last + 1, settle, given or first_state(shape))
        return given and state, answer_of(state, goal, shape)

    if together:
        return jax.vmap(search)(starts, states)
    if states is not None:
        return lax.map(lambda own: search(*own), (starts, states))
    blank = jax.eval_shape(lambda goals: answer_of(first_state(shape), _item(goals, 0), shape), starts.goal)

    def in_turn(index: Array, answers: Answer) -> Answer:
        found = search(_item(starts, index), None)[1]
        return jax.tree.map(lambda stack, leaf: stack.at[index].set(leaf), answers, found)

    answers = jax.tree.map(lambda leaf: jnp.zeros((len(starts.goal.n), *leaf.shape), leaf.dtype), blank)
    return None, lax.fori_loop(0, jnp.count_nonzero(starts.goal.n), in_turn, answers)


def _item(stacked: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], stacked)


def _is_whole(shape: Shape) -> bool:
    return shape.lanes == 1 and shape.rows <= _CPU_ROWS


def _legs(n: int, shape: Shape) -> np.ndarray:
    """The blocks after which a search comes back to the host, from 0. Later blocks take longer."""
    work = _CPU_WORK if shape.lanes == 1 else _ACCELERATOR_WORK
    count = 1 if _is_whole(shape) else -(-n * n * shape.forms // work)
    return np.unique(np.sqrt(np.arange(count + 1) / count) * (n // STEP) // 1).astype(np.int32)


def _groups(members: list[int], n: int, shape: Shape, devices: Devices) -> tuple[list[list[int]], int]:
    """The searches of each call, and how many one device has room for."""
    if shape.lanes > 1:
        most = max(_ACCELERATOR_CELLS // (shape.rows * (shape.forms + shape.slots)), 1)
        size = taken = min(size_class(-(-len(members) // len(devices)), 1, 4), most)
    else:
        size = _CPU_GROUP if _is_whole(shape) else 1
        taken = min(size, max(_CPU_WORK // (n * n * shape.forms), 1))
    calls = -(-len(members) // (taken * len(devices)))
    if shape.lanes == 1 == len(devices):
        calls = min(-(-calls // cores()) * cores(), len(members))
    return [members[call::calls] for call in range(calls)], size


def _together(
    starts: Sequence[Start],
    shape: Shape,
    size: int,
    devices: Devices,
    progress: Progress,
    abandoned: threading.Event,
) -> list[tuple[Answer, int]]:
    """One program for these searches, dealt out like cards. Returns each one's answer and waits."""
    (batch, places), states = dealt(starts, size, devices), None
    lengths = batch.goal.n
    legs = _legs(int(lengths.max()), shape)
    if not _is_whole(shape):
        states = launch(partial(begin_all, shape=shape), lengths, devices=devices, split=(0,), keep=True)
        batch = put(batch, devices, split=True)
    kernel = partial(search_all, shape=shape)
    for blocks in map(np.array, pairwise(legs)):
        if abandoned.is_set():
            return []
        states, answers = launch(kernel, batch, states, blocks, devices=devices, split=(0, 1), keep=True)
        fetch(answers.fitted)
        progress.advance(int(np.sum(np.clip(lengths // STEP, *blocks) - blocks[0])))
    fields = (field[places] for field in fetch(answers))
    return [(Answer(*own), len(legs) - 1) for own in zip(*fields, strict=True)]


def _run(
    starts: dict[int, tuple[Start, Shape]], devices: Devices, progress: Progress
) -> dict[int, tuple[Answer, int]]:
    """Run these searches. Those that share their shapes share programs."""
    alike: dict[tuple[Shape, int], list[int]] = defaultdict(list)
    for index, (start, shape) in starts.items():
        alike[shape, len(start.series.past)].append(index)
    calls = []
    for (shape, _), members in alike.items():
        longest = max(int(starts[index][0].goal.n) for index in members)
        groups, size = _groups(members, longest, shape, devices)
        calls += [(group, shape, size) for group in groups]
    abandoned = threading.Event()

    def run(call: tuple[list[int], Shape, int]) -> list[tuple[Answer, int]]:
        group, shape, size = call
        own = [starts[index][0] for index in group]
        return _together(own, shape, size, devices if len(group) > 1 else devices[:1], progress, abandoned)

    try:
        # A launch on several devices occupies them all, and a card's memory is budgeted for one call.
        on_cores = len(devices) == 1 == lane_scale(devices)
        parts = side_by_side(run, calls) if on_cores else list(map(run, calls))
    finally:
        abandoned.set()  # After Ctrl-C, the other cores stop at their next return.
    return {
        index: found
        for call, part in zip(calls, parts, strict=True)
        for index, found in zip(call[0], part, strict=True)
    }


def _outcomes(answer: Any, goal: Goal, forms: Forms, shape: Shape) -> list[Outcome]:
    feedback, converged = shape.layers > 1, bool(answer.converged)
    others = "every other segmentation" + " with betas on the grid" * feedback
    reason = f"{others} was ruled out" if converged else "some fits did not converge"
    start, form = np.divmod(answer.links[:, : answer.segments.max()].astype(np.int64), shape.forms)
    bounds = np.concatenate([start, start[:, :1]], axis=1)
    bounds[np.arange(len(bounds)), answer.segments] = goal.n
    objectives = (answer.cost + goal.change_penalty[answer.segments - 1]).tolist()
    orders, betas = forms.orders[form].astype(np.int64), forms.betas[form]
    found = (
        Segmentation(bounds[i, : count + 1], orders[i, :count], total, betas[i, :count] if feedback else None)
        for i, (count, total) in enumerate(zip(answer.segments.tolist(), objectives, strict=True))
        if count
    )
    return [Outcome(best, reason, proven_optimal=converged) for best in found]


def best_by_count(
    problems: Sequence[Problem],
    wishes: Sequence[Wish],
    devices: Devices,
    progress: Progress,
    feedback: bool = False,
) -> list[Searched]:
    """For each problem, the optimum for each number of segments up to its wish's; or else the contenders.

    ``feedback`` admits INGARCH segments at the betas of the grid.
    """
    posed: dict[tuple[Any, ...], tuple[Forms, Goal, Shape]] = {}
    forms, pending = [], {}
    for index, ((series, criterion, *_), wish) in enumerate(zip(problems, wishes, strict=True)):
        # The series of a study share one criterion.
        key = wish, *(vars(criterion) | {"spans": criterion.spans.tobytes()}).items()
        if key not in posed:
            own, shape = (
                forms_for(criterion, feedback),
                Shape.of(criterion, wish, feedback, lane_scale(devices)),
            )
            posed[key] = own, Goal.of(criterion, own, wish, shape), shape
        own, goal, shape = posed[key]
        layers = [series.with_feedback(beta) for beta in BETA_GRID] if feedback else [series]
        forms.append(own)
        pending[index] = Start(compact(layers, shape.rows * shape.layers)[0], goal), shape
    found = [Searched([], (0, 0))] * len(problems)
    while pending:
        blocks = sum(int(start.goal.n) // STEP for start, _ in pending.values())
        progress.begin(f"Exact search, dispersion {problems[0].criterion.dispersion:.3g}", blocks)
        for index, (answer, waits) in _run(pending, devices, progress).items():
            start, shape = pending.pop(index)
            effort = found[index].effort[0] + int(answer.fitted), found[index].effort[1] + waits
            # The rare search that lost prefixes or met a hard fit starts again, in a program that copes.
            slots = min(size_class(int(answer.slots_needed), shape.slots, 8), shape.cells)
            enough = shape._replace(slots=slots, second_solver=shape.second_solver or not answer.converged)
            if enough == shape:
                found[index] = Searched(_outcomes(answer, start.goal, forms[index], shape), effort)
            else:
                found[index], pending[index] = Searched([], effort), (start, enough)
    return found


def optima(
    problems: Sequence[Problem], devices: Devices, progress: Progress, feedback: bool = False
) -> list[tuple[Outcome, tuple[int, int]]]:
    """Each problem's best segmentation, with ``criterion.n_changes`` changes if given, and the effort."""
    most = [None if p.criterion.n_changes is None else p.criterion.n_changes + 1 for p in problems]
    return [
        (outcomes[-1] if known else min(outcomes, key=lambda outcome: outcome.best.objective), effort)
        for known, (outcomes, effort) in zip(
            most, best_by_count(problems, list(map(Wish, most)), devices, progress, feedback), strict=True
        )
    ]
