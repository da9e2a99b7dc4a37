"""Confidence intervals for the locations of changes, by a calibrated profile of the half-deviance.

Each change moves between its neighbours, which stay put, and its two segments are refitted.
The interval spans every location that trails the best by no more than chance would allow.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise

import numpy as np

from gpuinar.inference.calibration import thresholds
from gpuinar.inference.course_intervals import course_interval
from gpuinar.inference.diagnostics import leftover_dependence
from gpuinar.inference.fitted import FittedModel
from gpuinar.inference.misfit import CLEAR_GAIN, beyond_span, is_cramped
from gpuinar.inference.sizes import variance_inflation
from gpuinar.model.deviance import half_deviances
from gpuinar.model.table import WIDTH
from gpuinar.segments.fitter.host import Fitter
from gpuinar.segments.fitter.pqml import Fits

# Refits for each change, batch by batch.
_ANCHORS = (9, 24, 16)
# In contention means within this many thresholds of the best; for a profile without any refit, the second.
_CONTENTION, _ROUGH_CONTENTION = 2, 10
# If no place in rough contention moves a larger share of a segment, refits would not move the interval.
_NEGLIGIBLE_SHARE = 0.1
_TIE = 1e-6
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
        """The fits of these segments, each at its given beta."""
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

    def __init__(
        self, model: FittedModel, change: int, spans: np.ndarray, level: float, dependence: float
    ) -> None:
        self._model, self._change, self._spans = model, change, spans
        self._start, self._estimate, self._stop = model.bounds[change : change + 3]
        self.rows = np.arange(self._start + spans[change], self._stop - spans[change + 1] + 1)
        self.values = self._bound(self._estimate, self.rows, model.theta[change : change + 2])
        self.thresholds = thresholds(model, change, self.rows, level, dependence) + _TIE
        self._scales = np.maximum(self.thresholds, model.dispersions[change : change + 2].min())

    def _bound(self, anchor: int, rows: np.ndarray, theta: np.ndarray) -> np.ndarray:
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
        """Whether any location in contention is far enough away to move the parameters."""
        farthest = np.abs(self._within(_ROUGH_CONTENTION * self._scales) - self._estimate).max() + 1
        shorter = min(self._estimate - self._start, self._stop - self._estimate)
        return bool(farthest > _NEGLIGIBLE_SHARE * shorter)

    def anchors(self, batch: int) -> np.ndarray:
        """The rows to refit at, in order: over the range, then those in contention, then the deciders."""
        if batch < 2:
            rows = self._within(_CONTENTION * self._scales) if batch else self.rows
            rows = rows[np.linspace(0, len(rows) - 1, _ANCHORS[batch]).round().astype(int)]
        else:
            # Only a lower minimum, or a row just shut out, can still move an end of the interval.
            inside, half = self._within(self.thresholds), _ANCHORS[batch] // 2
            ranked = self.rows[np.argsort(self.values - self.thresholds)]
            outside = ranked[(ranked < inside[0]) | (ranked > inside[-1])]
            rows = np.append(self.rows[np.argsort(self.values)[:half]], outside[:half])
        return np.union1d(rows, [self._estimate])

    def segments(self, anchors: np.ndarray) -> np.ndarray:
        """Start, stop and number of the two segments at each anchor, shape ``(2 * anchors, 3)``."""
        pairs = [[self._start, row, self._change, row, self._stop, self._change + 1] for row in anchors]
        return np.array(pairs).reshape(-1, 3)

    def tighten(self, anchors: np.ndarray, deviance: np.ndarray, theta: np.ndarray) -> None:
        """Lower the curve by the fits of ``segments(anchors)``, each as far as the next anchor."""
        totals = deviance[::2] + deviance[1::2]
        totals -= totals[anchors == self._estimate]
        reach = np.concatenate([self.rows[:1], anchors, self.rows[-1:]]) - self.rows[0]
        for k, anchor in enumerate(anchors):
            near = slice(reach[k], reach[k + 2] + 1)
            bound = totals[k] + self._bound(anchor, self.rows[near], theta[2 * k : 2 * k + 2])
            self.values[near] = np.minimum(self.values[near], bound)

    def interval(self) -> tuple[int, int]:
        """The first and last plausible position. A change could lie anywhere in a run of missing values."""
        rows, values, margins = self.rows, self.values, self.thresholds
        inside, best = self._within(margins), values.min()
        for end, segment, neighbour in (
            (0, self._change, self._change + 1),
            (-1, self._change + 1, self._change),
        ):
            span = self._spans[segment]
            if inside[end] != self.rows[end] and not is_cramped(self._model.lengths[segment], span):
                continue
            # Where the loss goes on falling past the minimum span, the places that it forbids compete too.
            rises = beyond_span(self._model, segment, neighbour, span)
            if rises[:-1].min() < rises[-1] - _TIE:
                left = np.arange(1, span + 1)
                rows = np.append(rows, self._stop - left if end else self._start + left)
                values, margins = np.append(values, rises), np.append(margins, [self.thresholds[end]] * span)
                best = min(best, rises.min() + CLEAR_GAIN * self._model.dispersions[neighbour])
        rows = rows[(values <= best + margins) | (rows == self._estimate)]
        positions = self._model.series.positions
        return int(positions[rows.min() - 1]) + 1, int(positions[rows.max()])


def refine(profiles: list[Profile], model: FittedModel, refitter: Refitter) -> None:
    """Refit all the profiles, side by side. A segment keeps its order and its beta."""
    for batch in range(len(_ANCHORS)):
        anchors = [profile.anchors(batch) for profile in profiles]
        start, stop, segment = np.concatenate(list(map(Profile.segments, profiles, anchors))).T
        fits = refitter.fit(start, stop, model.orders[segment], model.betas[segment])
        ends = pairwise(np.cumsum([0, *(2 * len(rows) for rows in anchors)]))
        for profile, rows, (first, last) in zip(profiles, anchors, ends, strict=True):
            profile.tighten(rows, fits.deviance[first:last], fits.theta[first:last])


def with_marginal_lags(model: FittedModel, segments: np.ndarray, refitter: Refitter) -> FittedModel:
    """The model with the further lags that AIC keeps. The MDL drops weak ones, which biases a profile."""
    highest = model.criterion.highest_order(model.lengths)
    is_marginal = (model.lengths < _ORDER_IS_SURE) & (model.orders < highest) & (model.betas == 0)
    marginal = segments[is_marginal[segments]]
    if not len(marginal):
        return model
    trials = np.minimum(
        model.orders[marginal, None] + np.arange(_FURTHER_LAGS + 1)[None], highest[marginal, None]
    )
    segment = np.repeat(marginal, trials.shape[1])
    fits = refitter.fit(
        model.bounds[segment], model.bounds[segment + 1], trials.ravel(), model.betas[segment]
    )
    aic = (fits.deviance / model.dispersions[segment]).reshape(trials.shape) + trials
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
    if wanted := [change for change in changes if (change, level) not in known]:
        dependence, searched = leftover_dependence(model), model
        if model.level_only:
            fitted_course = model if model.course else FittedModel.of(model.fitted_course, model.options)
            inflation = variance_inflation(model)
            known.update(
                {(j, level): course_interval(fitted_course, j, level, dependence, inflation) for j in wanted}
            )
            return tuple(known[change, level] for change in changes)
        refitter = Refitter(searched)
        searched = with_marginal_lags(searched, np.union1d(wanted, np.add(wanted, 1)), refitter)
        profiles = [Profile(searched, change, model.spans, level, dependence) for change in wanted]
        if rough := [profile for profile in profiles if profile.needs_refits()]:
            refine(rough, searched, refitter)
        known.update({(change, level): p.interval() for change, p in zip(wanted, profiles, strict=True)})
    return tuple(known[change, level] for change in changes)
