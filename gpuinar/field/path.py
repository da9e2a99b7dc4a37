"""The best segmentation for each number of changes, under the baseline, variance and spikes of a free fit."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpuinar.common.progress import Progress
from gpuinar.field import batches, courses
from gpuinar.field.answers import Answer, Traced, course_answers
from gpuinar.field.candidates import Candidates
from gpuinar.field.driver import is_plain, solve_field
from gpuinar.field.setting import Case, Setting, settings_after, with_room
from gpuinar.model.terms import Terms
from gpuinar.options import Options
from gpuinar.search import driver
from gpuinar.search.problem import Problem, criterion_for


def _courses(first: Setting, final: Setting, most: int, options: Options) -> list[Answer]:
    """From the course of the ``first`` setting, under all else of the ``final`` one."""
    job, shared = first.job, final.job.state
    given = Terms(length=len(job.counts), exposure=None if final.terms is None else final.terms.baseline())
    # Columns of zeros keep the shapes, and so the compiled program.
    candidates = Candidates(given, final.series.n, False, job.candidates.width)
    held = {name: getattr(shared, name) for name in ("dispersion", "kappa", "spikes")}
    state = job.state._replace(
        active=candidates.pairs.forced, coefficients=np.zeros(candidates.width), **held
    )
    fixed: list[Any] = [{"frozen": True, "changes": changes} for changes in range(most + 1)]
    jobs = [
        job._replace(candidates=candidates, state=state, rules=job.rules._replace(**own)) for own in fixed
    ]
    jobs = [with_room(own, most + 1) for own in jobs]
    found = settings_after(jobs, [final.series] * len(jobs), (*batches.REFIT, *batches.COUNTED), options)
    found = courses.with_right_count(found, options)
    return course_answers(
        [Traced.of(final.series, s.course, final.dispersion, final.terms) for s in found], courses.SETTLED
    )


def path(case: Case, max_changes: int, options: Options, progress: Progress) -> list[Answer]:
    """One answer for each number of changes from 0 to ``max_changes``, or to the most that fit."""

    def most(n: int, span: int) -> int:
        return min(max_changes, n // span - 1)

    if is_plain(case, options):
        problem = Problem(case.series, criterion_for(case.series.n, options))
        if options.dispersion == "auto":
            dispersion = driver.settle([problem], options, progress)[0].dispersion
            problem = Problem(case.series, replace(problem.criterion, dispersion=dispersion))
        solutions = driver.path(problem, most(case.series.n, options.least_rows), options, progress)
        return [Answer(case.series, found) for found in solutions]
    (first,), (free,) = solve_field([case], options, progress)
    setting, n, best = free.setting, free.setting.series.n, dict[int, Answer]()
    if options.has_segments:
        solutions = driver.path(setting.problem(), most(n, options.least_rows), options, progress)
        best = dict(enumerate(map(setting.answer, solutions)))
    if options.has_course:
        for changes, answer in enumerate(_courses(first, setting, most(n, options.shortest(n)), options)):
            assert answer.course is not None
            moves = changes or answer.course.sloped[0]
            if changes not in best or (
                moves and answer.price_at(setting.dispersion) < best[changes].price_at(setting.dispersion)
            ):
                best[changes] = answer
    if (changes := len(free.answer.best.orders) - 1) in best:
        best[changes] = free.answer
    return list(best.values())
