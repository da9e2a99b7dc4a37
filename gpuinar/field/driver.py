"""A whole fit of a batch of series: the field kernel and the searches in turn, until they agree."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gpuinar.field import batches
from gpuinar.field.answers import Answer, better, restated
from gpuinar.field.batches import Job
from gpuinar.field.kernel.rounds import CUTS, LAGS, TERMS, Start
from gpuinar.field.kernel.steps import OWN_LEVELS, PIECE
from gpuinar.field.setting import Case, Setting, first_job
from gpuinar.model.criterion import DISPERSION_FLOOR
from gpuinar.model.series import CountSeries
from gpuinar.options import Options
from gpuinar.progress import Progress
from gpuinar.search import driver, hybrid
from gpuinar.search.problem import Problem, criterion_for

_FINISH = Start(LAGS, LAGS, tolerance=1e-4, most_rounds=40, competes=False, is_settled=True)
_STARTS = (
    Start(TERMS, most_rounds=24, competes=False),
    # With no lags the series is cut too often, and the lags then take back what is theirs.
    Start(CUTS, keep_lags=False),
    Start(LAGS, keep_cuts=False),
    Start(CUTS, keep_lags=False, keep_slow=False),
    _FINISH,
)
REFIT = (Start(TERMS, LAGS, tolerance=1e-4, most_rounds=40, competes=False),)
_MOST_SEARCHES = 10
# If no variance or mean moves by more than this share, "hybrid" does not search again.
_NEGLIGIBLE = 0.05
# Lags of their own leave segments less noise than shared ones do. A search at the larger dispersion would
# miss changes, and the misfit would then confirm that dispersion. So the first one assumes a share of it,
# less by the chi-square that two missed changes would leave, and within these bounds.
_MISSED, _SHARES = 60.0, (0.88, 0.95)
# Lags that sum to more than this make waves of their own, and a few of those can pass for a season.
_WANDERING, _SURE_CYCLES = 0.9, 4


def is_plain(case: Case, options: Options) -> bool:
    """Whether nothing is given or left to choose beyond the paper's model and its dispersion."""
    outright = options.variance == "negative-binomial" or options.spikes is True or options.changes == "level"
    return case.terms.is_flat and not (options.is_automatic or outright)


def kinds(options: Options) -> tuple[bool, ...]:
    """The values of ``level_only`` that compete."""
    if options.changes == "auto":
        return (False, True) if options.is_automatic else (False,)
    return (options.changes == "level",)


def settings_after(jobs: Sequence[Job], starts: Sequence[Start], options: Options) -> list[Setting]:
    """Run the kernel. Unused starts pad the list, so that every call shares one compilation."""
    starts = [*starts, *[_FINISH._replace(most_rounds=0)] * (len(_STARTS) - len(starts))]
    states = batches.run(jobs, starts, options.device)
    return [Setting(job._replace(state=state), options) for job, state in zip(jobs, states, strict=True)]


def _searched(
    settings: Sequence[Setting], problems: Sequence[Problem], options: Options, progress: Progress
) -> list[Answer]:
    solutions = driver.search(problems, options, progress)
    return [
        setting.answer(problem.series.shared_alpha is not None, solution)
        for setting, problem, solution in zip(settings, problems, solutions, strict=True)
    ]


def _search_levels(settings: Sequence[Setting], options: Options, progress: Progress) -> list[Answer]:
    problems = []
    for setting in settings:
        is_admissible = options.n_changes in (None, len(setting.segmentation.orders) - 1)
        problems.append(setting.problem(True, setting.segmentation if is_admissible else None))
    return _searched(settings, problems, options, progress)


def _first_problem(setting: Setting) -> Problem:
    problem = setting.problem(False)
    if setting.options.dispersion != "auto":
        return problem
    share = float(np.clip(1 - _MISSED / setting.series.n, *_SHARES))
    dispersion = max(share * setting.dispersion, DISPERSION_FLOOR)
    return problem._replace(criterion=replace(problem.criterion, dispersion=dispersion))


