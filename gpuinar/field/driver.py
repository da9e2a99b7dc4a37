"""A whole fit of a batch of series: the field kernel and the searches in turn, until they agree."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from gpuinar.common.progress import Progress
from gpuinar.field import batches
from gpuinar.field.answers import Answer, levels_win, pearsons, restated
from gpuinar.field.batches import Job
from gpuinar.field.kernel.rounds import CUTS, LAGS, TERMS, Start
from gpuinar.field.kernel.steps import OWN_LEVELS, PIECE
from gpuinar.field.setting import Case, Setting, first_job, first_jobs, own_levels
from gpuinar.model.criterion import DISPERSION_FLOOR
from gpuinar.model.series import CountSeries
from gpuinar.options import Options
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


def settings_after(
    jobs: Sequence[Job], earlier: Sequence[CountSeries], starts: Sequence[Start], options: Options
) -> list[Setting]:
    """Run the kernel on the jobs of these series. Unused starts pad the list, for one compilation."""
    starts = [*starts, *[_FINISH._replace(most_rounds=0)] * (len(_STARTS) - len(starts))]
    states = batches.run(jobs, starts, options.device)
    return [
        Setting(Job(job.counts, job.candidates, job.rules, state), series, options)
        for job, series, state in zip(jobs, earlier, states, strict=True)
    ]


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
    if setting.options.dispersion != "auto":
        return setting.problem(False)
    share = min(max(1 - _MISSED / setting.series.n, _SHARES[0]), _SHARES[1])
    return setting.problem(False, dispersion=max(share * setting.dispersion, DISPERSION_FLOOR))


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
        levels = own_levels(settings, "settled: the steps of level repeated")
        coarse = [
            i
            for i, level in enumerate(levels)
            if level.series.n > PIECE or level.best.orders.size > OWN_LEVELS
        ]
        if False in competing:
            # Both comparisons read each answer's dispersion, so it is measured once.
            for i, pearson in zip(coarse, pearsons([answers[i] for i in coarse]), strict=True):
                answers[i] = answers[i]._replace(pearson=pearson)
            wins = levels_win([answers[i] for i in coarse], [levels[i] for i in coarse], options)
            coarse = list(compress(coarse, wins))
        for i, level in zip(
            coarse, _search_levels([settings[i] for i in coarse], options, progress), strict=True
        ):
            levels[i] = level
    else:
        levels = _search_levels(settings, options, progress)
    if False not in competing:
        return levels
    chosen = []
    for own, level, level_wins in zip(answers, levels, levels_win(answers, levels, options), strict=True):
        winner, loser = (level, own) if level_wins else (own, level)
        chosen.append(Answer(winner.series, winner.solution.after(loser.solution), winner.terms))
    return chosen


def _is_fitted_to(setting: Setting, answer: Answer) -> bool:
    """Whether a setting was estimated under the very segments of this answer."""
    if answer.has_feedback:
        return False
    if answer.level_only or setting.job.rules.own_lags:
        return answer.best.same_as(setting.segmentation)
    state = setting.job.state
    return answer.best.orders.tolist() == [state.orders[0]] and not state.cuts.any()


def refitted(settings: Sequence[Setting], answers: Sequence[Answer], options: Options) -> list[Setting]:
    """Each setting estimated again under its answer's segments. With feedback, only the dispersion is."""
    found, jobs, with_feedback = list(settings), {}, []
    for i, (setting, answer) in enumerate(zip(settings, answers, strict=True)):
        if answer.has_feedback:
            with_feedback += [i] * (options.dispersion == "auto")
        elif not _is_fitted_to(setting, answer):
            jobs[i] = setting.job_for(answer)
    for i, pearson in zip(with_feedback, pearsons([answers[i] for i in with_feedback]), strict=True):
        state = found[i].job.state._replace(dispersion=max(pearson, DISPERSION_FLOOR))
        found[i] = Setting(found[i].job._replace(state=state), found[i].series, options)
    new = settings_after(list(jobs.values()), [settings[i].series for i in jobs], REFIT, options)
    for i, setting in zip(jobs, new, strict=True):
        found[i] = setting
    return found


