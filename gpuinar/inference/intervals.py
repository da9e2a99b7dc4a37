"""Confidence intervals for the locations of changes, by a calibrated profile of the half-deviance.

Each change moves between its neighbours, which stay put, and its two segments are refitted.
The interval spans every location that trails the best by no more than chance would allow.

Moving a change away from its true place adds one loss difference a row, so on each side the criterion is a
random walk that drifts upwards. However small its drift, the depth of its lowest point is nearly exponential,
with the dispersion of the rows that it crosses as its mean (Siegmund 1988).
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from itertools import islice, pairwise
from typing import Any

import numpy as np

from gpuinar.course import batches
from gpuinar.course.batches import CourseJob
from gpuinar.course.refits import held, refitted
from gpuinar.inference.diagnostics import CLEAR_GAIN, beyond_span, is_cramped, leftover_dependence
from gpuinar.inference.estimates import ZERO_ALPHA
from gpuinar.inference.fitted import FittedModel
from gpuinar.inference.sizes import local_dispersions, variance_inflation
from gpuinar.model import STEP, WIDTH, Course, Options, half_deviances
from gpuinar.segments.fitter.host import Fitter
from gpuinar.segments.fitter.pqml import Fits

# A walk in steps of d standard deviations falls less than a continuous one, by 0.583 d.
_OVERSHOOT = 0.583
_MOST_OVERSHOOT = 0.3  # as a share of the threshold
_NEARBY_ROWS = 20
# Coefficients that are refitted at each place add to its chance lead. This share was set by simulation.
_SHARE_FOR_A_LAG, _MOST_LAGS = 0.08, 8
# Moved rows are held to this many times their own dispersion, once there are enough of them to show it.
_CALMER, _ROWS_TO_TELL = 3, 3


def thresholds(
    model: FittedModel, change: int, rows: np.ndarray, level: float, dependence: float
) -> np.ndarray:
    """The lead, in half-deviance, that the best place would seldom have if the change were at each row.

    A change at an earlier row gives the rows in between to the later segment, and the other way round. So
    each side has the other's dispersion, unless the rows that would move are plainly too calm to have it.
    """
    estimate, margins = model.bounds[change + 1], np.empty(len(rows))
    depth = -np.log(1 - np.sqrt(level))
    earlier = np.arange(estimate - 1, rows[0] - 1, -1)
    later = np.arange(estimate, rows[-1])
    for claimant, side, crossed in (
        (change + 1, rows < estimate, earlier),
        (change, rows >= estimate, later),
    ):
        # The exponential's quantile grows when its mean is estimated, as a t is wider than a normal.
        df = model.stack.degrees_of_freedom[claimant]
        claimed = model.stack.dispersions[claimant] * df / 2 * np.expm1(2 * depth / df) / depth
        # Rows never count as calmer than Poisson, since a run of zeros shows nothing.
        of_poisson = 1 / (1 + model.series.kappa * model.means[crossed])
        squares = np.stack([model.stack.residuals[crossed] ** 2, of_poisson])
        moved = np.abs(rows[side] - estimate)
        shown = np.append(0, squares.cumsum(axis=1).max(axis=0))[moved] / np.maximum(moved, 1)
        most = _CALMER * shown + claimed * np.exp(-np.minimum(moved / _ROWS_TO_TELL, 50))
        # Dependence makes a walk both wider and smoother.
        overshoot = min(_OVERSHOOT * _step(model, change, claimant), _MOST_OVERSHOOT * depth) / dependence**2
        margins[side] = np.minimum(claimed, most) * (depth - overshoot) * dependence
    pair = slice(change, change + 2)
    lags = np.count_nonzero(model.theta[pair, 1:] > ZERO_ALPHA) + np.count_nonzero(model.betas[pair])
    return margins * (1 + _SHARE_FOR_A_LAG * min(int(lags), _MOST_LAGS))


def _step(model: FittedModel, change: int, segment: int) -> float:
    """How many standard deviations the two models' means lie apart, in a segment's rows near the change."""
    estimate = model.bounds[change + 1]
    start, stop = model.bounds[segment : segment + 2]
    start = max(start, estimate - _NEARBY_ROWS)
    stop = min(stop, estimate + _NEARBY_ROWS)
    other = model.means_under(change if segment > change else change + 1, start, stop)
    drift = np.median(half_deviances(model.means[start:stop], other, model.series.kappa))
    return float(np.sqrt(2 * max(drift, 0) / model.stack.dispersions[segment]))


# Refits for each change, batch by batch.
_ANCHORS = (9, 24, 16)
# In contention means within this many thresholds of the best; for a profile without any refit, the second.
_CONTENTION, _ROUGH_CONTENTION = 2, 10
# If no place in rough contention moves a larger share of a segment, refits would not move the interval.
_NEGLIGIBLE_SHARE = 0.1
_TIE = 1e-6
_COURSE_ANCHORS = (9, 8, 6)
_KINK = 1.15  # A bend's loss has a kink at every row, so a wrong place wins by more than it would if smooth.
_FURTHER_LAGS = 2
# In a segment this long, the MDL drops no coefficient much above 0.04.
_ORDER_IS_SURE = 5000


class Refitter:
    """Serves one batch of a model's fits after another. Only the last beta's lags stay on the device."""

    def __init__(self, model: FittedModel) -> None:
        self._fitter = lru_cache(maxsize=1)(
            lambda beta: Fitter([model.series.with_feedback(beta)], model.device, one_kernel=True)
        )

    def fit(self, start: np.ndarray, stop: np.ndarray, orders: np.ndarray, betas: np.ndarray) -> Fits:
        fits = Fits(np.empty(len(start)), np.empty((len(start), WIDTH)), np.empty(len(start), bool))
        for beta in np.unique(betas):
            chosen = betas == beta
            part = self._fitter(beta).fit(start[chosen], stop[chosen], orders[chosen])
            for whole, values in zip(fits, part, strict=True):
                whole[chosen] = values
        return fits


class Profile:
    """The half-deviance of two neighbouring segments for each admissible row of the change between them.

    Two fitted models give an upper bound at every row, by a running sum, which is exact at the row they
    were fitted for. So a few refits give the whole curve closely, however long the segments are.
    """

    sizes = _ANCHORS

    def __init__(
        self, model: FittedModel, change: int, spans: np.ndarray, level: float, dependence: float
    ) -> None:
        self._model, self._change, self._spans = model, change, spans
        self._start, self._estimate, self._stop = model.bounds[change : change + 3]
        self.rows = np.arange(self._start + spans[change], self._stop - spans[change + 1] + 1)
        self.values = self._bound(self._estimate, self.rows, model.course or model.theta[change : change + 2])
        self.thresholds = thresholds(model, change, self.rows, level, dependence) + _TIE
        self._scales = np.maximum(self.thresholds, model.stack.dispersions[change : change + 2].min())

    def _bound(self, anchor: int, rows: np.ndarray, theta: Any) -> np.ndarray:
        """The loss with the change at each of ``rows``, less that at ``anchor``, under two fixed models."""
        model, first, last = self._model, rows[0], rows[-1]
        before, after = (
            half_deviances(model.series.response[first:last], means, model.series.kappa)
            for means in (model.means_under(self._change + k, first, last, theta[k]) for k in (0, 1))
        )
        walk = np.append(0, np.cumsum(before - after))
        return walk - walk[anchor - first]

    def _within(self, margins: np.ndarray) -> np.ndarray:
        return self.rows[(self.values <= self.values.min() + margins) | (self.rows == self._estimate)]

    def needs_refits(self) -> bool:
        farthest = np.abs(self._within(_ROUGH_CONTENTION * self._scales) - self._estimate).max() + 1
        shorter = min(self._estimate - self._start, self._stop - self._estimate)
        return bool(farthest > _NEGLIGIBLE_SHARE * shorter)

    def anchors(self, batch: int) -> np.ndarray:
        """The rows to refit at, in order: over the range, then those in contention, then the deciders."""
        if batch < 2:
            rows = self._within(_CONTENTION * self._scales) if batch else self.rows
            rows = rows[np.linspace(0, len(rows) - 1, self.sizes[batch]).round().astype(int)]
        else:
            # Only a lower minimum, or a row just shut out, can still move an end of the interval.
            inside, half = self._within(self.thresholds), self.sizes[batch] // 2
            ranked = self.rows[np.argsort(self.values - self.thresholds)]
            outside = ranked[(ranked < inside[0]) | (ranked > inside[-1])]
            rows = np.append(self.rows[np.argsort(self.values)[:half]], outside[:half])
        return np.union1d(rows, [self._estimate])

    def segments(self, anchors: np.ndarray) -> np.ndarray:
        """Start, stop and number of the two segments at each anchor, shape ``(2 * anchors, 3)``."""
        pairs = [[self._start, row, self._change, row, self._stop, self._change + 1] for row in anchors]
        return np.array(pairs).reshape(-1, 3)

    def tighten(self, anchors: np.ndarray, totals: np.ndarray, fits: Sequence[Any]) -> None:
        totals -= totals[anchors == self._estimate]
        reach = np.concatenate([self.rows[:1], anchors, self.rows[-1:]]) - self.rows[0]
        for k, anchor in enumerate(anchors):
            near = slice(reach[k], reach[k + 2] + 1)
            bound = totals[k] + self._bound(anchor, self.rows[near], fits[k])
            self.values[near] = np.minimum(self.values[near], bound)

    def interval(self) -> tuple[int, int]:
        """The first and last plausible position. A change could lie anywhere in a run of missing values."""
        rows, values, margins = self.rows, self.values, self.thresholds
        inside, best = self._within(margins), values.min()
        for end, segment in ((0, self._change), (-1, self._change + 1)):
            neighbour = 2 * self._change + 1 - segment
            span = self._spans[segment]
            if inside[end] != self.rows[end] and not is_cramped(self._model.lengths[segment], span):
                continue
            # Where the loss goes on falling past the minimum span, the places that it forbids compete too.
            rises = beyond_span(self._model, segment, neighbour, span)
            if rises[:-1].min() < rises[-1] - _TIE:
                left = np.arange(1, span + 1)
                rows = np.append(rows, self._stop - left if end else self._start + left)
                values, margins = np.append(values, rises), np.append(margins, [self.thresholds[end]] * span)
                best = min(best, rises.min() + CLEAR_GAIN * self._model.stack.dispersions[neighbour])
        rows = rows[(values <= best + margins) | (rows == self._estimate)]
        positions = self._model.series.positions
        return int(positions[rows.min() - 1]) + 1, int(positions[rows.max()])


class StepProfile(Profile):
    """The same for a step of a course, whose two lines are fitted again by the course's kernel."""

    sizes = _COURSE_ANCHORS

    def _bound(self, anchor: int, rows: np.ndarray, theta: Course) -> np.ndarray:
        series, fitted, alpha = self._model.series, self._model.fitted_course.course, theta.alpha
        inside, first = slice(self._start, self._stop), self._change * (theta is fitted)
        at = series.positions[inside, None] - np.arange(alpha.size + 1)
        begin, logs = fitted.starts[self._change], fitted.log_at(at)
        ages = at - begin + theta.starts[first]
        lines = (theta.log_levels[j] + theta.slopes[j] * (ages - theta.starts[j]) for j in (first, first + 1))
        growths = [np.exp(np.where(at < begin, 0, line - logs).clip(-60, 60)) for line in lines]
        before, after = (series.lags[at[:, 0], : alpha.size] / growth[:, 1:] for growth in growths)
        old, new = (series.scale[inside] * growth[:, 0] for growth in growths)
        loss = partial(half_deviances, series.response[inside], kappa=series.kappa)
        means = new * (1 + (after - 1) @ alpha)
        early, late = loss(old * (1 + (before - 1) @ alpha)), loss(means)
        totals = early.cumsum() - early + late[::-1].cumsum()[::-1]
        # In the first rows after a step, some lags still lie under the first line.
        for age in reversed(range(alpha.size)):
            means = np.maximum(means + alpha[age] * new * (before - after)[:, age], 1e-300)
            totals[: max(len(at) - age, 0)] += (loss(means) - late)[age:]
        return totals[rows - self._start] - totals[anchor - self._start]

    def jobs(self, anchors: np.ndarray) -> Iterator[CourseJob]:
        """The two segments, with the change at each anchor. Their other ends are free."""
        model, course = self._model, self._model.fitted_course.course
        begin, _, end = np.append(course.starts, course.length)[self._change : self._change + 3]
        job = held(model.fitted_course, model.usable_options, begin, end)
        for at in model.series.positions[anchors] - begin:
            codes = np.zeros_like(job.state.codes)
            codes[[0, at]] = job.state.codes[job.state.codes > 0]
            yield job._replace(state=job.state._replace(codes=codes))


