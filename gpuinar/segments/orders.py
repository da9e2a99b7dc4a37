"""The host's tasks: choosing the order of a stretch, and fitting a search's answer in float64."""

from collections.abc import Sequence

import numpy as np

from gpuinar.model.criterion import Criterion
from gpuinar.model.options import Options
from gpuinar.model.table import WIDTH
from gpuinar.segments.fitter.runner import Engine, FitRequest, Task
from gpuinar.segments.problem import Outcome, Problem, Solution


class SegmentPool:
    """Fitted segments, numbered in order of arrival. Fits do not depend on the dispersion."""

    def __init__(self, n: int) -> None:
        self._n = n
        self.start, self.stop, self.order = np.empty((3, 0), np.int64)
        self.deviance = np.empty(0)
        self._theta = np.empty((1024, WIDTH))
        # The sentinel keeps every search of the keys in range.
        self._keys, self._ids = np.array([np.iinfo(np.int64).max]), np.array([-1])

    def __len__(self) -> int:
        return len(self.start)

    def theta(self, ids: np.ndarray) -> np.ndarray:
        """The parameters of these segments, shape ``(len(ids), 21)``."""
        return self._theta[ids]

    def _stretch_key(self, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        return start.astype(np.int64) * (self._n + 1) + stop

    def _lookup(self, keys: np.ndarray) -> np.ndarray:
        place = np.searchsorted(self._keys, keys)
        return np.where(self._keys[place] == keys, self._ids[place], -1)

    def find(self, start: np.ndarray, stop: np.ndarray, order: np.ndarray) -> np.ndarray:
        """The numbers of these segments, or -1 for those not fitted yet. The arguments broadcast."""
        return self._lookup(self._stretch_key(start, stop) * WIDTH + order)

    def fit(self, start: np.ndarray, stop: np.ndarray, order: np.ndarray) -> Task[np.ndarray]:
        """The numbers of these segments, after fitting each distinct one that is new."""
        keys = self._stretch_key(start, stop) * WIDTH + order
        ids = self._lookup(keys)
        absent = ids < 0
        if absent.any():
            new, inverse = np.unique(keys[absent], return_inverse=True)
            ids[absent] = len(self) + inverse
            yield from self._add(new)
        return ids

    def _add(self, keys: np.ndarray) -> Task[None]:
        stretch, order = np.divmod(keys, WIDTH)
        start, stop = np.divmod(stretch, self._n + 1)
        fits = yield FitRequest(start, stop, order)
        first, total = len(self), len(self) + len(keys)
        if total > len(self._theta):
            grown = np.empty((total * 3 // 2, WIDTH))
            grown[:first] = self._theta[:first]
            self._theta = grown
        self._theta[first:total] = fits.theta
        self.start, self.stop = np.concatenate([self.start, start]), np.concatenate([self.stop, stop])
        self.order = np.concatenate([self.order, order])
        self.deviance = np.concatenate([self.deviance, fits.deviance])
        place = np.searchsorted(self._keys, keys)
        self._keys = np.insert(self._keys, place, keys)
        self._ids = np.insert(self._ids, place, np.arange(first, total))

    def cost(self, criterion: Criterion, ids: np.ndarray) -> np.ndarray:
        """Each segment's share of the objective."""
        return criterion.cost(self.stop[ids] - self.start[ids], self.order[ids], self.deviance[ids])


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


def _refit(outcome: Outcome, dispersion: float, effort: tuple[int, int]) -> Task[Solution]:
    best = outcome.best
    fits = yield FitRequest(best.bounds[:-1], best.bounds[1:], best.orders, final=True)
    return Solution(outcome, fits, dispersion, effort=(effort[0] + len(best.orders), effort[1] + 1))


def refit_all(
    problems: Sequence[Problem], found: Sequence[tuple[Outcome, tuple[int, int]]], options: Options
) -> list[Solution]:
    """Fit each problem's outcome, in shared device batches, and add to the effort of its search."""
    if not problems:
        return []
    tasks = [
        _refit(outcome, problem.criterion.dispersion, effort)
        for problem, (outcome, effort) in zip(problems, found, strict=True)
    ]
    return Engine([problem.series for problem in problems], options.device).run(tasks)
