"""A whole fit of a batch of series: the field kernel and the searches in turn, until they agree."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuinar.field import batches
from gpuinar.field.batches import Job
from gpuinar.field.kernel.rounds import CUTS, LAGS, LEAST_DISPERSION, TERMS, Start
from gpuinar.field.kernel.steps import OWN_LEVELS, PIECE
from gpuinar.field.setting import Answer, Case, Setting, first_job
from gpuinar.model.criterion import DISPERSION_FLOOR
from gpuinar.model.feedback import code_lengths, has_feedback
from gpuinar.options import Options
from gpuinar.progress import Progress
from gpuinar.search import driver
from gpuinar.search.outcome import Solution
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


def _is_level(answer: Answer) -> bool:
    return answer.series.shared_alpha is not None


def _chi_square(answer: Answer) -> float:
    """The dispersion without its usual floor, under which steady counts would make all fits look alike."""
    series, best = answer.series, answer.solution.outcome.best
    means = series.fitted_means(best.bounds, best.orders, answer.solution.fits.theta, best.betas)
    spent = np.sum(best.orders + 1) + (0 if series.shared_alpha is None else len(series.shared_alpha))
    chi_square = np.sum((series.response - means) ** 2 / series.variance(means))
    return max(float(chi_square / max(series.n - spent, 1)), LEAST_DISPERSION)


def mdl_gap(own: Answer, level: Answer, dispersion: float) -> float:
    """The MDL of ``own`` less that of ``level``, which share a baseline, a kappa and spikes."""
    gap = own.shared_length - level.shared_length
    for sign, solution in ((1, own.solution), (-1, level.solution)):
        deviance = solution.fits.deviance.sum()
        gap += sign * (
            solution.outcome.best.objective + deviance * (1 / dispersion - 1 / solution.dispersion)
        )
    return gap


def better(own: Answer, level: Answer, options: Options) -> Answer:
    """The answer of lower MDL. Without a change the two kinds are one, which is reported as the paper's."""
    dispersion = level.solution.dispersion
    if len(level.solution.outcome.best.orders) == 1:
        return own
    if options.dispersion == "auto":
        # Between the two estimates, the difference in MDL is that of each model under its own.
        dispersion = float(np.sqrt(_chi_square(own) * _chi_square(level)))
    return own if mdl_gap(own, level, dispersion) < 0 else level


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


