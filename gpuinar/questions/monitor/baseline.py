"""From the fit of a history to what a turn is judged against: the last settled segment, and the normal.

The normal is what is usual for the time of year: Farrington's question.
The lags play no part, so an epidemic cannot raise its own expectation. There are two candidates for the
normal: the line of the last settled segment, and one level for the last five years. A line that has lasted
is the normal. A younger one may be an epidemic or a lull, so a count must then lie outside both bands;
if it is also steep or restless, it is set aside.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.special import expit
from scipy.stats import nbinom

from gpuinar.data.calendar_terms import carried_on
from gpuinar.engine.scheduler import padded
from gpuinar.model import tuning
from gpuinar.model.criterion import DISPERSION_FLOOR, MAX_ORDER
from gpuinar.model.deviance import cumulative
from gpuinar.model.series import CountSeries
from gpuinar.model.table import size_class
from gpuinar.model.terms import SeasonWaves, Terms, missed_waves
from gpuinar.questions.monitor.kernel import CLOSED, COUNTED, EXCLUDED, LARGEST_MEAN, MISSING, ReplayRows
from gpuinar.questions.monitor.question import History, Watch
from gpuinar.results.record import Segment, model_of, terms_of
from gpuinar.results.result import Result

_YEARS, _LASTING_YEARS = 5, 2
_UNDATED_YEAR, _LONGEST_YEAR = 52, 400  # in steps; a longer one counts as so many
_OUTLYING = 2.58  # in standard deviations, as in Noufaily et al. (2013): a count beyond is a past outbreak
_STEEP = np.log(2)  # in a year
_RESTLESS = 0.25  # the coefficient of variation of the level about its line
_LEAST_SHARE = 0.1  # of the false alarms; so few are raised as sudden too, and cost nothing


class Noise(NamedTuple):
    """The variance of a count, given its lags, is ``dispersion * mean * (1 + kappa * mean)``."""

    dispersion: float
    kappa: float
    persistence: float  # the sum of the lags

    @property
    def inflation(self) -> float:
        return 1 / (1 - min(self.persistence, 0.9) ** 2)

    def sudden(self, means: np.ndarray) -> np.ndarray:
        return self.dispersion * means * (1 + self.kappa * means)

    def lasting(self, means: np.ndarray, spread: float) -> np.ndarray:
        """Without the lags, and with a level whose squared coefficient of variation is ``spread``."""
        return self.sudden(means) * self.inflation + spread * means**2


class Level(NamedTuple):
    """A candidate for the normal."""

    factor: float  # on the means that it was fitted with
    spread: float
    freedom: float  # the number of independent counts that it rests on

    @classmethod
    def of(cls, counts: np.ndarray, means: np.ndarray, noise: Noise) -> "Level":
        """By moments, from the median, with past outbreaks drawn in to the edge of the band."""
        logs = np.log((counts + 0.5) / (means + 0.5))
        factor, spread = float(np.exp(np.median(logs))), 0.0
        for _ in range(4):
            variances = noise.lasting(factor * means, spread)
            kept = np.minimum(counts, factor * means + _OUTLYING * np.sqrt(variances) + 1)
            weights = means / variances
            factor = (weights @ kept + 0.5 * weights.mean()) / (weights @ means)
            excess = (kept - factor * means) ** 2 - noise.lasting(factor * means, 0)
            spread = max(weights**2 @ excess / (weights**2 @ (factor * means) ** 2), 0)
        residuals = (kept - factor * means) / np.sqrt(variances)
        carried = np.clip(residuals[1:] @ residuals[:-1] / max(residuals @ residuals, 1e-12), 0, 0.9)
        return cls(factor, spread, max(len(counts) * (1 - carried) / (1 + carried), 4))

    def law(self, means: np.ndarray, doubt: np.ndarray, noise: Noise) -> np.ndarray:
        """The means and their variances. ``doubt`` is the variance of their logarithms."""
        variances = noise.lasting(means, self.spread) * (1 + 4 / self.freedom)
        variances = variances + np.minimum(doubt, 4) * means**2
        return np.array([means, np.maximum(variances, 1.001 * means)])


class Normal(NamedTuple):
    """What a history says of the steps after it."""

    noise: Noise
    line: Level
    long_run: Level | None  # None if the line has lasted
    usual: np.ndarray  # its mean at those steps
    is_restless: bool  # the level strays far from the line, so no recent move is taken as lasting
    is_passing: bool  # the line is two of young, steep and restless, as the parts of an epidemic are
    share: float  # of the false alarms; more, the more that the counts vary beyond their short-term noise

    @classmethod
    def of(
        cls,
        counts: np.ndarray,
        rows: np.ndarray,
        means: np.ndarray,
        seasonal: np.ndarray,
        most: np.ndarray,
        noise: Noise,
        slope: float,
        year: float | None,
    ) -> "Normal":
        """``means`` are the line's at the segment's ``rows``, and ``most`` bounds the means after them."""
        year = min(year, _LONGEST_YEAR) if year and year > 3 else _UNDATED_YEAR
        past = np.flatnonzero(counts[: rows[-1] + 1] >= 0)[-round(_YEARS * year) :]
        line, long_run = Level.of(counts[rows], means, noise), None
        is_young = len(rows) < min(_LASTING_YEARS * year, len(past) / 2)
        is_restless = line.spread + noise.dispersion * noise.kappa * (noise.inflation - 1) > _RESTLESS**2
        if is_young or (is_restless and rows[0] > past[0]):
            seasonal = seasonal * ((counts[past].sum() + 0.5) / seasonal[past].sum())
            long_run = Level.of(counts[past], seasonal[past], noise)
        share = 1 - noise.sudden(means).sum() / noise.lasting(means, (long_run or line).spread).sum()
        is_passing = sum([is_young, is_restless, abs(slope) * year > _STEEP]) >= 2
        usual = np.clip((long_run or line).factor * seasonal[rows[-1] + 1 :], 1e-9, most)
        return cls(noise, line, long_run, usual, is_restless, is_passing, share / 2)

    def judged(
        self, counts: np.ndarray, line: np.ndarray, doubt: np.ndarray, rate: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each step's normal; and for each side, the first count outside its band and the log p-value.

        The p-value is over this question's share of the false alarms, so ``rate`` is its threshold.
        """
        share = max(self.share, _LEAST_SHARE)
        laws = [self.line.law(line, doubt, self.noise)]
        if self.long_run is not None:
            laws.append(self.long_run.law(self.usual, 0 * doubt, self.noise))
            laws = laws[1:] if self.is_passing else laws
        means, variances = np.swapaxes(laws, 0, 1)
        shape = means**2 / (variances - means), means / variances
        high, low = nbinom.isf(rate * share, *shape) + 1, nbinom.ppf(rate * share, *shape) - 1
        tails = nbinom.sf(counts - 1, *shape).max(axis=0), nbinom.cdf(counts, *shape).max(axis=0)
        is_new = (means[0] >= high[-1]) | (means[0] <= low[-1])
        log_p = np.log(np.clip(np.transpose(tails) / share, 1e-300, 1))
        return np.where(is_new, means[0], means[-1]), np.transpose([high.max(axis=0), low.min(axis=0)]), log_p


