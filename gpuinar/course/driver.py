"""A whole fit of a batch of series: the course, then the paper's segments in its baseline."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gpuinar.common import Progress, by_kind
from gpuinar.course import batches
from gpuinar.course.answers import Answer, leads, likelihoods, restated, with_report
from gpuinar.course.batches import Case, Setting, answers_of, first_jobs, settings_after, with_changes_at
from gpuinar.course.refits import doubtful, evidence_for
from gpuinar.model import DISPERSION_FLOOR, CountSeries, Options, tuning
from gpuinar.segments import driver, hybrid
from gpuinar.segments.problem import Problem, criterion_for


def placed(settings: Sequence[Setting], places: Sequence[np.ndarray], options: Options) -> list[Setting]:
    jobs = list(map(with_changes_at, [setting.job for setting in settings], places))
    return settings_after(jobs, [setting.series for setting in settings], batches.PLACED, options)


def with_right_count(settings: list[Setting], options: Options) -> list[Setting]:
    """The search may find no room for very many given changes. Equal segments always have it."""
    wrong = [i for i, s in enumerate(settings) if s.job.rules.changes not in (-1, len(s.course.starts) - 1)]
    parts = [(settings[i].series, settings[i].job.rules.changes + 1) for i in wrong]
    places = [series.positions[np.arange(1, count) * series.n // count] for series, count in parts]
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
    jobs = first_jobs(cases, options)
    settings = settings_after(jobs, [case.series for case in cases], batches.SEARCH, options)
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
    at_ends = course.jumps + np.diff(course.slopes) * course.lengths[1:]
    sizes = np.maximum(np.abs(course.jumps), np.abs(at_ends))
    sizes *= np.where(course.jumps + np.diff(course.slopes) < 0, -1, 1)
    merits = np.abs(np.expm1(np.minimum(sizes, 1))) - options.min_change + is_pattern
    if merits.min(initial=0) < 0:
        return merits
    return np.where(np.isin(range(len(merits)), doubtful(answer.fitted)) & ~is_pattern, np.nan, 0)


def pruned(settings: list[Setting], answers: list[Answer], options: Options) -> list[tuple[Setting, Answer]]:
    states = list(zip(settings, answers, strict=True))
    pending = list(range(len(states))) if options.n_changes is None else []
    clear = set[tuple[int, ...]]()  # changes of a long series that paid well between the same neighbours
    while pending:
        merits = {i: _merits(states[i][1], options) for i in pending}
        fitted = {i: states[i][1].fitted for i in pending}
        unknown = [(i, j) for i in pending for j in np.flatnonzero(np.isnan(merits[i])).tolist()]
        keys = {(i, j): (i, *fitted[i].course.starts[j : j + 3]) for i, j in unknown}
        weighed = [change for change in unknown if keys[change] not in clear]
        evidence = evidence_for([(fitted[i], j) for i, j in weighed], options)
        for (i, j), value in zip(weighed, evidence, strict=True):
            merits[i][j] = value
            if value > tuning.RIVAL_MARGIN and fitted[i].course.length > tuning.LONG:
                clear.add(keys[i, j])
        lost = {i: changes for i in pending if len(changes := weakest(np.nan_to_num(merits[i])))}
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


_MOST_SEARCHES = 10
# If no variance or mean moves by more than this share, "hybrid" does not search again.
_NEGLIGIBLE = 0.05


@dataclass
class Fitting:
    setting: Setting
    answer: Answer
    course: tuple[Setting, Answer] | None = None  # the best, unless it is only a constant
    lead: float = 0.0  # of the paper's segments over the course, if they beat it
    seen: set[bytes] = field(default_factory=set)

    def is_open(self) -> bool:
        """Whether its segments are the paper's, are new, and are not those of its setting."""
        answer, best = self.answer, self.answer.best
        key = answer.series.positions[best.bounds[1:-1]].tobytes() + best.orders.tobytes()
        if answer.course is not None or key in self.seen:
            return False
        self.seen.add(key)
        return answer.solution.dispersion != self.setting.dispersion or not self.setting.is_fitted_to(answer)


def is_plain(case: Case, options: Options) -> bool:
    outright = options.variance == "negative-binomial" or options.spikes is True or options.has_course
    return case.terms.is_flat and not (options.is_automatic or outright)


