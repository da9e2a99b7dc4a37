"""A fit's data and its statistics. Reports, plots and storage read this, and know nothing of ``Result``."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from gpuinar.common import DataError, Frozen, GpuinarWarning, pd, progress_bar, waiting
from gpuinar.course.answers import FittedCourse
from gpuinar.course.effects import effects, statement
from gpuinar.data.calendar_terms import carried_on
from gpuinar.data.calendars.time_index import future_index
from gpuinar.data.columns import future_terms
from gpuinar.inference.diagnostics import Diagnostics, diagnose
from gpuinar.inference.drift.grade import Grade, grades
from gpuinar.inference.evidence import RunnerUp, evidence, p_values, runner_up
from gpuinar.inference.fitted import FittedModel
from gpuinar.inference.forecast import Forecast, forecast
from gpuinar.inference.intervals import intervals
from gpuinar.inference.sizes import Size, sizes
from gpuinar.model import WIDTH, CountSeries, Course, Options, Terms, share_of_trials, unit_of
from gpuinar.model.options.values import checked_horizon, checked_level


@dataclass(frozen=True, eq=False, kw_only=True)
class Segment(Frozen):
    """``counts[start:stop]``, with conditional mean ``gamma + sum(alpha[k] * x[t - 1 - k])``.

    With a baseline, that holds for the counts and their means divided by it. With feedback, ``beta`` times
    the last mean is added. Under the course, each lag is first moved to the present level, and ``gamma`` is
    ``1 - sum(alpha)`` times the segment's mean level.

    Attributes:
        alpha, alpha_se: Coefficients of lags 1 to ``order`` and their sandwich standard errors.
        gamma, gamma_se: The innovation mean and its standard error.
        n: The number of observations, which leaves out missing ones.
        level: Their mean.
        on_bound: The estimates that lie on a bound, where standard errors are only a rough guide:
            "gamma", "alpha1", "alpha2", ..., and "alpha_sum" for the stationarity bound.
        beta, beta_se: The coefficient of the last mean and its standard error; both 0 without feedback.
        rate: The mean count for a unit of baseline, spikes left out. Without either, it is ``level``.
        slope: The change in the logarithm of the level for a step of time; 0 if the segment is flat.
            With ``trend=True`` it is the slope that all share, which is part of the baseline.
    """

    start: int
    stop: int
    order: int
    alpha: np.ndarray
    gamma: float
    alpha_se: np.ndarray
    gamma_se: float
    n: int
    level: float
    on_bound: tuple[str, ...]
    beta: float = 0.0
    beta_se: float = 0.0
    rate: float = None  # type: ignore[assignment]
    slope: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.rate is None:
            object.__setattr__(self, "rate", self.level)


@dataclass(frozen=True, eq=False, kw_only=True)
class SearchReport(Frozen):
    """How the search went. With automatic dispersion, the first four describe the last search.

    Attributes:
        stop_reason: Why it stopped.
        history: The best MDL by generation, the first population included. Empty without a GA.
        island_history: The same for each island, shape ``(generations + 1, islands)``.
        annealing_wins: How often annealing improved an island's best child.
        fits: The number of segments fitted.
        round_trips: How often the host waited for a device.
    """

    stop_reason: str
    history: np.ndarray
    island_history: np.ndarray
    annealing_wins: int
    fits: int
    round_trips: int


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Record(Frozen):
    """The data of a result.

    Attributes:
        counts: The series as fitted, in float64, with NaN where an observation is missing.
        index: Its pandas index, with absent dates filled in, or ``None``.
        name: Its name, or ``None``.
        segments: The fitted segments, in order.
        mdl: The criterion at ``dispersion``. Values at different dispersions cannot be compared.
        dispersion: The phi that divides the quasi log-likelihood.
        proven_optimal: Whether an exact search proved that no admissible segmentation scores better.
        penalty: For ``penqlik``, the penalty for each segment; otherwise ``None``.
        options: The options that were given.
        search: How the search went.
        notes: What was done to the input, and any warning that the fit gave.
        spikes: The positions of counts that no segment explains, which the fit leaves out.
        kappa: The variance of a count is ``dispersion * mean * (1 + kappa * mean)``.
        level_only: Whether all segments share one order and one alpha, so that only the level changes.
        device: What the fit ran on, or ``None`` for a result saved without that.
    """

    counts: np.ndarray
    index: pd.Index | None
    name: Hashable
    segments: tuple[Segment, ...]
    mdl: float
    dispersion: float
    proven_optimal: bool
    penalty: float | None
    options: Options
    search: SearchReport
    notes: tuple[str, ...]
    spikes: tuple[int, ...] = ()
    kappa: float = 0.0
    level_only: bool = False
    device: str | None = None
    _spike_means: tuple[float, ...] = ()
    _terms: Terms | None = None
    _course: Course | None = None  # None for the paper's segments
    _grade: Grade | None = None  # None until it is asked for

    @cached_property
    def baseline(self) -> np.ndarray:
        """The factor ``s`` that exposure, seasons, covariates and trend give each mean; 0 at closed times."""
        values = terms_of(self).baseline() * ~terms_of(self).closed
        values.flags.writeable = False
        return values

    @cached_property
    def course(self) -> np.ndarray:
        """The level at each position, for a unit of baseline: ``baseline * course`` is the expected count.

        It is made of flat or sloping pieces. With the paper's segments, it is each segment's rate.
        """
        if self._course is None:
            rates, lengths = zip(*((s.rate, s.stop - s.start) for s in self.segments), strict=True)
            values = np.repeat(rates, lengths)
        else:
            values = self._course.drawn()
        values.flags.writeable = False
        return values

    @property
    def model(self) -> str:
        """The model that was chosen, in plain words."""
        is_sloped = self._course is not None and bool(self._course.sloped.any())
        form = len(self.segments), self.level_only, self.options.feedback, is_sloped
        return statement(self._terms, self.kappa, *form)

    @property
    def seasons(self) -> tuple[float, ...]:
        """The periods, in steps, of the seasons in the baseline."""
        return tuple(dict.fromkeys(season.period for season in terms_of(self).seasons))

    @property
    def change_points(self) -> tuple[int, ...]:
        """The position at which each new segment starts: a slice bound, and the paper's tau."""
        return tuple(segment.start for segment in self.segments[1:])

    @property
    def firm_points(self) -> tuple[int, ...]:
        """The change points that still pay when the level may drift and the noise may linger.

        The others could be turns of a level that only wanders. With the paper's segments, and so under the
        plain model, a change is also firm if the lags on its two sides clearly differ.
        """
        return tuple(compress(self.change_points, grade_of(self).firm)) if self.change_points else ()

    @property
    def orders(self) -> tuple[int, ...]:
        """Each segment's autoregressive order."""
        return tuple(segment.order for segment in self.segments)

    @property
    def change_labels(self) -> tuple[Any, ...]:
        """The label (the date) of each new segment's first observation; without an index, its position."""
        return self.change_points if self.index is None else tuple(self.index[list(self.change_points)])

    @property
    def n(self) -> int:
        """The number of observations, which leaves out missing ones."""
        return sum(segment.n for segment in self.segments)

    @property
    def n_missing(self) -> int:
        """The number of missing observations. Closed times count neither here nor in ``n``."""
        return len(self.counts) - self.n - int(terms_of(self).closed.sum())

    @cached_property
    def _model(self) -> FittedModel:
        counts = np.where(terms_of(self).closed, np.nan, self.counts)
        spikes = np.array(self.spikes, np.int64)
        series = CountSeries(counts, None, self.kappa, spikes, np.array(self._spike_means))
        if self._course is not None:
            fitted = FittedCourse.of(series, self._course, self.dispersion, self._terms)
            return FittedModel.of(fitted, self.options)
        unit = 1.0 if self._terms is None else unit_of(self._terms.baseline())
        theta = np.zeros((len(self.segments), WIDTH))
        for row, segment in zip(theta, self.segments, strict=True):
            row[0], row[1 : segment.order + 1] = segment.gamma * unit, segment.alpha
        betas = np.array([segment.beta for segment in self.segments])
        if self._terms is not None:
            series = series.with_baseline(self._terms.baseline() / unit)
        bounds = np.searchsorted(series.positions, [0, *self.change_points, len(self.counts)])
        fit = bounds, np.array(self.orders), theta / (1 - betas[:, None])
        return FittedModel(
            series, *fit, self.options, self.dispersion, betas, self.level_only, self._terms, unit
        )

    @cached_property
    def _evidence(self) -> tuple[float, ...]:
        with waiting("Weighing the evidence"):
            return evidence(self._model)

    def effects(self, level: float = 0.95) -> pd.DataFrame:
        """The covariates, the trend and the seasons as ratios of rates, with errors and intervals."""
        return effects(self._terms, self.index, checked_level(level))

    def sizes(self, level: float = 0.95) -> tuple[Size, ...]:
        """For each change, the jump in the rate, as ``(ratio, low, high)``. It is 1 at a bend.

        The interval takes the places of the changes as known.
        """
        return sizes(self._model, level)

    def p_values(self, replicates: int = 199, *, progress: bool | None = None) -> tuple[float, ...]:
        """For each change, how often a search finds one as strong in series simulated without it.

        So the choice of its place is allowed for. The smallest possible value is ``1 / (replicates + 1)``.
        Each change costs ``replicates`` searches. One result always gives the same values.
        """
        with progress_bar(progress) as bar:
            return p_values(self._model, replicates, bar)

    def evidence(self) -> tuple[float, ...]:
        """For each change, the MDL lost by removing it and refitting the merged segment in its best form.

        The other changes and the dispersion stay as they are. Near 0 is a close call. Below 0, as can
        happen with ``n_changes``, ``score`` or ``penqlik``, the MDL is better without the change.
        """
        return self._evidence

    def runner_up(self) -> RunnerUp | None:
        """For a result without changes, the best single one, as ``(position, evidence, ratio)``.

        It is ``None`` if there are changes, no room for one, or nothing but one count repeated.
        """
        return runner_up(self._model)

    def intervals(self, level: float = 0.95) -> tuple[tuple[int, int], ...]:
        """A confidence interval for the position of each change, as an inclusive ``(low, high)``.

        It spans the locations whose refitted likelihood is within a threshold of the best, and the threshold
        is simulated from the fitted model. It takes the number of changes as right. One result always gives
        the same intervals.
        """
        with waiting("Finding the intervals"):
            return intervals(self._model, checked_level(level))

    def diagnostics(self, *, lags: int | None = None, bins: int = 10) -> Diagnostics:
        """Fitted means, Pearson residuals, their autocorrelation, dispersions and a PIT histogram.

        Args:
            lags: How many autocorrelations to test. By default 20 beyond the order; fewer if n is small.
            bins: The number of bars in the PIT histogram.
        """
        return diagnose(self._model, lags, bins)

    def forecast(
        self, horizon: int, level: float = 0.95, *, exposure: Any = None, covariates: Any = None
    ) -> Forecast:
        """Means and integer prediction intervals for the next ``horizon`` steps.

        The seasons go on, and so does the last slope, for as long again as it has lasted. A fit with
        ``exposure`` or ``covariates`` needs their values for the steps ahead. The intervals allow for the
        error in the estimates and, except under the plain model, for drift, further changes and spikes.

        >>> import gpuinar
        >>> gpuinar.fit(gpuinar.example("coal")).forecast(2).index.tolist()
        [1963, 1964]
        """
        horizon = checked_horizon(horizon)
        is_aligned = self.index is not None and not (exposure is None and covariates is None)
        dates = future_index(self.index, horizon) if is_aligned else None
        given = future_terms(terms_of(self), horizon, exposure, covariates, [] if dates is None else [dates])
        baseline, terms = future_of(self, horizon, *given)
        with waiting("Forecasting"):
            ahead = forecast(self._model, self.index, horizon, level, baseline, terms)
        length = len(self.counts)
        if terms.exposure is None or not share_of_trials(self.counts, terms.exposure[:length]):
            return ahead
        most = terms.exposure[length:]
        bounded: Any = {end: np.minimum(getattr(ahead, end), most.astype(int)) for end in ("low", "high")}
        return replace(ahead, mean=np.minimum(ahead.mean, most), **bounded)