LEVEL, SLOPE, CREEP, EFFECTS = range(4)
_VAGUE = 4.0  # the variance of a log effect of which nothing is known
# The usual sizes, in logs, of what a fit may have missed: a drift over a segment, and a yearly wave.
_DRIFT, _SHORTEST_DRIFT, _WAVE = 0.3, 52, 0.25
_RAMPS, _SHORTEST_RAMP, _WALK = 8, 12, 0.2  # the last is the usual size, in logs, of a walk over one ramp
_CREEP = 0.005  # of a cycle, by which a season's timing may move in one: two days a year


class Columns(NamedTuple):
    """By step, from 20 before a segment's first row to the end of the turn."""

    values: np.ndarray  # (steps, K): the level, the slope, the creep, the fit's effects, and the rest
    curvature: np.ndarray  # what the square of the creep multiplies
    precision: np.ndarray  # (K, K): from the priors, and from the rows of other segments
    optional: list[slice]  # the groups that may not matter at all, to be weighed in this order


def _creep(terms: Terms, steps: np.ndarray, centre: float) -> tuple[np.ndarray, np.ndarray]:
    """The first two terms of the change in the long seasons, if their clock gains a step at every step."""
    curves, clock = np.zeros((3, len(steps))), terms.clock_at(steps)
    first = terms.coefficients.size - sum(len(season.waves()) for season in terms.seasons)
    for season in terms.seasons:
        amplitudes = terms.coefficients[first : (first := first + len(season.waves()))]
        if season.name == "year" or (season.is_found and not season.is_block):
            curves += [season.curve(steps, amplitudes, clock + lead) for lead in (-0.5, 0, 0.5)]
    before, now, after = curves
    return (after - before) * (steps - centre), 2 * (before - 2 * now + after) * (steps - centre) ** 2


