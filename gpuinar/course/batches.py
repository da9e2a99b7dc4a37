"""Series as the course kernel takes them, its runs on many, and what the searches see of its states."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from gpuinar.course.answers import SETTLED, Answer, FittedCourse, course_answers
from gpuinar.course.candidates import Candidates, seeks_periods
from gpuinar.course.kernel import state as course_state
from gpuinar.course.kernel.rounds import CUTS, FINE, LAGS, TERMS, TILTED, WHOLE, Restart, Rivals, fit_course
from gpuinar.course.kernel.state import A_STEP, FLAT, FRESH, TURN, CourseData, CourseRules, CourseState
from gpuinar.data.periods import Exposed, found_periods
from gpuinar.engine.devices import hardware_of, select_devices
from gpuinar.engine.scheduler import Job, padded, run_jobs
from gpuinar.model import long_size, size_class, tuning
from gpuinar.model.course import BEND, STEP, Course, even_spacing, lag_ceiling
from gpuinar.model.criterion import MAX_ORDER
from gpuinar.model.options import Options
from gpuinar.model.series import CountSeries
from gpuinar.model.terms import Terms, unit_of
from gpuinar.segments.problem import Problem, Segmentation, Solution, criterion_for

_FINISH = Restart(LAGS, LAGS, tolerance=1e-4, precision=1e-6, most_rounds=40, competes=False, is_settled=True)
_FLAT = Restart(CUTS, slopes=False, most_rounds=5)
_NUDGE = Restart(CUTS, explores=False, passes=5, precision=0.01, most_rounds=1)
# For a given number of changes.
COUNTED = (
    Restart(CUTS, is_counted=True),
    Restart(CUTS, keep_lags=False, is_counted=True),
    _FLAT._replace(is_counted=True),
    _NUDGE._replace(is_counted=True),
    _FINISH,
)
SEARCH = (
    Restart(TERMS, most_rounds=24, competes=False),
    # Short pieces leave the lags nothing to soak up, and the search then keeps those that pay.
    Restart(LAGS, segments=FINE, keep_lags=False),
    Restart(LAGS, segments=FINE, keep_lags=False, bare_rounds=3, most_rounds=12),
    Restart(LAGS, segments=TILTED, keep_lags=False, bare_rounds=2, most_rounds=12),
    Restart(LAGS, LAGS, segments=WHOLE, tolerance=10.0),
    Restart(CUTS, keep_lags=False, slow=False),
    _FLAT._replace(price=0.7),
    _NUDGE,
    *COUNTED,
)
# For changes at given places, whose kinds are still to choose.
PLACED = (Restart(TERMS, most_rounds=24, competes=False), _FLAT, _FINISH)
# For slopes of their own, where there was one for all.
BENDING = (Restart(CUTS), SEARCH[1])
REFIT = (_FINISH._replace(first_stage=TERMS, is_settled=False),)
# The lines alone, under the lags as they are.
LINES = (_FINISH._replace(first_stage=TERMS, last_stage=TERMS, most_rounds=1, is_settled=False),)


class CourseJob(NamedTuple):
    """One series, and the state that its fit sets out from."""

    counts: np.ndarray
    candidates: Candidates
    rules: CourseRules
    state: CourseState
    pins: np.ndarray


def padded_size(length: int) -> int:
    """The positions that a series is padded to. Each size compiles anew, so the cheap ones are far apart."""
    return size_class(length, 256, 4) if length <= tuning.LONG else long_size(length, tuning.LONG)


def slots_for(size: int, segments: int) -> int:
    """The room for segments: as many as a search could want, or more if so many are given."""
    return size_class(segments, size // 8 if size <= tuning.LONG else size // 32)


def _job(job: CourseJob, wide: bool) -> Job:
    counts, candidates, rules, state, pins = job
    size, exposure = len(pins), candidates.terms.exposure
    logs = np.zeros(0) if exposure is None else np.log(exposure) - np.log(exposure).mean()
    observed = padded(np.nan_to_num(counts, nan=-1), size, -1)
    data = CourseData(observed, padded(logs, size), candidates.columns(size), pins)
    kernel = partial(fit_course, layers=size_class(int(rules.changes) + 1, 8, 4), wide=wide)
    return Job(kernel, (data, state, candidates.pairs, rules), size)


def run(
    jobs: Sequence[CourseJob], starts: Sequence[Restart], device: str | None
) -> list[tuple[CourseState, Rivals]]:
    """Each job's state after these starts. Unused starts pad the list, so that one program serves all."""
    devices = select_devices(device)
    starts = [*starts, *[_FINISH._replace(most_rounds=0)] * (len(SEARCH) - len(starts))]
    plan: Any = Restart(*map(np.array, zip(*starts, strict=True)))
    return run_jobs([_job(job, hardware_of(devices).wide) for job in jobs], plan, devices=devices)


