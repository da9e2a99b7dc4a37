"""The best segmentation for each number of changes, under the baseline, variance and spikes of a free fit."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpuinar.common.progress import Progress
from gpuinar.field.answers import Answer, mdl_gap, restated
from gpuinar.field.candidates import Candidates
from gpuinar.field.driver import REFIT, is_plain, kinds, settings_after, solve_field
from gpuinar.field.setting import Case, Setting
from gpuinar.model.terms import Terms
from gpuinar.options import Options
from gpuinar.search import driver
from gpuinar.search.problem import Problem, criterion_for


def _with_own_lags(setting: Setting, answers: list[Answer], options: Options) -> list[Answer]:
    """Level-only answers with the shared lags fitted to each one's steps, and all else as it is."""
    flat = Candidates(
        Terms(length=len(setting.series.counts), exposure=setting.series.baseline), setting.series.n, False
    )
    none: Any = np.zeros(0)
    jobs = []
    for job in map(setting.job_for, answers):
        state = job.state._replace(coefficients=none, active=none > 0, covariance=none.reshape(0, 0))
        jobs.append(job._replace(candidates=flat, state=state, rules=job.rules._replace(frozen=np.True_)))
    series = [
        setting.series.with_shared_alpha(found.level_series.shared_alpha)
        for found in settings_after(jobs, [setting.series] * len(jobs), REFIT, options)
    ]
    criterion = setting.problem(True).criterion
    problems = [Problem(s, criterion, a.best) for s, a in zip(series, answers, strict=True)]
    if options.method == "exact":
        # A proof holds for the lags that it was found under.
        problems = [
            p._replace(criterion=replace(criterion, n_changes=len(a.best.orders) - 1))
            for p, a in zip(problems, answers, strict=True)
        ]
        solutions = driver.search(problems, options, Progress())
    else:
        solutions = restated(problems, driver.given(problems, options), [a.solution for a in answers])
    return [Answer(s, solution, a.terms) for s, solution, a in zip(series, solutions, answers, strict=True)]


def path(case: Case, max_changes: int, options: Options, progress: Progress) -> list[Answer]:
    """One answer for each number of changes from 0 to ``max_changes``, or to the most that fit."""

    def most(problem: Problem) -> int:
        return min(max_changes, problem.series.n // problem.criterion.shortest - 1)

    if is_plain(case, options):
        problem = Problem(case.series, criterion_for(case.series.n, options))
        if options.dispersion == "auto":
            dispersion = driver.settle([problem], options, progress)[0].dispersion
            problem = Problem(case.series, problem.criterion.at(dispersion))
        return [
            Answer(case.series, found) for found in driver.path(problem, most(problem), options, progress)
        ]
    (setting,), (free,) = solve_field([case], options, progress)
    paths = []
    for level_only in kinds(options):
        problem = setting.problem(level_only)
        answers = [
            setting.answer(level_only, found)
            for found in driver.path(problem, most(problem), options, progress)
        ]
        paths.append(_with_own_lags(setting, answers, options) if level_only else answers)
    best = paths[0]
    for changes, level in enumerate(paths[1] if len(paths) > 1 else ()):
        if changes and mdl_gap(best[changes], level, setting.dispersion) > 0:
            best[changes] = level
    if (changes := len(free.best.orders) - 1) < len(best):
        best[changes] = free
    return best