def _waves(fit: Result, terms: Terms, year: float | None, others: float) -> list[tuple[SeasonWaves, float]]:
    """The first yearly waves that the fit left out, with their variances. It has ``others`` more rows."""
    if year is None or fit.options.season != "auto" or not fit.options.is_automatic:
        return []
    mean, disproof = np.nanmedian(fit.counts), 0.0
    if others > tuning.FEWEST_CYCLES * year:
        disproof = others * mean / (1 + fit.kappa * mean) / fit.dispersion / 8
    return [(wave, 1 / ((wave.harmonics[0] / _WAVE) ** 2 + disproof)) for wave in missed_waves(terms, year)]


def columns_for(history: History, fit: Result, terms: Terms, segment: Segment, rows: np.ndarray) -> Columns:
    """For a segment with these rows. Nothing that is said of a step depends on a later one."""
    steps = np.arange(rows[0] - MAX_ORDER, len(history.counts)).clip(0)
    span = max(len(rows), _SHORTEST_DRIFT)
    optional, others = [slice(CREEP, CREEP + 1)], fit.n - len(rows)
    if segment.slope:
        slope = _VAGUE / span**2 + segment.slope**2
    else:
        slope = (_DRIFT / span) ** 2 if fit.options.may_bend else 1e-24
        optional.append(slice(SLOPE, SLOPE + 1))
    effects = terms.columns(steps, None if history.covariates is None else history.covariates[steps])
    ranges = np.ptp(effects[steps < terms.length], axis=0)
    ranges[ranges == 0] = 1
    effects = (effects - effects[rows - rows[0] + MAX_ORDER].mean(axis=0)) / ranges
    creep, curvature = _creep(terms, steps, rows.mean())
    blocks = [np.ones(len(steps)), steps - rows.mean(), creep, effects]
    variances = [_VAGUE, slope, _CREEP**2, *[_VAGUE] * len(ranges)]
    for wave, variance in _waves(fit, terms, history.year, others):
        optional.append(slice(len(variances), len(variances) + 2))
        blocks.append(wave.columns(steps))
        variances += [variance] * 2
    if fit.options.may_bend and len(rows) >= _RAMPS * _SHORTEST_RAMP:
        # A slow random walk, as a ramp over each part of the segment.
        ramp_length = (rows[-1] - rows[0]) / _RAMPS
        optional.insert(0, slice(len(variances), len(variances) + _RAMPS))
        ramps = np.clip((steps[:, None] - rows[0]) / ramp_length - np.arange(_RAMPS), 0, 1)
        blocks.append(ramps - ramps[rows - rows[0] + MAX_ORDER].mean(axis=0))
        variances += [_WALK**2] * _RAMPS
    precision = np.diag(1 / np.array(variances + [1.0] * history.novelties.shape[1]))
    if ranges.size:
        covariance = np.nan_to_num(terms.covariance) * np.outer(ranges, ranges)
        effects_at = slice(EFFECTS, EFFECTS + len(ranges))
        precision[effects_at, effects_at] += others / fit.n * np.linalg.pinv(covariance, hermitian=True)
    return Columns(np.column_stack([*blocks, history.novelties[steps]]), curvature, precision, optional)