def future_of(result: Record, horizon: int, exposure: Any, covariates: Any) -> tuple[np.ndarray, Terms]:
    """The baseline of the steps ahead, with any course carried on, and the terms up to there."""
    terms, cautions = carried_on(terms_of(result), result.index, horizon, result.options.holidays)
    for caution in cautions:
        warnings.warn(caution, GpuinarWarning, stacklevel=3)
    positions = terms.length + np.arange(horizon)
    with np.errstate(over="ignore"):
        baseline = terms.baseline_at(positions, exposure, covariates) / result._model.unit
        if result._course is not None:
            trusted = np.minimum(positions, terms.length + result._course.lengths[-1])
            baseline = np.maximum(baseline * np.exp(result._course.log_at(trusted)), 1e-29)
    if (is_wild := ~((baseline > 1e-30) & (baseline < 1e30))).any():
        step = int(is_wild.argmax())
        raise DataError(
            f"At step {step + 1} ahead, the baseline is {baseline[step]:.3g} times its usual value. "
            "Check the units of the future terms, or use a shorter horizon."
        )
    given = {"exposure": exposure, "covariates": covariates}
    given = {k: np.concatenate([getattr(terms, k), new]) for k, new in given.items() if new is not None}
    terms = replace(terms, length=terms.length + horizon, **given)
    return baseline * ~terms.closed_at(positions), terms


