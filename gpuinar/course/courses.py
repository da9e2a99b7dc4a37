"""The course of each series: its search, the changes that it gives up, and its rival readings."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gpuinar.course import batches
from gpuinar.course.answers import Answer, FittedCourse, course_answers
from gpuinar.course.setting import Case, Setting, equal_places, first_jobs, settings_after, with_changes_at
from gpuinar.course.weighing import doubtful, sizes_of, without
from gpuinar.model import tuning
from gpuinar.model.deviance import half_deviances
from gpuinar.model.lags import PRESAMPLE
from gpuinar.model.options import Options
from gpuinar.model.series import CountSeries

SETTLED = "settled: the course repeated"
# Lags that sum to more than this make waves of their own, and a few of those can pass for a season.
_WANDERING, _SURE_CYCLES = 0.9, 4
LINGERING = 0.8
# The weights that a drifting level may give to its last value.
_MEMORIES = np.array([0, 0.4, 0.65, 0.8, 0.89, 0.95])[:, None]


def fitted_course(setting: Setting) -> FittedCourse:
    """A setting's course, with what it stands on."""
    return FittedCourse.of(setting.series, setting.course, setting.dispersion, setting.terms)


def answers_of(settings: Sequence[Setting], reason: str = SETTLED) -> list[Answer]:
    """Each setting's course, as an answer."""
    return course_answers(list(map(fitted_course, settings)), reason)


def placed(settings: Sequence[Setting], places: Sequence[np.ndarray], options: Options) -> list[Setting]:
    """Each setting fitted again, with changes at these positions alone."""
    jobs = [
        with_changes_at(setting.job, positions) for setting, positions in zip(settings, places, strict=True)
    ]
    return settings_after(jobs, [setting.series for setting in settings], batches.PLACED, options)


def with_right_count(settings: list[Setting], options: Options) -> list[Setting]:
    """The search may find no room for very many given changes. Equal segments always have it."""
    wrong = [i for i, s in enumerate(settings) if s.job.rules.changes not in (-1, len(s.course.starts) - 1)]
    places = [equal_places(settings[i].series, settings[i].job.rules.changes + 1) for i in wrong]
    mended = dict(zip(wrong, placed([settings[i] for i in wrong], places, options), strict=True))
    return [mended.get(i, setting) for i, setting in enumerate(settings)]


def _second_try(case: Case, setting: Setting) -> Setting:
    """A fresh start without what the kernel should not have chosen, if it chose any such thing."""
    job, options = setting.job, setting.options
    # Spikes are not rows, so leaving them out can leave no room for a given number of changes.
    is_cramped = setting.series.n < max(((options.n_changes or 0) + 1) * job.rules.span, options.least_rows)
    waves = []
    if setting.terms is not None and not job.candidates.is_outright and job.state.alpha[0].sum() > _WANDERING:
        waves = [s.period for s in setting.terms.seasons if setting.terms.length < _SURE_CYCLES * s.period]
    if not (is_cramped or waves):
        return setting
    jobs = first_jobs([case], replace(options, spikes=False) if is_cramped else options, barred=waves)
    return settings_after(jobs, [case.series], batches.SEARCH, options)[0]


def searched(cases: Sequence[Case], options: Options) -> list[Setting]:
    """The best course of each series, with its terms, variance and spikes."""
    settings = settings_after(
        first_jobs(cases, options), [case.series for case in cases], batches.SEARCH, options
    )
    return with_right_count(list(map(_second_try, cases, settings)), options)


def weakest(merits: np.ndarray) -> np.ndarray:
    """The changes whose merit is below 0 and below their neighbours', who may be worth more without them."""
    around = np.pad(merits, 1, constant_values=np.inf)
    return ((merits < 0) & (merits < around[:-2]) & (merits <= around[2:])).nonzero()[0]