# One or two counts that chance would give this rarely are a past burst. A fit's spikes must be far rarer.
_BURST = 0.002
_FEWEST_ROWS = 100  # from which bursts, lags and dispersion can be told better than the fit has


@dataclass(frozen=True, eq=False)
class Sample:
    at: np.ndarray  # their places among the columns' steps
    counts: np.ndarray
    means: np.ndarray  # before the lags
    lags: np.ndarray  # (rows, 20): counts over their means
    alpha: np.ndarray
    dispersion: float
    kappa: float

    @cached_property
    def carried(self) -> np.ndarray:
        """What the lags add to each mean."""
        return self.means * ((self.lags - 1) @ self.alpha)

    @cached_property
    def expected(self) -> np.ndarray:
        return np.maximum(self.means + self.carried, 1e-3 * self.means)

    @cached_property
    def variances(self) -> np.ndarray:
        """Under strong lags a small count has a tiny variance, which must not pass for knowledge."""
        return self.dispersion * np.maximum(self.expected * (1 + self.kappa * self.expected), self.means / 2)

    @property
    def pearson(self) -> float:
        return float(np.mean((self.counts - self.expected) ** 2 / self.variances))

    def lagged(self, values: np.ndarray) -> np.ndarray:
        """Values by step at each row's lags."""
        return values[self.at[:, None] - np.arange(1, MAX_ORDER + 1)]

    def moved(self, logs: np.ndarray) -> Self:
        lags = self.lags / np.exp(self.lagged(logs))
        return replace(self, means=self.means * np.exp(logs[self.at]), lags=lags)

    def without(self, is_dropped: np.ndarray) -> Self:
        """Less some rows, whose means stand in for them as lags."""
        is_gone, kept = np.zeros(self.at[-1] + 1, bool), ~is_dropped
        is_gone[self.at[is_dropped]] = True
        stand_ins = np.ones(len(is_gone))
        stand_ins[self.at] = self.expected / self.means
        lags = np.where(self.lagged(is_gone), self.lagged(stand_ins), self.lags)
        return replace(
            self, at=self.at[kept], counts=self.counts[kept], means=self.means[kept], lags=lags[kept]
        )


def _added_precision(precision: np.ndarray, score: np.ndarray, group: slice, prior: np.ndarray) -> np.ndarray:
    """For columns that may not matter: so much as shrinks them by the chance that they do, from even odds."""
    covariance = np.linalg.inv(precision)
    information = np.linalg.inv(covariance[group, group])
    estimates = (covariance @ score)[group]
    volume = np.linalg.slogdet(prior[group, group])[1] - np.linalg.slogdet(information)[1]
    return (1 / max(expit((volume + estimates @ information @ estimates) / 2), 1e-6) - 1) * information


def regressed(sample: Sample, columns: Columns) -> tuple[np.ndarray, np.ndarray]:
    """One Newton step: what to add to the log mean at each step, and the covariance of the coefficients."""
    values, at, alpha = columns.values, sample.at, sample.alpha
    whitened = values[at] - sum(alpha[k] * values[at - k - 1] for k in alpha.nonzero()[0])
    gradients = whitened * sample.means[:, None]
    weighted = gradients.T / sample.variances
    precision = columns.precision + weighted @ gradients
    score = weighted @ (sample.counts - sample.expected)
    score[LEVEL] += 0.5  # Jeffreys' half event
    for group in columns.optional:
        precision[group, group] += _added_precision(precision, score, group, columns.precision)
    covariance = np.linalg.inv(precision)
    # The creep's second term is known once its size is. The columns take up as much of it as they can.
    curved = (covariance @ score)[CREEP] ** 2 * columns.curvature
    curved_score = weighted @ (curved[at] * sample.means * (1 - alpha.sum()))
    logs = values @ (covariance @ (score - curved_score)) + curved
    return logs / max(np.abs(logs[at]).max(), 1), (covariance + covariance.T) / 2