class BendProfile(StepProfile):
    """For a bend. Between the rows that were fitted, the root of the loss is nearly straight."""

    def __init__(
        self, model: FittedModel, change: int, spans: np.ndarray, level: float, dependence: float
    ) -> None:
        super().__init__(model, change, spans, level, dependence)
        inflation, local = variance_inflation(model), local_dispersions(model)[change : change + 2].mean()
        margin = _KINK * inflation.quantile(level) ** 2 / 2 * inflation.factor * local * model.dispersion
        self.thresholds = self._scales = np.full(len(self.rows), margin)
        self.values = np.zeros(len(self.rows))
        self._known: dict[int, float] = {}

    def tighten(self, anchors: np.ndarray, totals: np.ndarray, fits: Sequence[Any]) -> None:
        self._known.update(zip(anchors.tolist(), totals.tolist(), strict=True))
        rows, losses = np.transpose(sorted(self._known.items()))
        self.values = np.interp(self.rows, rows, np.sqrt(losses - losses.min())) ** 2

    def interval(self) -> tuple[int, int]:
        rows, positions = self._within(self.thresholds), self._model.series.positions
        return int(positions[rows[0] - 1]) + 1, int(positions[rows[-1]])


def refine_course(profiles: list[StepProfile], options: Options) -> None:
    for batch in range(len(_COURSE_ANCHORS)):
        anchors = [profile.anchors(batch) for profile in profiles]
        jobs = [job for profile, rows in zip(profiles, anchors, strict=True) for job in profile.jobs(rows)]
        answers = iter(refitted(jobs, batches.LINES, options))
        for profile, rows in zip(profiles, anchors, strict=True):
            fits = list(islice(answers, len(rows)))
            totals = np.array([fit.solution.fits.deviance.sum() for fit in fits])
            profile.tighten(rows, totals, [fit.course for fit in fits])


