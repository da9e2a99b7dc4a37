"""The method "exact" on the devices, with the series as an array axis."""

import threading
from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpuinar.common import Progress
from gpuinar.engine.devices import Devices, hardware_of, select_devices
from gpuinar.engine.launch import fetch, launch, put
from gpuinar.engine.scheduler import Load, SubBatch, each_series, schedule
from gpuinar.model.criterion import BETA_GRID, Forms, forms_for
from gpuinar.model.options import Options
from gpuinar.model.series import CountSeries
from gpuinar.model.table import Compact, compact, expand, size_class
from gpuinar.segments.exact.bounds import STEP, ExactGoal, ExactRequest, ExactShape
from gpuinar.segments.exact.partitioning import ExactAnswer, ExactState, answer_of, first_state, settle_block
from gpuinar.segments.problem import Outcome, Problem, Segmentation, Solution, refit_all

_WHOLE_ROWS = 1280  # a CPU's core searches series up to this length in one launch


class ExactStart(NamedTuple):
    series: Compact
    goal: ExactGoal


class Searched(NamedTuple):
    outcomes: list[Outcome]  # by rising number of segments
    effort: tuple[int, int]  # segments fitted, and waits for a device


def begin_all(lengths: Array, *, shape: ExactShape) -> ExactState:
    return jax.vmap(lambda _: first_state(shape))(lengths)