def _bursts(sample: Sample) -> np.ndarray:
    """The rows that are too high alone, or as a pair in which both are high."""
    single = np.array([sample.counts, sample.expected, sample.variances])

    def is_rare(counts: np.ndarray, means: np.ndarray, variances: np.ndarray) -> np.ndarray:
        return (counts > 1) & (cumulative(counts - 1, means, np.maximum(variances / means, 1)) > 1 - _BURST)

    is_high = sample.counts > sample.expected
    pairs = is_rare(*(single[:, 1:] + single[:, :-1])) & is_high[1:] & is_high[:-1]
    return is_rare(*single) | np.append(pairs, False) | np.append(False, pairs)


def cleaned(sample: Sample, logs: np.ndarray, share: float, is_robust: bool) -> tuple[Sample, float]:
    """The sample without past bursts and the lags that they caused, and the factor on its dispersion.

    ``logs`` is a first regression's answer, and ``share`` the part of the fit's rows that the sample holds.
    """
    if len(sample.at) < _FEWEST_ROWS or not sample.pearson:
        return sample, 1.0
    better = sample.moved(logs)
    if is_robust:
        better = better.without(_bursts(better))
    if (information := np.sum(better.carried**2 / better.variances)) > 0:
        shown = np.sum(better.carried * (better.counts - better.means) / better.variances) / information
        # Lags cannot be negative, so noise alone makes some. James and Stein's rule takes those away.
        kept = min(max(shown - 1 / (max(shown, 1e-6) * information), 0), 1)
        better = replace(better, alpha=better.alpha * (1 + share * (kept - 1)))
    return better.moved(-logs), 1 + share * (min(better.pearson / sample.pearson, 1) - 1)


_MOST_ROWS = 4096
_MOST_UNSETTLED = 4  # times the counts that a shift takes to settle
_OUTAGE = 0.02  # of the usual counts
_RECORDS = 2  # the largest mean that a history supports, in records
_RECENT, _ABOVE_RECENT = 6, 4  # counts, and a ratio
_KNOWN = 1e9  # the degrees of freedom of a variance that was given


class Start(NamedTuple):
    """The kernel's data, which begin at step ``first`` of the history, and any warnings."""

    first: int
    stretch: ReplayRows
    normal: Normal
    warnings: list[str]


def _is_outage(history: History, fit: Result, segment: Segment) -> bool:
    counts = history.as_given(fit.counts)
    before = counts[: segment.start][counts[: segment.start] >= 0][-history.settling :]
    return len(before) > 0 and np.nanmean(counts[segment.start : segment.stop]) <= _OUTAGE * before.mean()