def carried_over(answer: Answer, setting: Setting) -> Problem:
    """A new setting's problem, with an answer's segments as its start. Spikes may have moved the rows."""
    best, old, new = answer.best, answer.series.positions, setting.series.positions
    if new is not old:
        best = best._replace(bounds=np.array([0, *new.searchsorted(old[best.bounds[1:-1]]), len(new)]))
    return setting.problem(answer.level_only, best)


def _needs_search(answer: Answer, new: Setting) -> bool:
    """Whether the new setting could have a better segmentation than the answer's."""
    old, series, options, orders = answer.series, new.series, new.options, answer.best.orders
    if options.method != "hybrid" or old.spikes.tolist() != series.spikes.tolist():
        return True
    if series.baseline is not old.baseline and np.abs(series.scale / old.scale - 1).max() > _NEGLIGIBLE:
        return True
    # The share by which the variance moves: one number, or if kappa moves, one for each row.
    shift: Any = new.dispersion / answer.solution.dispersion - 1
    if series.kappa != old.kappa:
        means = new.job.state.means[old.positions]
        shift = (shift + 1) * series.variance(means) / old.variance(means) - 1
    if orders.size == 1 and (
        orders[0] <= options.min_order or (not new.job.rules.own_lags and _is_fitted_to(new, answer))
    ):
        shift = np.minimum(shift, 0)  # More noise can only favour a simpler answer, and this one stands.
    return bool((abs(shift) if series.kappa == old.kappa else np.abs(shift).mean()) > _NEGLIGIBLE)


def _has_same_fits(old: CountSeries, new: CountSeries) -> bool:
    """Whether they differ in nothing that a segment's fit reads."""
    parts = ("kappa", "baseline", "spike_means", "shared_alpha")
    return old is new or all(np.array_equal(getattr(old, part), getattr(new, part)) for part in parts)


def _again(
    answers: list[Answer], settings: list[Setting], options: Options, progress: Progress
) -> list[Answer]:
    """Each answer under its new setting: searched for again, fitted again, or only restated."""
    problems = list(map(carried_over, answers, settings))
    sought = [i for i, pair in enumerate(zip(answers, settings, strict=True)) if _needs_search(*pair)]
    found = dict(zip(sought, driver.search([problems[i] for i in sought], options, progress), strict=True))
    kept = [i for i in range(len(answers)) if i not in found]
    stale = [i for i in kept if not _has_same_fits(answers[i].series, problems[i].series)]
    fitted = {i: answers[i].solution for i in kept}
    for i, solution in zip(stale, driver.given([problems[i] for i in stale], options), strict=True):
        fitted[i] = solution.after(answers[i].solution)
    found = {i: solution.after(answers[i].solution) for i, solution in found.items()}
    same = restated([problems[i] for i in kept], list(fitted.values()), [answers[i].solution for i in kept])
    found.update(zip(kept, same, strict=True))
    return [setting.answer(answers[i].level_only, found[i]) for i, setting in enumerate(settings)]


def _alternate(settings: list[Setting], answers: list[Answer], options: Options, progress: Progress) -> None:
    """Estimate each setting under its answer and search again, in place, until a segmentation repeats."""
    seen: list[set[bytes]] = [set() for _ in answers]

    def is_open(i: int) -> bool:
        answer, best = answers[i], answers[i].best
        key = answer.series.positions[best.bounds[1:-1]].tobytes() + best.orders.tobytes()
        if key in seen[i]:
            return False
        seen[i].add(key)
        return not (
            answer.solution.dispersion == settings[i].dispersion and _is_fitted_to(settings[i], answer)
        )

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
    if setting.terms is not None and not job.candidates.is_outright and job.state.alpha[0].sum() > _WANDERING:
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
    settings = settings_after(first_jobs(cases, options), [case.series for case in cases], _STARTS, options)
    jobs = {i: job for i, job in enumerate(map(_second_job, cases, settings)) if job is not None}
    again = settings_after(list(jobs.values()), [cases[i].series for i in jobs], _STARTS, options)
    for i, setting in zip(jobs, again, strict=True):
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
