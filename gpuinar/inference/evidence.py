"""The evidence for each change: what the MDL would lose without it."""

import numpy as np

from gpuinar.engine.requests import Task
from gpuinar.inference.fitted import FittedModel
from gpuinar.model.criterion import Criterion
from gpuinar.model.table import WIDTH
from gpuinar.search.orders import choose_orders
from gpuinar.search.pool import SegmentPool


def evidence(model: FittedModel) -> tuple[float, ...]:
    """The rise in MDL when each change alone is removed, with the merged segment at its best order."""
    return tuple(model.run(_rises(model)).tolist()) if model.n_changes else ()


def _rises(model: FittedModel) -> Task[np.ndarray]:
    criterion, bounds, pool = model.criterion, model.bounds, SegmentPool(model.series.n)
    kept = pool.cost(criterion, (yield from pool.fit(bounds[:-1], bounds[1:], model.orders)))
    merged = yield from _least_costs(pool, criterion, bounds[:-2], bounds[2:])
    saved = criterion.change_penalty(model.n_changes) - criterion.change_penalty(model.n_changes - 1)
    return merged - kept[:-1] - kept[1:] - saved


def _least_costs(
    pool: SegmentPool, criterion: Criterion, start: np.ndarray, stop: np.ndarray
) -> Task[np.ndarray]:
    """Each stretch's cost at its best order.

    Across a real change every lag helps, and a plain ``choose_orders`` would fit them all. Taking the open
    orders from the top down lets each fit rule out those below it, since fewer lags never fit better.
    """
    yield from choose_orders(pool, criterion, start, stop, quick=True)
    orders, length = np.arange(WIDTH)[None], (stop - start)[:, None]
    admissible = (orders >= criterion.min_order) & (orders <= criterion.highest_order(length))
    while True:
        ids = pool.find(start[:, None], stop[:, None], orders)
        floor = np.maximum.accumulate(np.where(ids >= 0, pool.deviance[ids], 0)[:, ::-1], axis=1)[:, ::-1]
        bound = np.where(admissible, criterion.cost(length, orders, floor), np.inf)
        least = np.where(ids >= 0, bound, np.inf).min(axis=1)
        highest_open = np.where(bound < least[:, None], orders, -1).max(axis=1)
        if not (unsettled := highest_open >= 0).any():
            return least
        yield from pool.fit(start[unsettled], stop[unsettled], highest_open[unsettled])
