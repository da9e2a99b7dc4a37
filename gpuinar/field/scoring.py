"""The fit of a segmentation that was given, with its orders or without."""

from dataclasses import replace

import numpy as np

from gpuinar.engine.runner import Engine
from gpuinar.field import batches, courses
from gpuinar.field.answers import Answer, leads, restated
from gpuinar.field.driver import carried_over, is_plain, refitted
from gpuinar.field.setting import Case, first_jobs, settings_after, with_changes_at
from gpuinar.model.criterion import MIN_SPANS
from gpuinar.options import Options
from gpuinar.search import driver
from gpuinar.search.feedback.method import best_orders
from gpuinar.search.orders import choose_orders
from gpuinar.search.outcome import Outcome, Segmentation, Solution
from gpuinar.search.pool import SegmentPool
from gpuinar.search.problem import Problem, criterion_for

# Orders and betas are chosen under a dispersion, and it is estimated under them. They soon agree.
_TURNS = 3
_GIVEN = "the segmentation was given"


def _best_orders(problem: Problem, bounds: np.ndarray, options: Options) -> np.ndarray:
    series, criterion = problem.series, replace(problem.criterion, min_order=1)
    if options.feedback:
        return best_orders(series, criterion, bounds[:-1], bounds[1:], options.device)
    pool = SegmentPool(series.n)
    (ids,) = Engine([series], options.device).run([choose_orders(pool, criterion, bounds[:-1], bounds[1:])])
    return pool.order[ids]


def _fitted(problem: Problem, chooses_orders: bool, options: Options) -> Solution:
    given = problem.previous
    assert given is not None
    if chooses_orders:
        problem = problem._replace(
            previous=given._replace(orders=_best_orders(problem, given.bounds, options))
        )
    solutions = driver.given([problem], options)
    return restated([problem], solutions, solutions)[0]


def _plain(case: Case, given: Segmentation, chooses_orders: bool, options: Options) -> Answer:
    series, criterion = case.series, criterion_for(case.series.n, options)
    for _ in range(_TURNS):
        solution = _fitted(Problem(series, criterion, given), chooses_orders, options)
        if options.dispersion != "auto":
            break
        (dispersion,) = driver.estimate_dispersions([series], [solution])
        solution, criterion = (
            solution._replace(dispersion=dispersion),
            replace(criterion, dispersion=dispersion),
        )
        if not (chooses_orders or options.feedback):
            break
    return Answer(series, solution)


def score(case: Case, change_points: np.ndarray, orders: np.ndarray | None, options: Options) -> Answer:
    """Fit the segments that start at these positions. The caller has checked that they are admissible."""

    def segmentation(positions: np.ndarray) -> Segmentation:
        bounds = np.searchsorted(positions, [0, *change_points, len(case.series.counts)])
        return Segmentation(bounds, np.ones(len(bounds) - 1, np.int64) if orders is None else orders, np.nan)

    plain = segmentation(case.series.positions)
    if is_plain(case, options):
        return _plain(case, plain, orders is None, options)
    job = with_changes_at(first_jobs([case], options)[0], case.series.positions[plain.bounds[1:-1]])
    lowest, highest = (1, job.rules.max_order) if orders is None else (int(orders.min()), int(orders.max()))
    job = job._replace(rules=job.rules._replace(min_order=lowest, max_order=highest))
    (setting,) = settings_after([job], [case.series], batches.PLACED, options)
    (course,) = courses.answers_of([setting], _GIVEN)
    course = course._replace(solution=course.solution._replace(outcome=Outcome(course.best, _GIVEN)))
    given = segmentation(setting.series.positions)
    if not options.has_segments or (
        options.has_course and np.any(np.diff(given.bounds) < MIN_SPANS[given.orders])
    ):
        return course
    answer = setting.answer(_fitted(setting.problem(given), orders is None, options))
    may_share = options.has_course and (orders is None or lowest == highest)
    if may_share and leads([course], [answer], options)[0] > 0:
        return course
    for _ in range(_TURNS - 1):
        (setting,) = refitted([setting], [answer], options)
        answer = setting.answer(_fitted(carried_over(answer, setting), orders is None, options))
    return answer


def without_small_changes(case: Case, answer: Answer, options: Options) -> Answer:
    """The paper's segments, merged until every change moves the rate by ``min_change`` at least."""
    found = answer
    while found.course is None and options.min_change:
        series, bounds = found.series, found.best.bounds
        rates = np.add.reduceat(series.response, bounds[:-1]) / np.add.reduceat(series.scale, bounds[:-1])
        small = courses.weakest(np.abs(np.diff(rates)) / (rates[:-1] + 1e-300) - options.min_change)
        if not len(small):
            break
        found = score(
            case, series.positions[np.delete(bounds[1:-1], small)], None, replace(options, changes="all")
        )
        outcome = Outcome(found.best, "changes below min_change were left out")
        found = found._replace(solution=found.solution._replace(outcome=outcome).after(answer.solution))
    return found
