"""The evidence for each change, which is what the MDL would lose without it, and for one more."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpuinar.course.stretch import Stretch
from gpuinar.course.weighing import best_change, without
from gpuinar.inference.fitted import FittedModel
from gpuinar.inference.sizes import rate_ratios
from gpuinar.model.course import STEP, course_length
from gpuinar.model.criterion import Criterion
from gpuinar.model.feedback import code_lengths
from gpuinar.model.series import CountSeries, half_deviances
from gpuinar.model.table import WIDTH
from gpuinar.model.terms import shared_order_length
from gpuinar.segments.feedback import method as feedback
from gpuinar.segments.fitter.runner import Engine, FitRequest, Fits, Task
from gpuinar.segments.orders import SegmentPool, least_costs

_FIRST_ANCHORS, _FURTHER_ANCHORS, _ROUNDS = 24, 4, 3


class Split(NamedTuple):
    """Two segments that meet at ``row``. Their cost is ``code_length + deviance / dispersion``."""

    row: int
    code_length: float
    deviance: float

    def cost(self, dispersion: float) -> float:
        """Their share of the objective."""
        return self.code_length + self.deviance / dispersion


def best_splits(
    batch: Sequence[CountSeries],
    criterion: Criterion,
    device: str | None,
    rows: Sequence[int | None],
    *,
    one_kernel: bool = False,
) -> list[Split]:
    """For each series, the best split: anywhere, or at its entry of ``rows``.

    A segment has the criterion's lowest order or the highest that it admits. ``one_kernel`` is the engine's.
    """
    tasks = [_best_split(series, criterion, row) for series, row in zip(batch, rows, strict=True)]
    return Engine(batch, device, one_kernel=one_kernel).run(tasks)


def _best_split(series: CountSeries, criterion: Criterion, row: int | None) -> Task[Split]:
    """Fit both sides at a few anchors, let running sums propose better places, and fit those in turn."""
    n, pool = series.n, SegmentPool(series.n)
    if row is None:
        # Chance favours short segments, so the anchors crowd towards the ends.
        odds = np.geomspace(
            criterion.shortest / (n - criterion.shortest), n / criterion.shortest - 1, _FIRST_ANCHORS
        )
        anchors = np.unique(np.rint(n * odds / (1 + odds)).astype(np.int64))
    else:
        anchors = np.array([row])
    sides = yield from _fit_sides(pool, criterion, anchors)
    for _ in range(_ROUNDS - 1 if row is None else 0):
        anchors = np.union1d(anchors, _proposals(series, pool, criterion, anchors, sides))
        sides = yield from _fit_sides(pool, criterion, anchors)
    best = pool.cost(criterion, sides).sum(axis=0).argmin()
    pair = sides[:, best]
    lengths, orders = pool.stop[pair] - pool.start[pair], pool.order[pair]
    code_length = float(criterion.penalty(lengths, orders).sum())
    return Split(int(anchors[best]), code_length, float(pool.deviance[pair].sum()))


def _fit_sides(pool: SegmentPool, criterion: Criterion, anchors: np.ndarray) -> Task[np.ndarray]:
    """The numbers of the segments before and after each anchor, shape ``(2, anchors)``."""
    start, stop = np.append(0 * anchors, anchors), np.append(anchors, np.full_like(anchors, criterion.n))
    orders = np.append(np.full_like(start, criterion.min_order), criterion.highest_order(stop - start))
    ids = yield from pool.fit(np.tile(start, 2), np.tile(stop, 2), orders)
    low, high = np.split(ids.reshape(4, -1), 2)
    return np.where(pool.cost(criterion, high) < pool.cost(criterion, low), high, low)


def _proposals(
    series: CountSeries, pool: SegmentPool, criterion: Criterion, anchors: np.ndarray, sides: np.ndarray
) -> np.ndarray:
    """The most promising new places, when each is judged under the two fits of its nearest anchor."""
    n = series.n
    cells = np.concatenate([[0], (anchors[:-1] + anchors[1:] + 1) // 2, [n]])
    before, after = (
        half_deviances(
            series.response, series.fitted_means(cells, pool.order[ids], pool.theta(ids)), series.kappa
        )
        for ids in sides
    )
    walk, rows = np.append(0, np.cumsum(before - after)), np.arange(1, n)
    nearest = np.searchsorted(cells, rows, side="right") - 1
    deviance = (pool.deviance[sides].sum(axis=0) - walk[anchors])[nearest] + walk[rows]
    lengths, orders = np.stack([rows, n - rows]), pool.order[sides][:, nearest]
    cost = criterion.penalty(lengths, orders).sum(axis=0) + deviance / criterion.dispersion
    cost[np.any(lengths < criterion.spans[orders], axis=0)] = np.inf
    cost[anchors - 1] = np.inf
    least = np.minimum.reduceat(cost, np.maximum(cells[:-1] - 1, 0))
    kept = [cell for cell in np.argsort(least)[:_FURTHER_ANCHORS] if least[cell] < np.inf]
    return rows[[np.where(nearest == cell, cost, np.inf).argmin() for cell in kept]]


# A runner-up's segments may have this many lags, or as many as the fit. More would seldom pay for their fits.
_FEW_LAGS = 4


class RunnerUp(NamedTuple):
    """The best change in a fit that has none."""

    position: int
    evidence: float  # the MDL that it would save; below 0, by how much it lost
    ratio: float  # the rate after it over the rate before


def evidence(model: FittedModel) -> tuple[float, ...]:
    """The rise in MDL when each change alone is removed, with the merged segment in its best form.

    The other changes, the baseline, the variance and the spikes stay as they are. Shared lags are refitted.
    """
    if not model.n_changes:
        return ()
    if model.level_only:
        known = {change: pattern.evidence for change, pattern in model.patterns.items()}
        return tuple(
            known.get(j) or without(model.traced, j, model.options)[0] for j in range(model.n_changes)
        )
    kept, lengths = _costs(model), model.criterion.change_penalty([model.n_changes - 1, model.n_changes])
    rises = _least_costs(model, model.bounds[:-2], model.bounds[2:]) - kept[:-1] - kept[1:]
    return tuple((rises - np.diff(lengths)).tolist())


def runner_up(model: FittedModel) -> RunnerUp | None:
    """The single change that came closest. ``None`` if there are changes, no room, or no variation."""
    series, options = model.series, model.options
    if model.n_changes or np.ptp(series.response / series.scale) == 0:
        return None
    found = [_in_the_course(model)] if options.has_course or model.level_only else []
    if not model.level_only and series.n >= 2 * model.criterion.shortest:
        found.append(_in_the_lags(model))
    return max(filter(None, found), key=lambda closest: closest.evidence, default=None)


def _in_the_course(model: FittedModel) -> RunnerUp | None:
    traced, series = model.traced, model.series
    stretch, (leg,) = Stretch(traced, 0, 1), traced.course.legs
    whole = stretch.refit([leg], lags=True)
    options = model.options if leg.sloped else replace(model.options, trend=False)
    if (found := best_change(stretch, whole, leg, options)) is None:
        return None
    behind, (at, kind, _), logs = 0.0, found.legs[1], found.fit.logs
    if model.course is None:
        lengths = course_length([leg], series.positions) + shared_order_length(whole.alpha.size, series.n)
        behind = whole.loss + lengths - _costs(model)[0]
    ratio = np.exp(logs[at] - 2 * logs[at - 1] + logs[at - 2]) if kind & STEP else 1.0
    return RunnerUp(at, float(found.gain - behind), float(ratio))


def _in_the_lags(model: FittedModel) -> RunnerUp:
    series, n = model.series, model.series.n
    criterion = replace(model.criterion, max_order=max(int(model.orders[0]), model.criterion.min_order))
    (split,) = best_splits(
        [series.with_feedback(model.betas[0])], criterion, model.device, [None], one_kernel=True
    )
    # The search tried few forms, so the two segments are chosen afresh at the place that it found.
    few = replace(model.options, max_order=min(model.options.max_order, max(criterion.max_order, _FEW_LAGS)))
    cost = _least_costs(replace(model, options=few), np.array([0, split.row]), np.array([split.row, n])).sum()
    rates = np.add.reduceat(series.response, [0, split.row]) / np.add.reduceat(series.scale, [0, split.row])
    return RunnerUp(
        int(series.positions[split.row]), float(_costs(model)[0] - cost), rate_ratios(rates).item()
    )


def _costs(model: FittedModel) -> np.ndarray:
    """Each fitted segment's share of the objective."""
    deviances = model.totals(half_deviances(model.series.response, model.means, model.series.kappa))
    return (
        code_lengths(model.criterion, model.lengths, model.orders, model.betas) + deviances / model.dispersion
    )


