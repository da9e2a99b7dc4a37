"""A whole fit of a batch of series: the course, then the paper's segments in turn with their terms."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from gpuinar.common.progress import Progress
from gpuinar.course import batches, courses
from gpuinar.course.answers import Answer, leads, likelihoods, restated, with_report
from gpuinar.course.setting import Case, Setting, answers_of, settings_after
from gpuinar.model import tuning
from gpuinar.model.criterion import DISPERSION_FLOOR
from gpuinar.model.options import Options
from gpuinar.model.series import CountSeries
from gpuinar.segments import driver, hybrid
from gpuinar.segments.problem import Problem, criterion_for

_MOST_SEARCHES = 10
# If no variance or mean moves by more than this share, "hybrid" does not search again.
_NEGLIGIBLE = 0.05


@dataclass
class Fitting:
    """One series on its way to an answer."""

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
        return not (
            answer.solution.dispersion == self.setting.dispersion and self.setting.is_fitted_to(answer)
        )


def is_plain(case: Case, options: Options) -> bool:
    """Whether nothing is given or left to choose beyond the paper's model and its dispersion."""
    outright = options.variance == "negative-binomial" or options.spikes is True or options.has_course
    return case.terms.is_flat and not (options.is_automatic or outright)


def has_room(n: int, options: Options) -> bool:
    """Whether the paper's segments compete, and so many of them fit as were asked for."""
    return options.has_segments and (options.n_changes or 0) < n // options.least_rows


def _first_problem(setting: Setting) -> Problem:
    if setting.options.dispersion != "auto":
        return setting.problem()
    share = min(
        max(1 - tuning.MISSED_CHI_SQUARE / setting.series.n, tuning.DISPERSION_SHARES[0]),
        tuning.DISPERSION_SHARES[1],
    )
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
    pruned = courses.pruned(
        [first for _, first in winners], [fitting.answer for fitting, _ in winners], options
    )
    for (fitting, first), pair in zip(winners, pruned, strict=True):
        fitting.setting, fitting.answer = pair
        if fitting.setting is not first and not options.min_change:
            _contest([fitting], [first], owns, options)
    return fittings


def _contest(
    fittings: list[Fitting], firsts: list[Setting], owns: dict[Setting, Answer], options: Options
) -> None:
    """Put the paper's segments in place of each course that they beat, unless their lags linger."""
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
    """Go back to the course if the paper's segments have come to linger, and name the answer's rivals."""
    if fitting.answer.course is None and fitting.course and fitting.answer.lingers:
        ((fitting.setting, fitting.answer),) = courses.pruned(
            [fitting.course[0]], [fitting.course[1]], first.options
        )
    answer, changes = fitting.answer, fitting.answer.best.orders.size - 1
    is_free = first.options.has_course and first.options.n_changes is None
    lead = fitting.lead if answer.course is None else 0.0
    rivals = {
        "changes": is_free and courses.changes_rival_a_season(first, changes, lead),
        "bends": would_bend,
    }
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
    """Each answer under its new setting: searched for again, fitted again, or only restated."""
    sought, stale, kept = (list[tuple[Fitting, Problem]]() for _ in range(3))
    for fitting in fittings:
        answer, problem = fitting.answer, carried_over(fitting.answer, fitting.setting)
        is_stale = not _has_same_fits(answer.series, problem.series)
        (sought if _needs_search(answer, fitting.setting) else stale if is_stale else kept).append(
            (fitting, problem)
        )
    solutions = driver.search([problem for _, problem in sought], options, progress)
    solutions = [
        new.after(fitting.answer.solution) for new, (fitting, _) in zip(solutions, sought, strict=True)
    ]
    earlier = [fitting.answer.solution for fitting, _ in stale + kept]
    fitted = driver.given([problem for _, problem in stale], options)
    fitted = [new.after(old) for new, old in zip(fitted, earlier, strict=False)] + earlier[len(stale) :]
    solutions += restated([problem for _, problem in stale + kept], fitted, earlier)
    for (fitting, _), solution in zip(sought + stale + kept, solutions, strict=True):
        fitting.answer = fitting.setting.answer(solution)


def _alternate(pending: list[Fitting], options: Options, progress: Progress) -> None:
    """Estimate each setting under its answer and search again, until a segmentation repeats."""
    for _ in range(_MOST_SEARCHES):
        if not (pending := [fitting for fitting in pending if fitting.is_open()]):
            return
        settings = refitted([f.setting for f in pending], [f.answer for f in pending], options)
        for fitting, setting in zip(pending, settings, strict=True):
            fitting.setting = setting
        _again(pending, options, progress)
    for fitting in filter(Fitting.is_open, pending):
        fitting.answer = fitting.answer._replace(
            solution=fitting.answer.solution._replace(dispersion_settled=False)
        )


def solve_course(
    cases: Sequence[Case], options: Options, progress: Progress
) -> tuple[list[Setting], list[Fitting]]:
    """The settings of the courses, and the answers under the default model."""
    if has_room(n := cases[0].series.n, options):
        hybrid.prepare(Problem(cases[0].series, criterion_for(n, options)), options)
    progress.begin("Course, seasons, variance and spikes")
    settings = courses.searched(cases, options)
    fittings = _first_answers(settings, options, progress)
    _alternate(fittings, options, progress)
    checks_slope = options.trend is True and options.has_course
    bends = courses.would_bend(settings, options) if checks_slope else [False] * len(settings)
    for parts in zip(fittings, settings, bends, strict=True):
        _conclude(*parts)
    return settings, fittings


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
    fittings = iter(solve_course(others, options, progress)[1] if others else ())
    return [
        Answer(case.series, next(solutions)) if is_so else next(fittings).answer
        for case, is_so in zip(cases, plain, strict=True)
    ]