def refine(profiles: list[Profile], model: FittedModel, refitter: Refitter) -> None:
    """Refit all the profiles, side by side. A segment keeps its order and its beta."""
    for batch in range(len(_ANCHORS)):
        anchors = [profile.anchors(batch) for profile in profiles]
        start, stop, segment = np.concatenate(list(map(Profile.segments, profiles, anchors))).T
        fits = refitter.fit(start, stop, model.orders[segment], model.betas[segment])
        ends = pairwise(np.cumsum([0, *(2 * len(rows) for rows in anchors)]))
        for profile, rows, (first, last) in zip(profiles, anchors, ends, strict=True):
            totals = fits.deviance[first:last].reshape(-1, 2).sum(axis=1)
            profile.tighten(rows, totals, list(fits.theta[first:last].reshape(len(rows), 2, -1)))


def with_marginal_lags(model: FittedModel, segments: np.ndarray, refitter: Refitter) -> FittedModel:
    """The model with the further lags that AIC keeps. The MDL drops weak ones, which biases a profile."""
    highest = model.criterion.highest_order(model.lengths)
    is_marginal = (model.lengths < _ORDER_IS_SURE) & (model.orders < highest) & (model.betas == 0)
    marginal = segments[is_marginal[segments]]
    if not len(marginal):
        return model
    trials = model.orders[marginal, None] + np.arange(_FURTHER_LAGS + 1)[None]
    trials = np.minimum(trials, highest[marginal, None])
    segment = np.repeat(marginal, trials.shape[1])
    start, stop = model.bounds[segment], model.bounds[segment + 1]
    fits = refitter.fit(start, stop, trials.ravel(), model.betas[segment])
    aic = (fits.deviance / model.stack.dispersions[segment]).reshape(trials.shape) + trials
    best = np.arange(len(marginal)) * trials.shape[1] + aic.argmin(axis=1)
    orders, theta = model.orders.copy(), model.theta.copy()
    orders[marginal], theta[marginal] = trials.ravel()[best], fits.theta[best]
    return replace(model, orders=orders, theta=theta)