def has_room(n: int, options: Options) -> bool:
    return options.has_segments and (options.n_changes or 0) < n // options.least_rows


def _first_problem(setting: Setting) -> Problem:
    if setting.options.dispersion != "auto":
        return setting.problem()
    share = float(np.clip(1 - tuning.MISSED_CHI_SQUARE / setting.series.n, *tuning.DISPERSION_SHARES))
    return setting.problem(dispersion=max(share * setting.dispersion, DISPERSION_FLOOR))


def _first_answers(settings: list[Setting], options: Options, progress: Progress) -> list[Fitting]:
    roomy = [s for s in settings if has_room(s.series.n, options) and not s.job.pins.any()]
    solutions = driver.search(list(map(_first_problem, roomy)), options, progress)
    owns = {setting: setting.answer(solution) for setting, solution in zip(roomy, solutions, strict=True)}
    if not options.has_course:
        return [Fitting(setting, owns[setting]) for setting in settings]
    fittings = list(map(Fitting, settings, answers_of(settings)))
    _contest(fittings, settings, owns, options)
    # A course that loses changes must win again.
    winners = [(fitting, fitting.setting) for fitting in fittings if fitting.answer.course is not None]
    pairs = pruned([first for _, first in winners], [fitting.answer for fitting, _ in winners], options)
    for (fitting, _), pair in zip(winners, pairs, strict=True):
        fitting.setting, fitting.answer = pair
    again = [(fitting, first) for fitting, first in winners if fitting.setting is not first]
    if not options.min_change:
        _contest([fitting for fitting, _ in again], [first for _, first in again], owns, options)
    return fittings


def _contest(
    fittings: list[Fitting], firsts: list[Setting], owns: dict[Setting, Answer], options: Options
) -> None:
    pairs = [(fitting, first) for fitting, first in zip(fittings, firsts, strict=True) if first in owns]
    margins = leads([fitting.answer for fitting, _ in pairs], [owns[first] for _, first in pairs], options)
    for (fitting, first), lead in zip(pairs, margins, strict=True):
        segmented = owns[first]
        fitting.answer = with_report(fitting.answer, segmented, lead, options)
        fitting.course = None if lead == -np.inf else (fitting.setting, fitting.answer)
        if lead == -np.inf or (lead <= 0 and not segmented.lingers):
            fitting.setting, fitting.answer = first, segmented
            fitting.lead = -lead if np.isfinite(lead) else 0.0


def _conclude(fitting: Fitting, first: Setting, would_bend: bool) -> None:
    if fitting.answer.course is None and fitting.course and fitting.answer.lingers:
        ((fitting.setting, fitting.answer),) = pruned([fitting.course[0]], [fitting.course[1]], first.options)
    answer, changes = fitting.answer, fitting.answer.best.orders.size - 1
    is_free = first.options.has_course and first.options.n_changes is None
    lead = fitting.lead if answer.course is None else 0.0
    rivals = {"changes": is_free and changes_rival_a_season(first, changes, lead), "bends": would_bend}
    fitting.answer = answer._replace(rivals=tuple(filter(rivals.get, rivals)))


def refitted(settings: Sequence[Setting], answers: Sequence[Answer], options: Options) -> list[Setting]:
    """Each setting estimated again under the paper's segments. With feedback, only the dispersion is."""
    refits = dict[Setting, Setting]()
    pairs = list(zip(settings, answers, strict=True))
    echoing = [(s, a) for s, a in pairs if a.has_feedback and options.dispersion == "auto"]
    for (setting, _), (pearson, _) in zip(echoing, likelihoods([a for _, a in echoing]), strict=True):
        state = setting.job.state._replace(dispersion=np.float64(max(pearson, DISPERSION_FLOOR)))
        refits[setting] = Setting(setting.job._replace(state=state), setting.series, options, setting.rivals)
    jobs = {s: s.job_for(a) for s, a in pairs if not (a.has_feedback or s.is_fitted_to(a))}
    new = settings_after(list(jobs.values()), [setting.series for setting in jobs], batches.REFIT, options)
    refits.update(zip(jobs, new, strict=True))
    return [refits.get(setting, setting) for setting in settings]


def carried_over(answer: Answer, setting: Setting) -> Problem:
    """A new setting's problem, with an answer's segments as its start. Spikes may have moved the rows."""
    best, old, new = answer.best, answer.series.positions, setting.series.positions
    if new is not old:
        best = best._replace(bounds=np.array([0, *new.searchsorted(old[best.bounds[1:-1]]), len(new)]))
    return setting.problem(best)


