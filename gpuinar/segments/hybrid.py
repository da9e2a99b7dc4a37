"""The method "hybrid": recombination on the devices and, if its settings are given, a GA."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpuinar.common import Progress, by_kind
from gpuinar.engine.devices import Devices, hardware_of, select_devices
from gpuinar.engine.scheduler import Job, expect_job, padded, run_jobs
from gpuinar.model import Compact, Options, Segments, compact, expand, joined
from gpuinar.model.options.genetic import sized_for
from gpuinar.segments import pieces
from gpuinar.segments.fitter.pqml import Fits
from gpuinar.segments.genetic.method import evolve_with
from gpuinar.segments.problem import IMPROVEMENT, Outcome, Problem, Segmentation, Solution, refit_all
from gpuinar.segments.recombination.margins import MAX_ROUNDS, SETTLED
from gpuinar.segments.recombination.rounds import HybridAnswer, blank_answer, one_round, windows
from gpuinar.segments.recombination.state import HybridGoal, HybridShape, HybridState, first_state

_expected: set[tuple[HybridShape, Devices]] = set()


class HybridStart(NamedTuple):
    series: Compact
    goal: HybridGoal
    queue: Array | np.ndarray  # the segments of `path`, and the windows
    path: Array | np.ndarray  # admissible: the earlier answer, or equal segments


def whole_search(start: HybridStart, *, shape: HybridShape) -> HybridAnswer:
    """The kernel: rounds, until a path has settled and is fitted."""
    table = expand(start.series, shape.precision)
    first = first_state(jnp.asarray(start.queue), jnp.asarray(start.path), shape)

    def again(carry: tuple[HybridState, HybridAnswer]) -> tuple[HybridState, HybridAnswer]:
        return one_round(table, carry[0], start.goal, shape)

    blank = blank_answer(shape)._replace(finished=start.goal.n == 0)
    return lax.while_loop(lambda carry: ~carry[1].finished, again, (first, blank))[1]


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
        np.int32(problem.whole),
    )
    series = compact([problem.series], shape.rows)[0]
    return HybridStart(series, HybridGoal(*goal), queue, padded(queue[: len(path)], shape.path))


def _job(problem: Problem, shape: HybridShape) -> Job:
    kernel = partial(whole_search, shape=shape)
    rows = shape.rows * (shape.layers if shape.hardware.wide else 1)
    return Job(kernel, _start(problem, shape), rows, idle_on_zeros=True)


def prepare(problem: Problem, options: Options) -> None:
    """Say that a search of this size is coming. A first fit then compiles on two cores."""
    devices = select_devices(options.device)
    shape = HybridShape.of(problem.criterion, options.precision, hardware_of(devices))
    if options.method == "hybrid" and not pieces.applies(problem) and (shape, devices) not in _expected:
        _expected.add((shape, devices))
        expect_job(_job(problem, shape), devices=devices)


def recombine(problems: Sequence[Problem], devices: Devices, precision: str) -> list[HybridAnswer]:
    """Search each problem in one launch. Series that share their shapes share programs."""
    shapes = (HybridShape.of(problem.criterion, precision, hardware_of(devices)) for problem in problems)
    return run_jobs(list(map(_job, problems, shapes)), devices=devices)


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

    def solved(are_long: bool, batch: list[Problem]) -> list[Solution]:
        return _in_pieces(batch, options, progress) if are_long else _whole(batch, options)

    return by_kind(solved, problems, map(pieces.applies, problems))


def _in_pieces(problems: list[Problem], options: Options, progress: Progress) -> list[Solution]:
    cuts = list(map(pieces.cut, problems))
    batch = [piece for cut in cuts for piece in cut.values()]
    solutions = iter(_solutions(batch, recombine(batch, select_devices(options.device), options.precision)))
    return [
        pieces.Join(problem, options.device).solve({first: next(solutions) for first in cut}, progress)
        for problem, cut in zip(problems, cuts, strict=True)
    ]


def _whole(problems: list[Problem], options: Options) -> list[Solution]:
    solutions = _solutions(problems, recombine(problems, select_devices(options.device), options.precision))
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
    efforts = [(int(answer.segments_fitted), 1) for answer in answers]
    return list(map(Solution, outcomes, fits, dispersions, [True] * len(fits), efforts))


def _outcome(answer: HybridAnswer, best: Segmentation, objective: float) -> Outcome:
    rounds = int(answer.rounds)
    # The search's own fits are a little less exact than the answer's.
    history = np.array(answer.history[:rounds])
    history += objective - history[-1]
    reason = SETTLED if rounds < MAX_ROUNDS else f"completed {rounds} rounds"
    return Outcome(best._replace(objective=objective), reason, history, history[:, None])