def intervals(
    model: FittedModel, level: float, changes: Iterable[int] | None = None
) -> tuple[tuple[int, int], ...]:
    """One inclusive ``(low, high)``, in positions, for each change or for those with these numbers.

    An interval always holds its change, and does not depend on which others are asked for.
    """
    changes = list(range(model.n_changes) if changes is None else changes)
    known = model.known_intervals
    known.update({(change, level): (each.low, each.high) for change, each in model.patterns.items()})
    if wanted := [change for change in changes if (change, level) not in known]:
        settings = model.spans, level, leftover_dependence(model)
        profiles: list[Any]
        if model.level_only:
            fitted = model if model.course else FittedModel.of(model.fitted_course, model.options)
            kinds = fitted.fitted_course.course.kinds[1:]
            profiles = [
                (StepProfile if kinds[j] & STEP else BendProfile)(fitted, j, *settings) for j in wanted
            ]
            refine_course([profile for profile in profiles if profile.needs_refits()], model.usable_options)
        else:
            refitter = Refitter(model)
            searched = with_marginal_lags(model, np.union1d(wanted, np.add(wanted, 1)), refitter)
            profiles = [Profile(searched, change, *settings) for change in wanted]
            if rough := [profile for profile in profiles if profile.needs_refits()]:
                refine(rough, searched, refitter)
        known.update({(change, level): p.interval() for change, p in zip(wanted, profiles, strict=True)})
    return tuple(known[change, level] for change in changes)
