"""The fit of a segmentation that was given, with its orders or without."""

from dataclasses import replace

import numpy as np

from gpuinar.engine.runner import Engine
from gpuinar.field.answers import Answer, levels_win, restated
from gpuinar.field.driver import REFIT, carried_over, is_plain, kinds, refitted, settings_after
from gpuinar.field.setting import Case, first_job, own_levels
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
        solution, criterion = solution._replace(dispersion=dispersion), criterion.at(dispersion)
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
    job = first_job(case, options, case.series.positions[plain.bounds[1:-1]])
    lowest, highest = (1, job.rules.max_order) if orders is None else (orders.min(), orders.max())
    job = job._replace(rules=job.rules._replace(min_order=lowest, max_order=highest))
    (setting,) = settings_after([job], [case.series], REFIT, options)
    (level,) = own_levels([setting], "the segmentation was given")
    level = level._replace(solution=level.solution._replace(outcome=Outcome(*level.solution.outcome[:2])))
    if False not in kinds(options) or np.any(np.diff(plain.bounds) < MIN_SPANS[plain.orders]):
        return level
    problem = setting.problem(False, segmentation(setting.series.positions))
    answer = setting.answer(False, _fitted(problem, orders is None, options))
    may_share = True in kinds(options) and (orders is None or lowest == highest)
    if may_share and levels_win([answer], [level], options)[0]:
        return level
    for _ in range(_TURNS - 1):
        (setting,) = refitted([setting], [answer], options)
        answer = setting.answer(False, _fitted(carried_over(answer, setting), orders is None, options))
    return answer