def _first_answers(settings: list[Setting], options: Options, progress: Progress) -> list[Answer]:
    """For each series, the better of the kinds of change that compete."""
    competing = kinds(options)
    answers: list[Any] = [None] * len(settings)
    if False in competing:
        answers = _searched(settings, list(map(_first_problem, settings)), options, progress)
    if True not in competing:
        return answers
    # The kernel's own search stands for "hybrid", unless it is asked for more than it does.
    is_free = options.method == "hybrid" and options.ga is None and options.n_changes is None
    if is_free and options.dispersion == "auto":
        levels = [setting.levels("settled: the steps of level repeated") for setting in settings]
        coarse = [
            i
            for i, (own, level) in enumerate(zip(answers, levels, strict=True))
            if (level.series.n > PIECE or len(level.best.orders) > OWN_LEVELS)
            and (own is None or better(own, level, options) is level)
        ]
        for i, level in zip(
            coarse, _search_levels([settings[i] for i in coarse], options, progress), strict=True
        ):
            levels[i] = level
    else:
        levels = _search_levels(settings, options, progress)
    chosen = []
    for own, level in zip(answers, levels, strict=True):
        winner = level if own is None else better(own, level, options)
        loser = own if winner is level else level
        chosen.append(
            winner if loser is None else winner._replace(solution=winner.solution.after(loser.solution))
        )
    return chosen


def _is_fitted_to(setting: Setting, answer: Answer) -> bool:
    """Whether a setting was estimated under the very segments of this answer."""
    if answer.has_feedback:
        return False
    if answer.level_only or setting.job.rules.own_lags:
        return answer.best.same_as(setting.segmentation)
    state = setting.job.state
    return not state.cuts.any() and answer.best.orders.tolist() == [state.orders[0]]


def refitted(settings: Sequence[Setting], answers: Sequence[Answer], options: Options) -> list[Setting]:
    """Each setting estimated again under its answer's segments. With feedback, only the dispersion is."""
    found, jobs = list(settings), {}
    for i, (setting, answer) in enumerate(zip(settings, answers, strict=True)):
        if answer.has_feedback and options.dispersion == "auto":
            state = setting.job.state._replace(dispersion=max(answer.pearson, DISPERSION_FLOOR))
            found[i] = Setting(setting.job._replace(state=state), options)
        elif not answer.has_feedback and not _is_fitted_to(setting, answer):
            jobs[i] = setting.job_for(answer)
    for i, setting in zip(jobs, settings_after(list(jobs.values()), REFIT, options), strict=True):
        found[i] = setting
    return found


def carried_over(answer: Answer, setting: Setting) -> Problem:
    """A new setting's problem, with an answer's segments as its start. Spikes may have moved the rows."""
    best = answer.best
    bounds = np.searchsorted(setting.series.positions, answer.series.positions[best.bounds[:-1]])
    bounds[0] = 0
    return setting.problem(answer.level_only, best._replace(bounds=np.append(bounds, setting.series.n)))


def _needs_search(answer: Answer, new: Setting) -> bool:
    """Whether the new setting could have a better segmentation than the answer's."""
    old, options = answer.series, new.options
    if options.method != "hybrid" or not np.array_equal(old.spikes, new.series.spikes):
        return True
    means = new.job.state.means[old.positions]
    shift = (
        new.dispersion * new.series.variance(means) / (answer.solution.dispersion * old.variance(means)) - 1
    )
    if len(answer.best.orders) == 1 and (
        answer.best.orders[0] <= options.min_order
        or (_is_fitted_to(new, answer) and not new.job.rules.own_lags)
    ):
        shift = np.minimum(shift, 0)  # More noise can only favour a simpler answer, and this one stands.
    return bool(max(np.abs(shift).mean(), np.abs(new.series.scale / old.scale - 1).max()) > _NEGLIGIBLE)


def _has_same_fits(old: CountSeries, new: CountSeries) -> bool:
    """Whether they differ in nothing that a segment's fit reads."""
    parts = ("baseline", "kappa", "spike_means", "shared_alpha")
    return old is new or all(np.array_equal(getattr(old, part), getattr(new, part)) for part in parts)