def search_blocks(
    job: tuple[ExactStart, ExactState | None], blocks: Array, *, shape: ExactShape
) -> tuple[ExactState | None, ExactAnswer]:
    """The kernel: settle one series' blocks after ``blocks[0]``, up to ``blocks[1]``.

    Without a state, the search starts here and leaves none.
    """
    (series, goal), given = job
    table = expand(series, "float64", shape.width)
    # Side by side, all count the same blocks. One past a series' end finds nothing to do.
    last = blocks[1] if shape.hardware.wide else jnp.minimum(blocks[1], goal.n // STEP)
    settle = lambda block, state: settle_block(table, state, block, goal, shape)  # noqa: E731
    state = lax.fori_loop(blocks[0] + 1, last + 1, settle, given or first_state(shape))
    return given and state, answer_of(state, goal, shape)


def _is_whole(shape: ExactShape) -> bool:
    return not shape.hardware.wide and shape.rows <= _WHOLE_ROWS


def _checkpoints(n: int, shape: ExactShape) -> np.ndarray:
    """The blocks after which a search comes back to the host, from 0. Later blocks take longer."""
    count = 1 if _is_whole(shape) else -(-n * n * shape.forms // shape.hardware.exact_work)
    return np.unique(np.sqrt(np.arange(count + 1) / count) * (n // STEP) // 1).astype(np.int32)


def _load(start: ExactStart, shape: ExactShape, longest: int) -> Load:
    """A card is limited by its memory, and a core by the time until it can be interrupted."""
    program = shape, len(start.series.past)
    if shape.hardware.wide:
        return Load(program, shape.rows * (shape.forms + shape.slots) // 32)
    most = max(shape.hardware.exact_work // (min(longest, shape.rows) ** 2 * shape.forms), 1)
    return Load(program, 1 if _is_whole(shape) else shape.hardware.rows, most)


def _run(
    posed: Sequence[tuple[ExactStart, ExactShape]], devices: Devices, progress: Progress
) -> list[tuple[ExactAnswer, int]]:
    starts, abandoned = [start for start, _ in posed], threading.Event()

    def run(sub_batch: SubBatch) -> list[tuple[ExactAnswer, int]]:
        batch = sub_batch.stacked(starts)
        states = None
        shape = posed[sub_batch.members[0]][1]
        devices = sub_batch.devices
        lengths = batch.goal.n
        checkpoints = _checkpoints(int(lengths.max()), shape)
        if not _is_whole(shape):
            states = launch(partial(begin_all, shape=shape), lengths, devices=devices, split=(0,), keep=True)
            batch = put(batch, devices, split=True)
        kernel = partial(each_series, kernel=partial(search_blocks, shape=shape), hardware=shape.hardware)
        for blocks in map(np.array, pairwise(checkpoints)):
            if abandoned.is_set():
                return []
            arguments = (batch, states), sub_batch.counts, blocks
            states, answers = launch(kernel, *arguments, devices=devices, split=(0, 1), keep=True)
            fetch(answers.fitted)
            progress.advance(int(np.sum(np.clip(lengths // STEP, *blocks) - blocks[0])))
        return [(answer, len(checkpoints) - 1) for answer in sub_batch.unstacked(fetch(answers))]

    longest = max(int(start.goal.n) for start in starts)
    try:
        return schedule(run, [_load(start, shape, longest) for start, shape in posed], devices)
    finally:
        abandoned.set()  # After Ctrl-C, the other cores stop at their next return.


def _outcomes(answer: Any, goal: ExactGoal, forms: Forms, shape: ExactShape) -> list[Outcome]:
    feedback, converged = shape.layers > 1, bool(answer.converged)
    others = "every other segmentation" + (" with betas on the grid" if feedback else "")
    reason = f"{others} was ruled out" if converged else "some fits did not converge"
    start, form = np.divmod(answer.links[:, : answer.segments.max()].astype(np.int64), shape.forms)
    bounds = np.concatenate([start, start[:, :1]], axis=1)
    bounds[np.arange(len(bounds)), answer.segments] = goal.n
    objectives = (answer.cost + goal.change_penalty[answer.segments - 1]).tolist()
    orders, betas = forms.orders[form].astype(np.int64), forms.betas[form]
    segmentations = (
        Segmentation(bounds[i, : count + 1], orders[i, :count], total, betas[i, :count] if feedback else None)
        for i, (count, total) in enumerate(zip(answer.segments.tolist(), objectives, strict=True))
        if count
    )
    return [Outcome(best, reason, proven_optimal=converged) for best in segmentations]


def best_by_count(
    problems: Sequence[Problem],
    requests: Sequence[ExactRequest],
    devices: Devices,
    progress: Progress,
    feedback: bool = False,
) -> list[Searched]:
    """For each problem, the optimum for each number of segments up to its request's; or else the contenders.

    ``feedback`` admits INGARCH segments at the betas of the grid.
    """
    posed: dict[tuple[Any, ...], tuple[Forms, ExactGoal, ExactShape]] = {}
    forms, pending = [], {}
    for index, ((series, criterion, *_), request) in enumerate(zip(problems, requests, strict=True)):
        # The series of a study share one criterion.
        key = request, *(vars(criterion) | {"spans": criterion.spans.tobytes()}).items()
        if key not in posed:
            admitted = forms_for(criterion, feedback)
            shape = ExactShape.of(criterion, request, feedback, hardware_of(devices))
            posed[key] = admitted, ExactGoal.of(criterion, admitted, request, shape), shape
        admitted, goal, shape = posed[key]
        layers = [series.with_feedback(beta) for beta in BETA_GRID] if feedback else [series]
        forms.append(admitted)
        pending[index] = ExactStart(compact(layers, shape.rows * shape.layers)[0], goal), shape
    searches = [Searched([], (0, 0))] * len(problems)
    while pending:
        blocks = sum(int(start.goal.n) // STEP for start, _ in pending.values())
        progress.begin(f"Exact search, dispersion {problems[0].criterion.dispersion:.3g}", blocks)
        answers = _run(list(pending.values()), devices, progress)
        for index, (answer, waits) in zip(list(pending), answers, strict=True):
            start, shape = pending.pop(index)
            effort = searches[index].effort[0] + int(answer.fitted), searches[index].effort[1] + waits
            # The rare search that lost prefixes starts again, with room for them.
            slots = min(size_class(int(answer.slots_needed), shape.slots, 8), shape.cells)
            enough = shape._replace(slots=slots)
            if enough == shape:
                searches[index] = Searched(_outcomes(answer, start.goal, forms[index], shape), effort)
            else:
                searches[index], pending[index] = Searched([], effort), (start, enough)
    return searches


def optima(
    problems: Sequence[Problem], devices: Devices, progress: Progress, feedback: bool = False
) -> list[tuple[Outcome, tuple[int, int]]]:
    most = [None if p.criterion.n_changes is None else p.criterion.n_changes + 1 for p in problems]
    searched = best_by_count(problems, list(map(ExactRequest, most)), devices, progress, feedback)
    return [
        (outcomes[-1] if known else min(outcomes, key=lambda outcome: outcome.best.objective), effort)
        for known, (outcomes, effort) in zip(most, searched, strict=True)
    ]


def qualified(solution: Solution, series: CountSeries) -> Solution:
    """Say what the proof rests on where the loss is not convex, so that a fit may be a local optimum."""
    outcome = solution.outcome
    if series.kappa == 0 or not outcome.proven_optimal:
        return solution
    reason = f"{outcome.stop_reason}, if each negative-binomial fit is its segment's best"
    return solution._replace(outcome=outcome._replace(stop_reason=reason))


def search(problems: Sequence[Problem], options: Options, progress: Progress) -> list[Solution]:
    solutions = refit_all(problems, optima(problems, select_devices(options.device), progress), options)
    return list(map(qualified, solutions, [problem.series for problem in problems]))


def path(problem: Problem, max_changes: int, options: Options, progress: Progress) -> list[Solution]:
    devices = select_devices(options.device)
    ((outcomes, effort),) = best_by_count([problem], [ExactRequest(max_changes + 1)], devices, progress)
    solutions = refit_all([problem] * len(outcomes), [(outcome, effort) for outcome in outcomes], options)
    return [qualified(solution, problem.series) for solution in solutions]