def _least_costs(model: FittedModel, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
    if model.options.feedback and model.criterion.max_order:
        return feedback.least_costs(model.series, model.criterion, start, stop, model.device)
    return model.run(least_costs(SegmentPool(model.series.n), model.criterion, start, stop))


def fitted(start: np.ndarray, stop: np.ndarray, orders: np.ndarray) -> Task[Fits]:
    """The task that fits these segments."""
    return (yield FitRequest(start, stop, orders))


class Refitter:
    """Serves one batch of fits after another. Only the series without feedback stays on the device."""

    def __init__(self, model: FittedModel) -> None:
        self._model = model
        self._engine: Engine | None = None

    def fit(self, start: np.ndarray, stop: np.ndarray, orders: np.ndarray, betas: np.ndarray) -> Fits:
        """The fits of these segments, each at its given beta."""
        fits = Fits(np.empty(len(start)), np.empty((len(start), WIDTH)), np.empty(len(start), bool))
        for beta in np.unique(betas):
            chosen = betas == beta
            task = fitted(start[chosen], stop[chosen], orders[chosen])
            if beta:
                part = self._model.run(task, beta)
            else:
                self._engine = self._engine or self._model.engine()
                (part,) = self._engine.run([task])
            for whole, values in zip(fits, part, strict=True):
                whole[chosen] = values
        return fits
