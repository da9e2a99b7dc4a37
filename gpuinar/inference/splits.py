"""The best single change in each of many series, found by a few batches of fits and no further kernel."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuinar.engine.requests import Task
from gpuinar.engine.runner import Engine
from gpuinar.model.criterion import Criterion
from gpuinar.model.series import CountSeries, half_deviances
from gpuinar.search.pool import SegmentPool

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
