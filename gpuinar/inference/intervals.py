"""Confidence intervals for the locations of changes, by a calibrated profile of the half-deviance.

Each change moves between its neighbours, which stay put, and its two segments are refitted.
The interval spans every location that trails the best by no more than chance would allow.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from gpuinar.engine.requests import FitRequest, Fits, Task
from gpuinar.inference.calibration import extra_loss, lead_quantile
from gpuinar.inference.fitted import FittedModel

# Refits for each change, batch by batch.
_ANCHORS = (9, 24, 16)
# In contention means within this many thresholds of the best; for a profile without any refit, the second.
_CONTENTION, _ROUGH_CONTENTION = 2, 10
# Moving a smaller share of a segment's rows leaves its parameters as they are.
_NEGLIGIBLE_SHARE = 0.02
_TIE = 1e-6
_FURTHER_LAGS = 2
# In a segment this long, the MDL drops no coefficient much above 0.04.
_ORDER_IS_SURE = 5000


class Profile:
    """The half-deviance of two neighbouring segments for each admissible row of the change between them.

    Two fitted models give an upper bound at every row, by a running sum, which is exact at the row they
    were fitted for. So a few refits give the whole curve closely, however long the segments are.
    """

    def __init__(self, model: FittedModel, change: int, spans: np.ndarray, level: float) -> None:
        self._series, self._orders = model.series, model.orders[change : change + 2]
        self._start, self._estimate, self._stop = model.bounds[change : change + 3]
        self.rows = np.arange(self._start + spans[0], self._stop - spans[1] + 1)
        self.values = self._bound(self._estimate, self.rows, model.theta[change : change + 2])
        self._threshold = lead_quantile(model, change, level) + _TIE
        self._scale = max(self._threshold, model.dispersions[change : change + 2].max())

    def _bound(self, anchor: int, rows: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """The loss with the change at each of ``rows``, less that at ``anchor``, under two fixed models."""
        order = self._orders.max()
        before, after = theta[:, : order + 1] @ self._series.design(rows[0], rows[-1], order).T
        walk = np.append(0, np.cumsum(extra_loss(self._series.response[rows[:-1]], after, before)))
        return walk - walk[anchor - rows[0]]

    def _within(self, margin: float) -> np.ndarray:
        return self.rows[(self.values <= self.values.min() + margin) | (self.rows == self._estimate)]

    def needs_refits(self) -> bool:
        """Whether any location in contention is far enough away to move the parameters."""
        farthest = np.abs(self._within(_ROUGH_CONTENTION * self._scale) - self._estimate).max() + 1
        shorter = min(self._estimate - self._start, self._stop - self._estimate)
        return bool(farthest > _NEGLIGIBLE_SHARE * shorter)

    def anchors(self, batch: int) -> np.ndarray:
        """The rows to refit at, in order: over the range, then those in contention, then the deciders."""
        if batch < 2:
            rows = self._within(_CONTENTION * self._scale) if batch else self.rows
            rows = rows[np.linspace(0, len(rows) - 1, _ANCHORS[batch]).round().astype(int)]
        else:
            # Only a lower minimum, or a row just shut out, can still move an end of the interval.
            ranked, inside = self.rows[np.argsort(self.values)], self._within(self._threshold)
            outside = ranked[(ranked < inside[0]) | (ranked > inside[-1])]
            rows = np.append(ranked[: _ANCHORS[batch] // 2], outside[: _ANCHORS[batch] // 2])
        return np.union1d(rows, [self._estimate])

    def segments(self, anchors: np.ndarray) -> np.ndarray:
        """Start, stop and order of the two segments at each anchor, shape ``(2 * anchors, 3)``."""
        first, second = self._orders
        return np.array([[self._start, row, first, row, self._stop, second] for row in anchors]).reshape(
            -1, 3
        )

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
        rows, positions = self._within(self._threshold), self._series.positions
        return int(positions[rows[0] - 1]) + 1, int(positions[rows[-1]])


def refine(profiles: list[Profile]) -> Task[None]:
    """Refit all the profiles, side by side."""
    for batch in range(len(_ANCHORS)):
        anchors = [profile.anchors(batch) for profile in profiles]
        fits = yield FitRequest(*np.concatenate(list(map(Profile.segments, profiles, anchors))).T)
        ends = pairwise(np.cumsum([0, *(2 * len(rows) for rows in anchors)]))
        for profile, rows, (first, last) in zip(profiles, anchors, ends, strict=True):
            profile.tighten(rows, fits.deviance[first:last], fits.theta[first:last])


def with_doubtful_lags(model: FittedModel) -> FittedModel:
    """The model with the further lags that AIC keeps. The MDL drops weak ones, which biases a profile."""
    doubtful = np.flatnonzero(
        (np.diff(model.bounds) < _ORDER_IS_SURE) & (model.orders < model.options.max_order)
    )
    if not len(doubtful):
        return model
    trials = np.minimum(
        model.orders[doubtful, None] + np.arange(_FURTHER_LAGS + 1)[None], model.options.max_order
    )
    segment = np.repeat(doubtful, trials.shape[1])

    def fit_trials() -> Task[Fits]:
        return (yield FitRequest(model.bounds[segment], model.bounds[segment + 1], trials.ravel()))

    fits = model.run(fit_trials())
    aic = (fits.deviance / model.dispersions[segment]).reshape(trials.shape) + trials
    best = np.arange(len(doubtful)) * trials.shape[1] + aic.argmin(axis=1)
    orders, theta = model.orders.copy(), model.theta.copy()
    orders[doubtful], theta[doubtful] = trials.ravel()[best], fits.theta[best]
    return replace(model, orders=orders, theta=theta)


def intervals(model: FittedModel, level: float) -> tuple[tuple[int, int], ...]:
    """One inclusive ``(low, high)`` for each change, in positions. It always holds the change itself."""
    if not model.n_changes:
        return ()
    spans, model = model.criterion.spans[model.orders], with_doubtful_lags(model)
    profiles = [Profile(model, j, spans[j : j + 2], level) for j in range(model.n_changes)]
    if unsure := [profile for profile in profiles if profile.needs_refits()]:
        model.run(refine(unsure))
    return tuple(profile.interval() for profile in profiles)
