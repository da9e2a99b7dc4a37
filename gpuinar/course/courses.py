"""The course of each series: its search, the changes that it gives up, and its rival readings."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gpuinar.course import batches
from gpuinar.course.answers import Answer
from gpuinar.course.refits import doubtful, evidence_for
from gpuinar.course.setting import (
    Case,
    Setting,
    answers_of,
    equal_places,
    first_jobs,
    settings_after,
    with_changes_at,
)
from gpuinar.model import tuning
from gpuinar.model.options import Options


def placed(settings: Sequence[Setting], places: Sequence[np.ndarray], options: Options) -> list[Setting]:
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
    """A fresh start without spikes that leave no room for a given number of changes, or a doubtful season."""
    job, options, terms = setting.job, setting.options, setting.terms
    is_cramped = setting.series.n < max(((options.n_changes or 0) + 1) * job.rules.span, options.least_rows)
    waves = []
    if terms and not job.candidates.is_outright and job.state.alpha[0].sum() > tuning.WAVY_LAGS:
        waves = [s.period for s in terms.seasons if terms.length < tuning.SURE_CYCLES * s.period]
    if not (is_cramped or waves):
        return setting
    jobs = first_jobs([case], replace(options, spikes=False) if is_cramped else options, barred=waves)
    return settings_after(jobs, [case.series], batches.SEARCH, options)[0]


def searched(cases: Sequence[Case], options: Options) -> list[Setting]:
    settings = settings_after(
        first_jobs(cases, options), [case.series for case in cases], batches.SEARCH, options
    )
    return with_right_count(list(map(_second_try, cases, settings)), options)


def weakest(merits: np.ndarray) -> np.ndarray:
    """The changes whose merit is below 0 and below their neighbours', who may be worth more without them."""
    around = np.pad(merits, 1, constant_values=np.inf)
    return ((merits < 0) & (merits < around[:-2]) & (merits <= around[2:])).nonzero()[0]


def _merits(answer: Answer, options: Options) -> np.ndarray:
    """Below 0 for the changes smaller than ``min_change``. If none is, NaN for those to be weighed."""
    course = answer.course
    assert course is not None
    is_pattern = np.isin(course.starts[1:], [p.start for p in answer.terms.patterns] if answer.terms else [])
    # How far each change takes the course's logarithm from the line before it, within the next segment.
    sizes = np.maximum(
        np.abs(course.jumps), np.abs(course.jumps + np.diff(course.slopes) * course.lengths[1:])
    )
    sizes *= np.where(course.jumps + np.diff(course.slopes) < 0, -1, 1)
    merits = np.abs(np.expm1(np.minimum(sizes, 1))) - options.min_change + is_pattern
    if merits.min(initial=0) < 0:
        return merits
    return np.where(np.isin(range(len(merits)), doubtful(answer.fitted)) & ~is_pattern, np.nan, 0)


def pruned(settings: list[Setting], answers: list[Answer], options: Options) -> list[tuple[Setting, Answer]]:
    """Without the changes that are smaller than ``min_change``, or whose evidence is below 0."""
    states = list(zip(settings, answers, strict=True))
    pending = list(range(len(states))) if options.n_changes is None else []
    while pending:
        merits = {i: _merits(states[i][1], options) for i in pending}
        fitted = {i: states[i][1].fitted for i in pending}
        weighed = [(i, j) for i in pending for j in np.flatnonzero(np.isnan(merits[i])).tolist()]
        for (i, j), value in zip(
            weighed, evidence_for([(fitted[i], j) for i, j in weighed], options), strict=True
        ):
            merits[i][j] = value
        lost = {i: changes for i in pending if len(changes := weakest(merits[i]))}
        places = [np.delete(states[i][0].course.starts[1:], changes) for i, changes in lost.items()]
        new, pending = placed([states[i][0] for i in lost], places, options), list(lost)
        for i, setting, answer in zip(pending, new, answers_of(new), strict=True):
            states[i] = setting, answer
    return states


def changes_rival_a_season(setting: Setting, changes: int, lead: float) -> bool:
    """Whether more changes and less season nearly match an answer that leads the kernel's by so much."""
    others, slow = setting.rivals, np.sum(setting.job.state.active & setting.job.candidates.pairs.slow)
    is_close = others.gap + lead < tuning.RIVAL_MARGIN + others.changes - changes
    return bool(np.any(is_close & (others.changes > changes) & (others.slow < slow)))


def would_bend(settings: Sequence[Setting], options: Options) -> list[bool]:
    """Whether each series, which was given one slope, is clearly better off with several."""
    free: Any = {"slopes": True, "changes": -1, "placed": False, "own_lags": False}
    jobs = [setting.job._replace(rules=setting.job.rules._replace(**free)) for setting in settings]
    outcomes = batches.run(jobs, (*batches.REFIT, *batches.BENDING), options.device)
    return [bool(others.gap[0] > tuning.RIVAL_MARGIN and state.codes.max() > 3) for state, others in outcomes]
