"""The evidence for each change, which is what the MDL would lose without it, and for one more."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpuinar.course.answers import course_answers
from gpuinar.course.refits import evidence_for, held, with_one_change
from gpuinar.inference.fitted import FittedModel
from gpuinar.inference.sizes import rate_ratios
from gpuinar.model.criterion import Criterion
from gpuinar.model.deviance import half_deviances
from gpuinar.model.feedback import code_lengths
from gpuinar.model.series import CountSeries
from gpuinar.segments.feedback.method import best_orders
from gpuinar.segments.fitter.host import Fitter

_FIRST_ANCHORS, _FURTHER_ANCHORS, _ROUNDS = 24, 4, 3


class Split(NamedTuple):
    """Two segments that meet at ``row``. Their cost is ``code_length + deviance / dispersion``."""

    row: int
    code_length: float
    deviance: float

    def cost(self, dispersion: float) -> float:
        return self.code_length + self.deviance / dispersion


class _Sides(NamedTuple):
    """The fits before and after each of some rows. Every field has the leading axes ``(2, anchors)``."""

    lengths: np.ndarray
    orders: np.ndarray
    deviance: np.ndarray
    theta: np.ndarray


def best_splits(
    batch: Sequence[CountSeries], criterion: Criterion, device: str | None, row: int | None = None
) -> list[Split]:
    """For each series, the best split: anywhere, or at ``row``.

    Both sides are fitted at a few anchors, running sums propose better places, and those are fitted in turn.
    """
    fitter = Fitter(batch, device, one_kernel=len(batch) == 1)
    n, span = criterion.n, criterion.shortest
    # Chance favours short segments, so the anchors crowd towards the ends.
    odds = np.geomspace(span / (n - span), n / span - 1, _FIRST_ANCHORS)
    anchors = np.unique(np.rint(n * odds / (1 + odds)).astype(np.int64) if row is None else [row])
    fitted = _fit_sides(fitter, criterion, [anchors] * len(batch))
    for _ in range(_ROUNDS - 1 if row is None else 0):
        proposed = [_proposals(series, criterion, sides) for series, sides in zip(batch, fitted, strict=True)]
        if any(map(len, proposed)):
            fitted = list(map(_joined, fitted, _fit_sides(fitter, criterion, proposed)))
    splits = []
    for lengths, orders, deviance, _ in fitted:
        best = criterion.cost(lengths, orders, deviance).sum(axis=0).argmin()
        code_length = criterion.penalty(lengths[:, best], orders[:, best]).sum()
        splits.append(Split(int(lengths[0, best]), float(code_length), float(deviance[:, best].sum())))
    return splits


def _fit_sides(fitter: Fitter, criterion: Criterion, anchors: list[np.ndarray]) -> list[_Sides]:
    """For each series. A side has the criterion's lowest order, or the highest that it admits."""
    rows = np.concatenate(anchors)
    lengths = np.stack([rows, criterion.n - rows])
    start = np.stack([0 * rows, rows])
    orders = np.stack([np.full_like(lengths, criterion.min_order), criterion.highest_order(lengths)])
    sizes = list(map(len, anchors))
    fits = fitter.fit(start, start + lengths, orders, np.repeat(range(len(sizes)), sizes))
    lower, higher = criterion.cost(lengths, orders, fits.deviance.reshape(orders.shape))
    chosen = np.arange(lengths.size).reshape(lengths.shape) + lengths.size * (higher < lower)
    fields = lengths, orders.ravel()[chosen], fits.deviance[chosen], fits.theta[chosen]
    return list(map(_Sides, *(np.split(field, np.cumsum(sizes)[:-1], axis=1) for field in fields)))


def _joined(old: _Sides, new: _Sides) -> _Sides:
    order = np.append(old.lengths[0], new.lengths[0]).argsort()
    return _Sides(*(np.concatenate(pair, axis=1)[:, order] for pair in zip(old, new, strict=True)))