class Case(NamedTuple):
    series: CountSeries
    terms: Terms
    periods: dict[str, float] | None


def _rules(n: int, terms: Terms, options: Options) -> CourseRules:
    criterion, chooses = criterion_for(n, options), options.is_automatic
    span = options.course_span(n) if options.has_course else criterion.shortest
    spike_span = max(min(criterion.shortest, int(tuning.LONGEST_SPIKE * n)), span)
    values: Any = {
        "span": span,
        "spike_span": spike_span if (chooses if options.spikes == "auto" else options.spikes) else 0,
        "min_order": criterion.min_order,
        "max_order": criterion.max_order,
        "ceiling": lag_ceiling(n),
        "dispersion": 0.0 if isinstance(options.dispersion, str) else options.dispersion,
        "variance": {"poisson": 0, "auto": int(chooses), "negative-binomial": 2}[options.variance],
        "trend": terms.trend_column if terms.trend else -1,
        "steps": options.trend != "bends",
        "slopes": options.may_bend,
        "changes": options.n_changes if options.has_course and options.n_changes is not None else -1,
    }
    values |= {"placed": False, "own_lags": False, "choose": True, "frozen": False, "excerpt": False}
    return CourseRules(**values)


def _found(cases: Sequence[Case], options: Options) -> list[list[float]]:
    seekers = [i for i, case in enumerate(cases) if seeks_periods(case.terms, case.periods, options)]
    asked = {i: Exposed(cases[i].series, cases[i].terms.exposure) for i in seekers}
    periods = dict(zip(asked, found_periods(list(asked.values())), strict=True))
    return [periods.get(i, []) for i in range(len(cases))]


def first_jobs(cases: Sequence[Case], options: Options, barred: Sequence[float] = ()) -> list[CourseJob]:
    """The start of each fit: equal pieces, and no effects, lags or spikes. Like series share their arrays."""
    jobs, shared = [], dict[Any, CourseJob]()
    for index, (case, shown_periods) in enumerate(zip(cases, _found(cases, options), strict=True)):
        series, terms, periods = case
        key: Any = index
        has_own_arrays = any(part is not None for part in (terms.exposure, terms.covariates, terms.shifts))
        if series.n == terms.length and not (has_own_arrays or terms.has_calendar):
            key = series.n, terms.trend, terms.seasons, tuple((periods or {}).items()), *shown_periods
        if key not in shared:
            candidates = Candidates.of(series.positions, terms, periods, shown_periods, options, barred)
            # Columns of zeros cost less than another program, except in a long series.
            if terms.length <= tuning.LONG:
                candidates = replace(candidates, least_width=course_state.FEWEST_COLUMNS)
            shared[key] = first_job(series, candidates, options, series.n, terms.length)
        job = shared[key]
        logs = np.full(len(job.pins), np.log(series.response.mean() + 0.01))
        jobs.append(job._replace(counts=series.counts, state=job.state._replace(logs=logs)))
    return jobs


def observed_from(counts: np.ndarray, positions: Any) -> np.ndarray:
    """The first observed position from each of these on."""
    (seen,) = (counts >= 0).nonzero()
    return seen[seen.searchsorted(positions)]