def _needs_search(answer: Answer, new: Setting) -> bool:
    """Whether the new setting could have a better segmentation than the answer's."""
    old = answer.series
    series = new.series
    options = new.options
    orders = answer.best.orders
    if options.method != "hybrid" or old.spikes.tolist() != series.spikes.tolist():
        return True
    if series.baseline is not old.baseline and np.abs(series.scale / old.scale - 1).max() > _NEGLIGIBLE:
        return True
    means = new.job.state.means[old.positions]
    shift = new.dispersion * series.variance(means) / (answer.solution.dispersion * old.variance(means)) - 1
    is_settled = not new.job.rules.own_lags and new.is_fitted_to(answer)
    if orders.size == 1 and (orders[0] <= options.min_order or is_settled):
        shift = np.minimum(shift, 0)  # More noise can only favour a simpler answer, and this one stands.
    return bool(np.abs(shift).mean() > _NEGLIGIBLE)


def _has_same_fits(old: CountSeries, new: CountSeries) -> bool:
    parts = ("kappa", "baseline", "spike_means")
    return old is new or all(np.array_equal(getattr(old, part), getattr(new, part)) for part in parts)


def _again(fittings: list[Fitting], options: Options, progress: Progress) -> None:
    sought, stale, kept = (list[tuple[Fitting, Problem]]() for _ in range(3))
    for fitting in fittings:
        answer, problem = fitting.answer, carried_over(fitting.answer, fitting.setting)
        is_stale = not _has_same_fits(answer.series, problem.series)
        group = sought if _needs_search(answer, fitting.setting) else stale if is_stale else kept
        group.append((fitting, problem))
    solutions = driver.search([problem for _, problem in sought], options, progress)
    solutions = [new.after(old.answer.solution) for new, (old, _) in zip(solutions, sought, strict=True)]
    earlier = [fitting.answer.solution for fitting, _ in stale + kept]
    fitted = driver.given([problem for _, problem in stale], options)
    fitted = [new.after(old) for new, old in zip(fitted, earlier, strict=False)] + earlier[len(stale) :]
    solutions += restated([problem for _, problem in stale + kept], fitted, earlier)
    for (fitting, _), solution in zip(sought + stale + kept, solutions, strict=True):
        fitting.answer = fitting.setting.answer(solution)


def _alternate(pending: list[Fitting], options: Options, progress: Progress) -> None:
    for _ in range(_MOST_SEARCHES):
        if not (pending := [fitting for fitting in pending if fitting.is_open()]):
            return
        settings = refitted([f.setting for f in pending], [f.answer for f in pending], options)
        for fitting, setting in zip(pending, settings, strict=True):
            fitting.setting = setting
        _again(pending, options, progress)
    for fitting in filter(Fitting.is_open, pending):
        unsettled = fitting.answer.solution._replace(dispersion_settled=False)
        fitting.answer = fitting.answer._replace(solution=unsettled)


def solve_course(
    cases: Sequence[Case], options: Options, progress: Progress
) -> tuple[list[Setting], list[Fitting]]:
    if has_room(n := cases[0].series.n, options):
        hybrid.prepare(Problem(cases[0].series, criterion_for(n, options)), options)
    progress.begin("Course, seasons, variance and spikes")
    settings = searched(cases, options)
    fittings = _first_answers(settings, options, progress)
    _alternate(fittings, options, progress)
    checks_slope = options.trend is True and options.has_course
    bends = would_bend(settings, options) if checks_slope else [False] * len(settings)
    for parts in zip(fittings, settings, bends, strict=True):
        _conclude(*parts)
    return settings, fittings


def solve(cases: Sequence[Case], options: Options, progress: Progress) -> list[Answer]:
    """Fit each series. An answer does not depend on the other series."""

    def answers(are_plain: bool, batch: list[Case]) -> list[Answer]:
        if not are_plain:
            return [fitting.answer for fitting in solve_course(batch, options, progress)[1]]
        problems = [Problem(case.series, criterion_for(case.series.n, options)) for case in batch]
        return list(map(Answer, [case.series for case in batch], driver.settle(problems, options, progress)))

    return by_kind(answers, cases, (is_plain(case, options) for case in cases))