def _first_answers(settings: list[Setting], options: Options, progress: Progress) -> list[Answer]:
    """For each series, the better of the kinds of change that compete."""
    competing = kinds(options)
    answers: list[Any] = [None] * len(settings)
    if False in competing:
        answers = _searched(settings, [setting.problem(False) for setting in settings], options, progress)
    if True not in competing:
        return answers
    # The kernel's own search stands for "hybrid", unless it is asked for more than it does.
    is_free = options.method == "hybrid" and options.ga is None and options.n_changes is None
    if is_free and options.dispersion == "auto":
        levels = [setting.levels("settled: the steps of level repeated") for setting in settings]
        coarse = [
            i
            for i, (own, level) in enumerate(zip(answers, levels, strict=True))
            if (level.series.n > PIECE or len(level.solution.outcome.best.orders) > OWN_LEVELS)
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
    best, state = answer.solution.outcome.best, setting.job.state
    if has_feedback(best.betas).any():
        return (
            abs(max(_chi_square(answer), DISPERSION_FLOOR) / setting.dispersion - 1) < 1e-3
            or setting.options.dispersion != "auto"
        )
    if _is_level(answer) or setting.job.rules.own_lags:
        return best.same_as(setting.segmentation)
    return not state.cuts.any() and best.orders.tolist() == [state.orders[0]]


def refitted(settings: Sequence[Setting], answers: Sequence[Answer], options: Options) -> list[Setting]:
    """Each setting estimated again under its answer's segments. With feedback, only the dispersion is."""
    plain = [
        i for i, answer in enumerate(answers) if not has_feedback(answer.solution.outcome.best.betas).any()
    ]
    jobs = [settings[i].job_for(answers[i]) for i in plain]
    found = dict(zip(plain, settings_after(jobs, REFIT, options), strict=True))
    for i, (setting, answer) in enumerate(zip(settings, answers, strict=True)):
        if i not in found:
            dispersion: Any = (
                max(_chi_square(answer), DISPERSION_FLOOR)
                if options.dispersion == "auto"
                else setting.dispersion
            )
            found[i] = Setting(
                setting.job._replace(state=setting.job.state._replace(dispersion=dispersion)), options
            )
    return [found[i] for i in range(len(settings))]


def carried_over(answer: Answer, setting: Setting) -> Problem:
    """The problem of a new setting, with an answer's segments as its start. Spikes may have moved the rows."""
    best = answer.solution.outcome.best
    bounds = np.searchsorted(setting.series.positions, answer.series.positions[best.bounds[:-1]])
    bounds[0] = 0
    return setting.problem(_is_level(answer), best._replace(bounds=np.append(bounds, setting.series.n)))


def _has_moved(old: Setting, new: Setting) -> bool:
    if not np.array_equal(old.series.spikes, new.series.spikes):
        return True
    means = new.job.state.means[new.series.positions]
    shift = new.dispersion * new.series.variance(means) / (old.dispersion * old.series.variance(means))
    drift = new.series.scale / old.series.scale
    return bool(max(np.abs(shift - 1).mean(), np.abs(drift - 1).max()) > _NEGLIGIBLE)


def _alternate(settings: list[Setting], answers: list[Answer], options: Options, progress: Progress) -> None:
    """Estimate each setting under its answer and search again, in place, until a segmentation repeats."""
    seen: list[set[bytes]] = [set() for _ in answers]

    def is_new(i: int) -> bool:
        best = answers[i].solution.outcome.best
        key = answers[i].series.positions[best.bounds[1:-1]].tobytes() + best.orders.tobytes()
        count = len(seen[i])
        seen[i].add(key)
        return len(seen[i]) > count and not _is_fitted_to(settings[i], answers[i])

    pending = list(filter(is_new, range(len(answers))))
    for _ in range(_MOST_SEARCHES):
        if not pending:
            return
        old = [settings[i] for i in pending]
        new = refitted(old, [answers[i] for i in pending], options)
        problems = [carried_over(answers[i], setting) for i, setting in zip(pending, new, strict=True)]
        again = [options.method != "hybrid" or _has_moved(*pair) for pair in zip(old, new, strict=True)]
        searched = iter(
            driver.search([p for p, a in zip(problems, again, strict=True) if a], options, progress)
        )
        kept = iter(driver.given([p for p, a in zip(problems, again, strict=True) if not a], options))
        for i, setting, problem, is_searched in zip(pending, new, problems, again, strict=True):
            earlier, solution = answers[i].solution, next(searched if is_searched else kept)
            if not is_searched:
                solution = restated(problem, solution, earlier)
            settings[i], answers[i] = setting, setting.answer(_is_level(answers[i]), solution.after(earlier))
        pending = list(filter(is_new, pending))
    for i in pending:
        answers[i] = answers[i]._replace(solution=answers[i].solution._replace(dispersion_settled=False))


def objective_of(problem: Problem, solution: Solution) -> float:
    """What a search minimises, at a solution that was given rather than found."""
    best, criterion = solution.outcome.best, problem.criterion
    length = code_lengths(criterion, np.diff(best.bounds), best.orders, best.betas).sum()
    length += criterion.change_penalty(len(best.orders) - 1)
    return float(length + solution.fits.deviance.sum() / criterion.dispersion)


def restated(problem: Problem, given: Solution, found: Solution) -> Solution:
    """A new fit of the segments that a search ``found``, with that search's report."""
    best = given.outcome.best._replace(objective=objective_of(problem, given))
    moved, outcome = best.objective - found.outcome.best.objective, found.outcome
    histories = {"history": outcome.history + moved, "island_history": outcome.island_history + moved}
    return given._replace(outcome=outcome._replace(best=best, **histories))  # type: ignore[arg-type]


def solve_field(
    cases: Sequence[Case], options: Options, progress: Progress
) -> tuple[list[Setting], list[Answer]]:
    """The answers under the field model, and the settings that they were found under."""
    progress.begin("Seasons, variance and spikes")
    settings = settings_after([first_job(case, options) for case in cases], _STARTS, options)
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