def terms_of(result: Record) -> Terms:
    return result._terms or Terms(length=len(result.counts))


def model_of(result: Record) -> FittedModel:
    return result._model


def events_of(result: Record, most: int | None = None) -> np.ndarray:
    """The counts that each change gained or lost up to the end of its segment, against the line before it.

    Growth cannot last, so that line stops at ten times the highest level. The last of the ``most`` changes
    counted runs to the end.
    """
    starts, course = np.array(result.change_points[:most], np.int64), result.course
    lengths = np.diff(starts, append=len(course))
    slopes = (model_of(result).slopes - terms_of(result).slope)[: len(starts)].repeat(lengths)
    changed = np.arange(len(course) - lengths.sum(), len(course))
    last = starts.repeat(lengths) - 1
    line = np.minimum(course[last] * np.exp(np.minimum(slopes * (changed - last), 100)), 10 * course.max())
    gains = (course[changed] - line) * result.baseline[changed] * (result.counts[changed] >= 0)
    return np.bincount(np.arange(len(starts)).repeat(lengths), gains, len(starts)).astype(float)


def grade_all(results: Iterable[Record]) -> None:
    if ungraded := [result for result in results if result._grade is None]:
        with waiting("Grading the changes"):
            graded = grades([result._model for result in ungraded])
        for result, grade in zip(ungraded, graded, strict=True):
            object.__setattr__(result, "_grade", grade)


def grade_of(result: Record) -> Grade:
    grade_all([result])
    assert result._grade is not None
    return result._grade