def _again(
    answers: list[Answer], settings: list[Setting], options: Options, progress: Progress
) -> list[Answer]:
    """Each answer under its new setting: searched for again, fitted again, or only restated."""
    problems = list(map(carried_over, answers, settings))
    sought = [i for i, pair in enumerate(zip(answers, settings, strict=True)) if _needs_search(*pair)]
    found = dict(zip(sought, driver.search([problems[i] for i in sought], options, progress), strict=True))
    stale = [
        i
        for i, a in enumerate(answers)
        if i not in found and not _has_same_fits(a.series, problems[i].series)
    ]
    fitted = dict(zip(stale, driver.given([problems[i] for i in stale], options), strict=True))
    renewed = []
    for i, (answer, setting) in enumerate(zip(answers, settings, strict=True)):
        earlier = answer.solution
        solution = found.get(i) or restated(
            problems[i], fitted.get(i, earlier._replace(effort=(0, 0))), earlier
        )
        renewed.append(setting.answer(answer.level_only, solution.after(earlier)))
    return renewed


def _alternate(settings: list[Setting], answers: list[Answer], options: Options, progress: Progress) -> None:
    """Estimate each setting under its answer and search again, in place, until a segmentation repeats."""
    seen: list[set[bytes]] = [set() for _ in answers]

    def is_open(i: int) -> bool:
        answer, count = answers[i], len(seen[i])
        seen[i].add(
            answer.series.positions[answer.best.bounds[1:-1]].tobytes() + answer.best.orders.tobytes()
        )
        is_final = answer.solution.dispersion == settings[i].dispersion and _is_fitted_to(settings[i], answer)
        return len(seen[i]) > count and not is_final

    pending = list(filter(is_open, range(len(answers))))
    for _ in range(_MOST_SEARCHES):
        if not pending:
            return
        last = [answers[i] for i in pending]
        new = refitted([settings[i] for i in pending], last, options)
        for i, setting, answer in zip(pending, new, _again(last, new, options, progress), strict=True):
            settings[i], answers[i] = setting, answer
        pending = list(filter(is_open, pending))
    for i in pending:
        answers[i] = answers[i]._replace(solution=answers[i].solution._replace(dispersion_settled=False))


def _second_job(case: Case, setting: Setting) -> Job | None:
    """A fresh start without what the kernel should not have chosen, if it chose any such thing."""
    job, options = setting.job, setting.options
    # Spikes are not rows, so leaving them out can leave no room for a given number of changes.
    is_cramped = setting.series.n < ((options.n_changes or 0) + 1) * job.rules.span
    waves = []
    if not job.candidates.is_outright and job.state.alpha[0].sum() > _WANDERING:
        waves = [s.period for s in setting.terms.seasons if setting.terms.length < _SURE_CYCLES * s.period]
    if not (is_cramped or waves):
        return None
    return first_job(case, replace(options, spikes=False) if is_cramped else options, barred=waves)


def solve_field(
    cases: Sequence[Case], options: Options, progress: Progress
) -> tuple[list[Setting], list[Answer]]:
    """The answers under the field model, and the settings that they were found under."""
    if False in kinds(options):
        hybrid.prepare(Problem(cases[0].series, criterion_for(cases[0].series.n, options)), options)
    progress.begin("Seasons, variance and spikes")
    settings = settings_after([first_job(case, options) for case in cases], _STARTS, options)
    jobs = {i: job for i, job in enumerate(map(_second_job, cases, settings)) if job is not None}
    for i, setting in zip(jobs, settings_after(list(jobs.values()), _STARTS, options), strict=True):
        settings[i] = setting
    answers = _first_answers(settings, options, progress)
    _alternate(settings, answers, options, progress)
    return settings, answers


def solve(cases: Sequence[Case], options: Options, progress: Progress) -> list[Answer]:
    """Fit each series. An answer does not depend on the other series."""
    plain = [is_plain(case, options) for case in cases]
    problems = [
        Problem(case.series, criterion_for(case.series.n, options))
        for case, is_so in zip(cases, plain, strict=True)
        if is_so
    ]
    solutions = iter(driver.settle(problems, options, progress))
    others = [case for case, is_so in zip(cases, plain, strict=True) if not is_so]
    answers = iter(solve_field(others, options, progress)[1] if others else ())
    return [
        Answer(case.series, next(solutions)) if is_so else next(answers)
        for case, is_so in zip(cases, plain, strict=True)
    ]