def _given_up(answer: Answer, options: Options) -> np.ndarray:
    assert answer.course is not None
    fitted = FittedCourse(answer.series, answer.course, answer.solution.dispersion, answer.terms)
    is_pattern = np.isin(
        answer.course.starts[1:], [p.start for p in answer.terms.patterns] if answer.terms else []
    )
    if options.min_change:
        sizes = sizes_of(fitted) * np.where(answer.course.jumps + np.diff(answer.course.slopes) < 0, -1, 1)
        if len(small := weakest(np.abs(np.expm1(np.minimum(sizes, 1))) - options.min_change + is_pattern)):
            return small
    merits = np.zeros(len(answer.course.starts) - 1)
    for change in np.setdiff1d(doubtful(fitted), is_pattern.nonzero()[0]).tolist():
        merits[change] = without(fitted, change, options)[0]
    return weakest(merits)


def pruned(settings: list[Setting], answers: list[Answer], options: Options) -> list[tuple[Setting, Answer]]:
    """Without the changes that are smaller than ``min_change``, or whose evidence is below 0."""
    states = list(zip(settings, answers, strict=True))
    pending = list(range(len(states))) if options.n_changes is None else []
    while pending:
        lost = {i: changes for i in pending if len(changes := _given_up(states[i][1], options))}
        places = [np.delete(states[i][0].course.starts[1:], changes) for i, changes in lost.items()]
        new, pending = placed([states[i][0] for i in lost], places, options), list(lost)
        for i, setting, answer in zip(pending, new, answers_of(new), strict=True):
            states[i] = setting, answer
    return states


def rivals(setting: Setting, changes: int, lead: float) -> list[str]:
    """The kernel's readings that do nearly as well as an answer that beats its best by ``lead``, by name."""
    others = setting.rivals
    slow = np.sum(setting.job.state.active & setting.job.candidates.pairs.slow)
    others = others._replace(gap=others.gap + lead)
    is_close = others.gap < tuning.RIVAL_MARGIN + np.abs(others.changes - changes)
    is_flat = np.array([not start.slopes for start in batches.SEARCH])
    readings = {
        "steps": is_flat
        & (others.gap < tuning.RIVAL_MARGIN)
        & (others.changes > changes)
        & (not lead and setting.course.sloped.sum() > 1),
        "season": is_close & (others.changes < changes) & (others.slow > slow),
        "changes": is_close & (others.changes > changes) & (others.slow < slow),
        "wandering": (others.gap < tuning.RIVAL_MARGIN)
        & (others.changes < min(changes, 1))
        & (others.persistence > LINGERING),
    }
    return [name for name, is_rival in readings.items() if is_rival.any()]


def might_drift(answer: Answer, series: CountSeries) -> bool:
    """Whether a level that follows a weighted mean of the past does nearly as well, under the same terms."""
    rates, dispersion = series.response / series.scale, answer.solution.dispersion
    means = np.append(rates[:PRESAMPLE].mean(), rates[:-1]) * (1 - _MEMORIES)
    means[:, 0], weights, reach = rates[:PRESAMPLE].mean(), _MEMORIES, 1
    while reach < series.n and weights.max() > 1e-6:
        means[:, reach:] += weights * means[:, :-reach]
        weights, reach = weights**2, 2 * reach
    losses = half_deviances(
        series.response, (means + 1e-3 * rates.mean() + 1e-9) * series.scale, series.kappa
    )
    # Its code length is that of a level and a weight. With less, plain steps would often draw the warning.
    price = 2 * np.log(series.n) + 1
    return bool(losses.sum(axis=1).min() / dispersion + price < answer.best.objective)


def would_bend(settings: Sequence[Setting], options: Options) -> list[bool]:
    """Whether each series, which was given one slope, is clearly better off with several."""
    free: Any = {"slopes": True, "changes": -1, "placed": False, "own_lags": False}
    jobs = [setting.job._replace(rules=setting.job.rules._replace(**free)) for setting in settings]
    outcomes = batches.run(jobs, (*batches.REFIT, *batches.BENDING), options.device)
    return [bool(others.gap[0] > tuning.RIVAL_MARGIN and state.codes.max() > 3) for state, others in outcomes]