def first_job(
    series: CountSeries, candidates: Candidates, options: Options, rows: int, length: int
) -> CourseJob:
    """Under the rules for a series of so many ``rows``, and padded as one of that ``length`` is."""
    n, size, width = series.n, padded_size(length), candidates.width
    rules = _rules(rows, candidates.terms, options)
    fewest = min(tuning.FEWEST_FIRST_PIECES, n // tuning.SHORTEST_FIRST_PIECE)
    pieces = min(max(round(n / tuning.FIRST_PIECE), fewest), tuning.MOST_FIRST_PIECES)
    spacing = max(int(even_spacing(n / max(pieces, 1))), 2 * int(rules.span))
    places = series.positions[spacing : n - spacing // 2 + 1 : spacing]
    slots = slots_for(size, int(rules.changes) + 1)
    pins = np.zeros(size, np.int8)
    pins[
        (pinned := observed_from(series.counts, [pattern.start for pattern in candidates.terms.patterns[1:]]))
    ] = A_STEP
    apart = [at for at in places if not np.any(np.abs(pinned - at) < tuning.SHORTEST_FIRST_PIECE)]
    places = np.union1d(pinned, apart).astype(int)
    fields: Any = {
        "codes": _codes(size, places, FLAT if rules.steps else TURN),
        "logs": np.zeros(size),
        "alpha": np.zeros((slots, MAX_ORDER)),
        "orders": np.full(slots, rules.min_order, np.int32),
        "coefficients": candidates.guesses(),
        "active": candidates.pairs.forced,
        "covariance": np.zeros((width, width)),
        "dispersion": np.float64(1),
        "kappa": np.float64(0),
        "spikes": np.zeros(size, bool),
        "stand_ins": np.ones(size),
        "means": np.ones(size),
    }
    return CourseJob(series.counts, candidates, rules, CourseState(**fields), pins)


def _codes(size: int, places: np.ndarray, code: int) -> np.ndarray:
    codes = np.zeros(size, np.int32)
    codes[places], codes[0] = code, FLAT if code == FLAT else FRESH
    return codes


def with_room(job: CourseJob, segments: int) -> CourseJob:
    alpha = job.state.alpha
    orders = job.state.orders
    slots = slots_for(len(job.pins), segments)
    state = job.state._replace(alpha=alpha[:1].repeat(slots, axis=0), orders=orders[:1].repeat(slots))
    return job._replace(state=state)


def with_changes_at(job: CourseJob, places: np.ndarray) -> CourseJob:
    state = with_room(job, len(places) + 1).state
    rules = job.rules
    size = len(job.pins)
    pins, places = np.zeros(size, np.int8), observed_from(job.counts, places)
    pins[places] = np.maximum(job.pins[places], course_state.ANY_CHANGE)
    code = TURN if not rules.steps else FRESH if rules.slopes else FLAT
    state = state._replace(codes=_codes(size, places, code))
    fixed: Any = {"placed": True, "changes": -1}
    return job._replace(state=state, pins=pins, rules=rules._replace(**fixed))


class Setting:
    """The baseline, variance and spikes of a job's state, and its course.

    Attributes:
        dispersion: The state's phi.
        terms: The terms that the state keeps, or ``None`` if its baseline is flat.
        series: For the paper's segments. It is ``earlier`` itself if that is no different.
        rivals: What each start of the kernel came to.
    """

    def __init__(self, job: CourseJob, earlier: CountSeries, options: Options, rivals: Rivals) -> None:
        self.job, self.options, self.rivals, state = job, options, rivals, job.state
        self.dispersion = float(state.dispersion)
        terms = job.candidates.chosen(state.coefficients, state.covariance, state.active)
        self.terms = None if terms.is_flat else terms
        baseline = None if self.terms is None else terms.baseline() / unit_of(terms.baseline())
        (spikes,) = state.spikes.nonzero()
        self.series = earlier.under(baseline, float(state.kappa), spikes, state.means[spikes])

    @cached_property
    def course(self) -> Course:
        """The state's course, for a unit of the terms' own baseline."""
        state = self.job.state
        (starts,) = state.codes.nonzero()
        kinds = state.codes[starts] & (STEP | BEND)
        sloped = state.codes[starts] >= course_state.SLOPED
        kinds[1:] &= np.where(sloped[1:] | sloped[:-1] | (kinds[1:] == BEND), STEP | BEND, STEP)
        logs = state.logs[starts]
        slopes = np.where(sloped, state.logs[starts + 1] - state.logs[starts], 0)
        if self.terms is not None and self.terms.patterns:
            # A pattern may start on a closed day.
            dates = [pattern.start for pattern in self.terms.patterns[1:]]
            rows = starts.copy()
            starts[starts.searchsorted(dates)] = dates
            logs = logs - slopes * (rows - starts) - self.terms.offsets_at(starts)
        if self.job.rules.steps:
            # Counts that are all zero have no slope, and no line runs into them or out of them.
            totals = np.add.reduceat(self.series.response, self.series.positions.searchsorted(starts))
            is_empty, ends = totals == 0, np.append(starts[1:], len(self.series.counts)) - starts
            logs = np.where(is_empty, np.minimum(logs, logs + slopes * ends), logs)
            slopes, sloped = np.where(is_empty, 0, slopes), sloped & ~is_empty
            beside = np.flatnonzero(is_empty[1:] | is_empty[:-1]) + 1
            kinds[beside] = np.where(sloped[beside] | sloped[beside - 1], STEP | BEND, STEP)
        return Course(
            length=len(self.series.counts),
            starts=starts,
            kinds=kinds.astype(np.int64),
            sloped=sloped,
            log_levels=logs - self.job.candidates.centre(self.terms),
            slopes=slopes,
            alpha=state.alpha[0, : state.orders[0]],
        )

    def problem(self, previous: Segmentation | None = None, dispersion: float | None = None) -> Problem:
        criterion = criterion_for(self.series.n, self.options)
        return Problem(self.series, replace(criterion, dispersion=dispersion or self.dispersion), previous)

    def answer(self, solution: Solution) -> Answer:
        return Answer(self.series, solution, self.terms)

    def is_fitted_to(self, answer: Answer) -> bool:
        """Whether it was estimated under the very segments of this answer, which are the paper's."""
        state, best = self.job.state, answer.best
        starts = self.series.positions.searchsorted(state.codes.nonzero()[0])
        is_same_model = self.job.rules.own_lags or (len(starts) == 1 and state.codes[0] == FLAT)
        is_same_model &= self.job.rules.own_lags or state.alpha[0].sum() < self.job.rules.ceiling - 1e-6
        fitted = Segmentation(np.append(starts, self.series.n), state.orders[: len(starts)], np.nan)
        return bool(is_same_model) and not answer.has_feedback and best.same_as(fitted)

    def job_for(self, answer: Answer) -> CourseJob:
        """The job that fits the terms, the variance and the spikes again, to the paper's segments."""
        best, job = answer.best, self.job
        size, count = len(job.pins), best.orders.size
        alpha = np.zeros((slots := slots_for(size, count), MAX_ORDER))
        orders = np.zeros(slots, np.int32)
        alpha[:count], orders[:count] = answer.solution.fits.theta[:, 1:], best.orders
        # A spike stands in as a count over the baseline now, and no longer over the level.
        stand_ins = job.state.stand_ins * (1 if job.rules.own_lags else np.exp(job.state.logs.clip(-45, 45)))
        codes = _codes(size, answer.series.positions[best.bounds[1:-1]], FLAT)
        fixed: Any = {"own_lags": True, "choose": False, "span": self.options.least_rows}
        state = job.state._replace(codes=codes, alpha=alpha, orders=orders, stand_ins=stand_ins)
        return job._replace(rules=job.rules._replace(**fixed), state=state)


def settings_after(
    jobs: Sequence[CourseJob], earlier: Sequence[CountSeries], starts: Sequence[Restart], options: Options
) -> list[Setting]:
    outcomes = zip(jobs, earlier, run(jobs, starts, options.device), strict=True)
    return [Setting(job._replace(state=new), old, options, rivals) for job, old, (new, rivals) in outcomes]


def answers_of(settings: Sequence[Setting], reason: str = SETTLED) -> list[Answer]:
    courses = [FittedCourse.of(s.series, s.course, s.dispersion, s.terms) for s in settings]
    return course_answers(courses, reason)
