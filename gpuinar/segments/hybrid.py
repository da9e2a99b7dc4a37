"""The method "hybrid": recombination on the devices and, if its settings are given, a GA."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpuinar.common import Progress
from gpuinar.engine.devices import Devices, hardware_of, select_devices
from gpuinar.engine.launch import fetch, launch
from gpuinar.engine.scheduler import Job, Load, SubBatch, expect_job, padded, run_jobs, schedule
from gpuinar.engine.threads import side_by_side
from gpuinar.model import Compact, Options, Segments, Tiled, compact, expand, joined
from gpuinar.model.options.genetic import sized_for
from gpuinar.segments.fitter.pqml import Fits
from gpuinar.segments.genetic.method import evolve_with
from gpuinar.segments.problem import IMPROVEMENT, Outcome, Problem, Segmentation, Solution, refit_all
from gpuinar.segments.recombination.margins import MAX_ROUNDS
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
    state = first_state(jnp.asarray(start.queue), jnp.asarray(start.path), shape)
    return expand(start.series, shape.precision), state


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
    orders = np.int32(criterion.min_order), np.int32(criterion.max_order), criterion.spans.astype(np.int32)
    segments = np.int32(0 if criterion.n_changes is None else criterion.n_changes + 1)
    goal: Any = (
        np.int32(criterion.n),
        np.float64(criterion.dispersion),
        *orders,
        segments,
        np.bool_(not problem.rough),
    )
    series = compact([problem.series], shape.rows)[0]
    return HybridStart(series, HybridGoal(*goal), queue, padded(queue[: len(path)], shape.path))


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
    roomy = HybridShape.of(problem.criterion, shape.precision, shape.hardware, crowded=True)
    return _by_rounds(problem, roomy, devices, progress)


def _job(problem: Problem, shape: HybridShape) -> Job:
    kernel = partial(whole_search, shape=shape)
    rows = shape.rows * (shape.layers if shape.hardware.wide else 1)
    return Job(kernel, _start(problem, shape), rows, idle_on_zeros=True)


def prepare(problem: Problem, options: Options) -> None:
    """Say that a search of this size is coming. A first fit then compiles on two cores."""
    devices = select_devices(options.device)
    shape = HybridShape.of(problem.criterion, options.precision, hardware_of(devices))
    if options.method == "hybrid" and shape.rows <= _WHOLE_ROWS and (shape, devices) not in _expected:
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


def search(problems: Sequence[Problem], options: Options, progress: Progress) -> list[Solution]:
    solutions = _recombined(problems, options, progress)
    if options.ga is None:
        return solutions
    evolved = evolve_with(_continued(problems, solutions), sized_for("hybrid", options.ga), options, progress)
    evolved = [new.after(old) for new, old in zip(evolved, solutions, strict=True)]
    for index, (problem, old, new) in enumerate(zip(problems, solutions, evolved, strict=True)):
        if new.outcome.best.objective < old.outcome.best.objective - IMPROVEMENT:
            (last,) = _recombined(_continued([problem], [new]), options, progress)
            by_island = new.outcome.island_history.copy()
            by_island[-1, 0] = min(by_island[-1, 0], last.outcome.best.objective)
            outcome = new.outcome._replace(best=last.outcome.best, island_history=by_island)
            outcome = outcome._replace(history=by_island.min(axis=1))
            evolved[index] = last._replace(outcome=outcome).after(new)
    return evolved


def _continued(problems: Sequence[Problem], solutions: Sequence[Solution]) -> list[Problem]:
    return [problem._replace(previous=s.outcome.best) for problem, s in zip(problems, solutions, strict=True)]


def _recombined(problems: Sequence[Problem], options: Options, progress: Progress) -> list[Solution]:
    progress.begin(f"Search at dispersion {problems[0].criterion.dispersion:.3g}")
    answers = recombine(problems, select_devices(options.device), options.precision, progress)
    solutions = _solutions(problems, answers)
    if options.precision == "float64":
        return solutions
    return refit_all(problems, [(solution.outcome, solution.effort) for solution in solutions], options)


def _solutions(problems: Sequence[Problem], answers: Sequence[HybridAnswer]) -> list[Solution]:
    segmentations, fits = [], []
    for answer in answers:
        count = answer.segments[:, 1].nonzero()[0].size
        bounds = np.zeros(count + 1, np.int64)
        bounds[1:] = answer.segments[:count, 1]
        segmentations.append(Segmentation(bounds, np.array(answer.segments[:count, 2], np.int64), np.nan))
        fits.append(Fits(*[field[:count].copy() for field in answer.fits]))
    dispersions = [problem.criterion.dispersion for problem in problems]
    deviances = joined([fit.deviance for fit in fits])
    objectives = Segments(segmentations).objectives(deviances, dispersions).tolist()
    outcomes = map(_outcome, answers, segmentations, objectives)
    efforts = [(int(answer.segments_fitted), int(answer.waits)) for answer in answers]
    return list(map(Solution, outcomes, fits, dispersions, [True] * len(fits), efforts))


def _outcome(answer: HybridAnswer, best: Segmentation, objective: float) -> Outcome:
    rounds = int(answer.rounds)
    # The search's own fits are a little less exact than the answer's.
    history = np.array(answer.history[:rounds])
    history += objective - history[-1]
    settled = "settled: no nearby segmentation scores better"
    reason = settled if rounds < MAX_ROUNDS else f"completed {rounds} rounds"
    return Outcome(best._replace(objective=objective), reason, history, history[:, None])
