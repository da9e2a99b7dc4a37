"""Choosing the order of a stretch without fitting every order."""

import numpy as np

from gpuinar.engine.requests import Task
from gpuinar.model.criterion import Criterion
from gpuinar.model.table import WIDTH
from gpuinar.search.pool import SegmentPool

_ORDERS = np.arange(WIDTH)[None]
_COMMON_ORDER = 4


def _costs(
    pool: SegmentPool, criterion: Criterion, start: np.ndarray, stop: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Numbers, costs (infinite if not fitted) and lower bounds, each of shape ``(stretches, 21)``."""
    ids = pool.find(start[:, None], stop[:, None], _ORDERS)
    deviance = np.where(ids >= 0, pool.deviance[ids], 0)
    # Dropping a lag never improves a fit, so a higher order bounds every lower one.
    floor = np.maximum.accumulate(deviance[:, ::-1], axis=1)[:, ::-1]
    length = (stop - start)[:, None]
    admissible = (criterion.min_order <= _ORDERS) & (criterion.highest_order(length) >= _ORDERS)
    bound = np.where(admissible, criterion.cost(length, _ORDERS, floor), np.inf)
    return ids, np.where(ids >= 0, bound, np.inf), bound


def choose_orders(
    pool: SegmentPool, criterion: Criterion, start: np.ndarray, stop: np.ndarray, *, quick: bool = False
) -> Task[np.ndarray]:
    """The number of each stretch's best order: for certain, or with ``quick`` after two further tries."""
    highest = criterion.highest_order(stop - start)
    lowest = np.full_like(highest, criterion.min_order)
    ladder = np.concatenate([highest, lowest, np.clip(_COMMON_ORDER, lowest, highest)])
    top = (yield from pool.fit(np.tile(start, 3), np.tile(stop, 3), ladder))[: len(start)]
    ids, cost, bound = _costs(pool, criterion, start, stop)
    wanted = (ids < 0) & (bound < cost.min(axis=1, keepdims=True))
    if quick:
        # Leaving out a lag costs about n alpha^2 / 2 in half-deviance.
        squares = pool.theta(top) ** 2 * ((stop - start) / 2)[:, None]
        squares[:, 0] = 0
        guess = bound + squares.sum(axis=1, keepdims=True) - np.cumsum(squares, axis=1)
        guess = np.where(wanted, guess, np.inf)
        wanted &= guess <= np.partition(guess, 1, axis=1)[:, 1:2]
    stretch, order = np.nonzero(wanted)
    if len(stretch):
        ids[wanted] = yield from pool.fit(start[stretch], stop[stretch], order)
        cost[wanted] = pool.cost(criterion, ids[wanted])
    return ids[np.arange(len(start)), cost.argmin(axis=1)]


def least_costs(
    pool: SegmentPool, criterion: Criterion, start: np.ndarray, stop: np.ndarray
) -> Task[np.ndarray]:
    """Each stretch's cost at its best order, in fewer fits but more round trips than ``choose_orders``.

    Across a real change every lag helps, and ``choose_orders`` would fit them all. Taking the open orders
    from the top down lets each fit rule out those below it.
    """
    yield from choose_orders(pool, criterion, start, stop, quick=True)
    while True:
        _, cost, bound = _costs(pool, criterion, start, stop)
        least = cost.min(axis=1)
        highest_open = np.where(bound < least[:, None], _ORDERS, -1).max(axis=1)
        if not (unsettled := highest_open >= 0).any():
            return least
        yield from pool.fit(start[unsettled], stop[unsettled], highest_open[unsettled])