def _proposals(series: CountSeries, criterion: Criterion, sides: _Sides) -> np.ndarray:
    """The most promising new places, when each is judged under the two fits of its nearest anchor."""
    anchors = sides.lengths[0]
    n = series.n
    cells = np.concatenate([[0], (anchors[:-1] + anchors[1:] + 1) // 2, [n]])
    before, after = (
        half_deviances(series.response, series.fitted_means(cells, orders, theta), series.kappa)
        for orders, theta in zip(sides.orders, sides.theta, strict=True)
    )
    walk, rows = np.append(0, np.cumsum(before - after)), np.arange(1, n)
    nearest = np.searchsorted(cells, rows, side="right") - 1
    deviance = (sides.deviance.sum(axis=0) - walk[anchors])[nearest] + walk[rows]
    lengths, orders = np.stack([rows, n - rows]), sides.orders[:, nearest]
    cost = criterion.penalty(lengths, orders).sum(axis=0) + deviance / criterion.dispersion
    cost[np.any(lengths < criterion.spans[orders], axis=0)] = np.inf
    cost[anchors - 1] = np.inf
    least = np.minimum.reduceat(cost, np.maximum(cells[:-1] - 1, 0))
    kept = [cell for cell in np.argsort(least)[:_FURTHER_ANCHORS] if least[cell] < np.inf]
    return rows[[int(np.where(nearest == cell, cost, np.inf).argmin()) for cell in kept]]


# A runner-up's segments may have this many lags, or as many as the fit. More would seldom pay for their fits.
_FEW_LAGS = 4


class RunnerUp(NamedTuple):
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
        others = [j for j in range(model.n_changes) if j not in known]
        values = evidence_for([(model.fitted_course, j) for j in others], model.usable_options)
        known.update(zip(others, values, strict=True))
        return tuple(known[j] for j in range(model.n_changes))
    kept = _costs(model)
    lengths = model.criterion.change_penalty([model.n_changes - 1, model.n_changes])
    rises = _least_costs(model, model.bounds[:-2], model.bounds[2:]) - kept[:-1] - kept[1:]
    return tuple((rises - np.diff(lengths)).tolist())


def runner_up(model: FittedModel) -> RunnerUp | None:
    """The single change that came closest. ``None`` if there are changes, no room, or no variation."""
    series, options = model.series, model.options
    if model.n_changes or np.ptp(series.response / series.scale) == 0:
        return None
    candidates = [_in_the_course(model)] if options.has_course or model.level_only else []
    if not model.level_only and series.n >= 2 * model.criterion.shortest:
        candidates.append(_in_the_lags(model))
    return max(filter(None, candidates), key=lambda closest: closest.evidence, default=None)


def _in_the_course(model: FittedModel) -> RunnerUp | None:
    fitted, options = model.fitted_course, model.usable_options
    if model.series.n < 2 * options.course_span(model.series.n):
        return None
    job = held(
        fitted, options if model.is_sloped or options.trend == "bends" else replace(options, trend=False)
    )
    (best,) = with_one_change([job], options)
    if best.course is None or len(best.course.starts) != 2:
        return None
    cost = _costs(model)[0] if model.course is None else course_answers([fitted])[0].best.objective
    ratio = np.exp(best.course.jumps) * rate_ratios(np.asarray(best.course.corrections))
    return RunnerUp(int(best.course.starts[1]), float(cost - best.best.objective), ratio.item())


def _in_the_lags(model: FittedModel) -> RunnerUp:
    series, n = model.series, model.series.n
    criterion = replace(model.criterion, max_order=max(int(model.orders[0]), model.criterion.min_order))
    (split,) = best_splits([series.with_feedback(model.betas[0])], criterion, model.device)
    # The search tried few forms, so the two segments are chosen afresh at the place that it found.
    few = replace(model.options, max_order=min(model.options.max_order, max(criterion.max_order, _FEW_LAGS)))
    cost = _least_costs(replace(model, options=few), np.array([0, split.row]), np.array([split.row, n])).sum()
    rates = np.add.reduceat(series.response, [0, split.row]) / np.add.reduceat(series.scale, [0, split.row])
    return RunnerUp(
        int(series.positions[split.row]), float(_costs(model)[0] - cost), rate_ratios(rates).item()
    )


def _costs(model: FittedModel) -> np.ndarray:
    deviances = model.totals(half_deviances(model.series.response, model.means, model.series.kappa))
    return (
        code_lengths(model.criterion, model.lengths, model.orders, model.betas) + deviances / model.dispersion
    )


def _least_costs(model: FittedModel, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
    return best_orders(model.series, model.criterion, start, stop, model.usable_options)[1]
