"""Fits with the changes given, or their number."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpuinar.common import Progress
from gpuinar.course import batches
from gpuinar.course import driver as courses
from gpuinar.course.answers import Answer, FittedCourse, course_answers, leads, restated
from gpuinar.course.batches import Case, Setting, answers_of, settings_after, with_changes_at, with_room
from gpuinar.course.candidates import Candidates
from gpuinar.course.driver import carried_over, is_plain, refitted, solve_course
from gpuinar.model import MIN_SPANS, Options, Terms
from gpuinar.segments import driver
from gpuinar.segments.feedback.method import best_orders
from gpuinar.segments.problem import Outcome, Problem, Segmentation, Solution, criterion_for

# Orders and betas are chosen under a dispersion, and it is estimated under them. They soon agree.
_TURNS = 3
_GIVEN = "the segmentation was given"


def _fitted(problem: Problem, chooses_orders: bool, options: Options) -> Solution:
    given = problem.previous
    assert given is not None
    if chooses_orders:
        criterion = replace(problem.criterion, min_order=1)
        orders, _ = best_orders(problem.series, criterion, given.bounds[:-1], given.bounds[1:], options)
        problem = problem._replace(previous=given._replace(orders=orders))
    solutions = driver.given([problem], options)
    return restated([problem], solutions, solutions)[0]


def _plain(case: Case, given: Segmentation, chooses_orders: bool, options: Options) -> Answer:
    series, criterion = case.series, criterion_for(case.series.n, options)
    for _ in range(_TURNS):
        solution = _fitted(Problem(series, criterion, given), chooses_orders, options)
        if options.dispersion != "auto":
            break
        (dispersion,) = driver.estimate_dispersions([series], [solution])
        solution = solution._replace(dispersion=dispersion)
        criterion = replace(criterion, dispersion=dispersion)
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
    job = with_changes_at(batches.first_jobs([case], options)[0], case.series.positions[plain.bounds[1:-1]])
    lowest, highest = (1, job.rules.max_order) if orders is None else (int(orders.min()), int(orders.max()))
    job = job._replace(rules=job.rules._replace(min_order=lowest, max_order=highest))
    (setting,) = settings_after([job], [case.series], batches.PLACED, options)
    (course,) = answers_of([setting], _GIVEN)
    course = course._replace(solution=course.solution._replace(outcome=Outcome(course.best, _GIVEN)))
    given = segmentation(setting.series.positions)
    is_cramped = np.any(np.diff(given.bounds) < MIN_SPANS[given.orders])
    if not options.has_segments or (options.has_course and is_cramped):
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
    merged = answer
    while merged.course is None and options.min_change:
        series, bounds = merged.series, merged.best.bounds
        rates = np.add.reduceat(series.response, bounds[:-1]) / np.add.reduceat(series.scale, bounds[:-1])
        small = courses.weakest(np.abs(np.diff(rates)) / (rates[:-1] + 1e-300) - options.min_change)
        if not len(small):
            break
        places = series.positions[np.delete(bounds[1:-1], small)]
        merged = score(case, places, None, replace(options, changes="all"))
        outcome = Outcome(merged.best, "changes below min_change were left out")
        merged = merged._replace(solution=merged.solution._replace(outcome=outcome).after(answer.solution))
    return merged


def _courses(first: Setting, final: Setting, most: int, options: Options) -> list[Answer]:
    """From the course of the ``first`` setting, under all else of the ``final`` one."""
    job, shared = first.job, final.job.state
    given = Terms(length=len(job.counts), exposure=None if final.terms is None else final.terms.baseline())
    # Columns of zeros keep the shapes, and so the compiled program.
    candidates = Candidates(given, final.series.n, False, job.candidates.width)
    held = {name: getattr(shared, name) for name in ("dispersion", "kappa", "spikes")}
    state = job.state._replace(active=candidates.pairs.forced, **held)
    state = state._replace(coefficients=np.zeros(candidates.width))
    fixed: list[Any] = [{"frozen": True, "changes": changes} for changes in range(most + 1)]
    job = job._replace(candidates=candidates, state=state)
    jobs = [job._replace(rules=job.rules._replace(**rules)) for rules in fixed]
    jobs = [with_room(rules, most + 1) for rules in jobs]
    settings = settings_after(jobs, [final.series] * len(jobs), (*batches.REFIT, *batches.COUNTED), options)
    settings = courses.with_right_count(settings, options)
    fitted = [FittedCourse.of(final.series, s.course, final.dispersion, final.terms) for s in settings]
    return course_answers(fitted)


def path(case: Case, max_changes: int, options: Options, progress: Progress) -> list[Answer]:
    def most(n: int, span: int) -> int:
        return min(max_changes, n // span - 1)

    if is_plain(case, options):
        problem = Problem(case.series, criterion_for(case.series.n, options))
        if options.dispersion == "auto":
            dispersion = driver.settle([problem], options, progress)[0].dispersion
            problem = Problem(case.series, replace(problem.criterion, dispersion=dispersion))
        solutions = driver.path(problem, most(case.series.n, options.least_rows), options, progress)
        return [Answer(case.series, solution) for solution in solutions]
    (first,), (free,) = solve_course([case], options, progress)
    setting, n, best = free.setting, free.setting.series.n, dict[int, Answer]()
    if options.has_segments:
        solutions = driver.path(setting.problem(), most(n, options.least_rows), options, progress)
        best = dict(enumerate(map(setting.answer, solutions)))
    if options.has_course:
        for changes, answer in enumerate(_courses(first, setting, most(n, options.shortest(n)), options)):
            assert answer.course is not None
            moves = changes or answer.course.sloped[0]
            if changes not in best or (moves and answer.best.objective < best[changes].best.objective):
                best[changes] = answer
    if (changes := len(free.answer.best.orders) - 1) in best:
        best[changes] = free.answer
    return list(best.values())