def _outages(history: History, first: int, log_means: np.ndarray, is_counted: np.ndarray) -> np.ndarray:
    """From the first step on, whether the last few counts are next to nothing beside their means."""
    means = history.as_given(np.exp(log_means.clip(-60, 60)), first)
    excess = np.cumsum((history.as_given(history.counts[first:], first) - _OUTAGE * means)[is_counted])
    is_outage = np.zeros(len(means), bool)
    is_outage[is_counted] = excess <= np.pad(excess, (history.settling // 2, 0))[: len(excess)]
    return is_outage


def _most(history: History, terms: Terms) -> np.ndarray:
    """At each step, a multiple of the record before it, at its exposure and covariates."""
    scale = np.ones(len(history.counts)) if history.exposure is None else history.exposure
    if history.covariates is not None:
        logs = (history.covariates - history.covariates[0]) @ terms.coefficients[: terms.trend_column]
        scale = scale * np.exp(logs.clip(-200, 200))
    record = np.maximum.accumulate(np.nan_to_num((history.counts + 1) / scale) * ~history.is_excluded)
    most = np.minimum(_RECORDS * np.append(record[0], record[:-1]) * scale, LARGEST_MEAN)
    return np.where(history.novelties.any(axis=1), LARGEST_MEAN, most)


def _after_a_fall(counts: np.ndarray, log_means: np.ndarray, is_counted: np.ndarray) -> np.ndarray:
    """The largest means that the last few counts support. A fall that is not watched must hide no rise."""
    shares = np.append(np.full(_RECENT, np.inf), (np.log1p(counts) - log_means)[is_counted])
    largest = np.lib.stride_tricks.sliding_window_view(shares, _RECENT).max(axis=1)
    return _ABOVE_RECENT * np.exp(np.clip(log_means + largest[is_counted.cumsum() - is_counted], 0, 60))


def _settled_segment(history: History, fit: Result, terms: Terms, watches_falls: bool) -> Segment:
    """The last that lasted. Any after it are replayed, and so must be reported before they count."""
    earliest, skipped = terms.patterns[-1].start if terms.patterns else 0, 0
    segments, settling = list(fit.segments), history.settling
    while watches_falls and _is_outage(history, fit, segments[-1]):
        segments.pop()
    for segment in reversed(segments):
        if segment.n >= settling:
            return segment
        skipped += segment.n
        if segment.start <= earliest or skipped > _MOST_UNSETTLED * settling:
            break
    return segments[-1]


def _alpha(segment: Segment) -> np.ndarray:
    """Feedback is spelt out as further lags. Counts that are all zero say nothing of any."""
    if not segment.level:
        return np.zeros(MAX_ORDER)
    alpha = np.convolve(padded(segment.alpha, MAX_ORDER), segment.beta ** np.arange(MAX_ORDER))[:MAX_ORDER]
    return alpha * min(1, (1 - 1 / (segment.n + 1)) / max(alpha.sum(), 1e-9))


def _log_means(
    seasonal: np.ndarray, fit: Result, terms: Terms, segment: Segment, rows: np.ndarray
) -> np.ndarray:
    """At every step, with the segment's line carried on. One of zeros is flat, and has half an event."""
    steps, logs = np.arange(len(seasonal)), np.log(seasonal)
    course = np.log(np.maximum(fit.course, 1e-300))
    slope = segment.slope - terms.slope if fit.counts[rows].any() else 0
    logs[: segment.start] += course[: segment.start]
    logs[segment.start :] += course[rows[-1]] + slope * (steps[segment.start :] - rows[-1])
    logs[segment.start :] += max(np.log(0.5) - np.logaddexp.reduce(logs[rows]), 0)
    return logs


def _noise(fit: Result, terms: Terms, factor: float = 1.0) -> tuple[float, float]:
    """The dispersion, and its degrees of freedom. A variance is under Poisson's only on clear evidence."""
    if fit.options.dispersion != "auto":
        return fit.dispersion, _KNOWN
    freedom = max(fit.n - len(fit.spikes) - terms.coefficients.size - 2 * len(fit.segments), 4)
    dispersion = max(fit.dispersion * factor, DISPERSION_FLOOR)
    mean = np.nanmedian(fit.counts)
    is_under = np.log(fit.dispersion) < -3 * np.sqrt(2 / freedom) and np.nanmean(fit.counts) > 1
    raised = dispersion if is_under else max(dispersion, 1 / (1 + fit.kappa * mean))
    # Uncertainty moves a threshold out by about 2 / freedom. Raising the estimate has done part of that.
    return raised, 2 / max((1 + 2 / freedom) * np.sqrt(dispersion / raised) - 1, 0.5 / freedom)


def start_of(history: History, fit: Result, watch: Watch) -> Start:
    """The kernel takes over after the segment's last row, and so replays any spikes that follow it."""
    length, end = len(fit.counts), len(history.counts)
    terms, warnings = carried_on(terms_of(fit), fit.index, end - length, fit.options.holidays)
    watches_falls = watch.direction != "up"
    segment = _settled_segment(history, fit, terms, watches_falls)
    is_closed = terms.closed_at(np.arange(end))
    counts = np.where(is_closed[:length], np.nan, fit.counts)
    fitted = CountSeries(counts, None, 0, np.array(fit.spikes, np.int64), model_of(fit).series.spike_means)
    rows = fitted.positions[slice(*fitted.positions.searchsorted([segment.start, segment.stop]))]
    rows, first, least = rows[-_MOST_ROWS:], rows[-1] + 1, 0.5 / fitted.n

    with np.errstate(over="ignore"):
        seasonal = terms.baseline_at(np.arange(end), history.exposure, history.covariates).clip(1e-300, 1e300)
    logs = _log_means(seasonal, fit, terms, segment, rows)
    columns = columns_for(history, fit, terms, segment, rows)
    means = np.exp(logs[:length].clip(np.log(least), np.log(LARGEST_MEAN)))
    lags, at = fitted.with_baseline(means).lags, rows - rows[0] + MAX_ORDER
    phi = _noise(fit, terms)[0]
    sample = Sample(at, counts[rows], means[rows], lags[rows], _alpha(segment), phi, fit.kappa)
    is_robust = fit.options.is_automatic if fit.options.spikes == "auto" else bool(fit.options.spikes)
    sample, factor = cleaned(sample, regressed(sample, columns)[0], len(rows) / fitted.n, is_robust)
    moved, covariance = regressed(sample, columns)
    dispersion, freedom = _noise(fit, terms, factor)

    noise = Noise(dispersion, fit.kappa, sample.alpha.sum())
    line = means[rows] * np.exp(moved[at])
    most = np.maximum(_most(history, terms)[first:], least)
    normal = Normal.of(counts, rows, line, seasonal, most, noise, segment.slope, history.year)

    values = columns.values[first - rows[0] :]
    moved = moved[first - rows[0] :]
    ahead = slice(first, None)
    conditions = [is_closed[ahead], np.isnan(history.counts[ahead]), history.is_excluded[ahead]]
    roles = np.select(conditions, [CLOSED, MISSING, EXCLUDED], COUNTED)
    log_baseline = logs[ahead] + moved[MAX_ORDER:]
    if not watches_falls and not history.counts_failures:
        supported = _after_a_fall(history.counts[ahead], np.log(seasonal[ahead]), roles == COUNTED)
        most = np.minimum(most, supported)
    size = size_class(end - first, 256, 4)
    spare = size_class(len(covariance), 32, 4) - len(covariance)
    stretch = ReplayRows(
        length=np.int64(end - first),
        counts=padded(np.nan_to_num(history.counts[ahead]), size),
        roles=padded(roles, size),
        log_baseline=padded(log_baseline, size),
        most=padded(most, size),
        is_outage=padded(_outages(history, first, log_baseline, roles == COUNTED) & watches_falls, size),
        columns=np.pad(values, ((0, size + MAX_ORDER - len(values)), (0, spare))),
        covariance=np.pad(covariance, (0, spare)),
        lags=lags[first] / np.exp(moved[:MAX_ORDER][::-1]),
        alpha=sample.alpha,
        dispersion=np.float64(dispersion),
        kappa=np.float64(fit.kappa),
        freedom=np.float64(freedom),
        least_mean=np.float64(least),
        settling=np.int64(history.settling),
        log_rate=np.log(watch.rate * (1 - normal.share)),
    )
    return Start(int(first), stretch, normal, [*history.fitted.warnings, *warnings])
