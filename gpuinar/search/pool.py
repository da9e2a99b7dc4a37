"""Every segment that a search has fitted, so that none is fitted twice."""

import numpy as np

from gpuinar.engine.requests import FitRequest, Task
from gpuinar.model.criterion import Criterion
from gpuinar.model.table import WIDTH
from gpuinar.search.outcome import Segmentation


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

    def stretch_key(self, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        """One integer for each stretch of rows."""
        return start.astype(np.int64) * (self._n + 1) + stop

    def _lookup(self, keys: np.ndarray) -> np.ndarray:
        place = np.searchsorted(self._keys, keys)
        return np.where(self._keys[place] == keys, self._ids[place], -1)

    def find(self, start: np.ndarray, stop: np.ndarray, order: np.ndarray) -> np.ndarray:
        """The numbers of these segments, or -1 for those not fitted yet. The arguments broadcast."""
        return self._lookup(self.stretch_key(start, stop) * WIDTH + order)

    def fit(self, start: np.ndarray, stop: np.ndarray, order: np.ndarray) -> Task[np.ndarray]:
        """The numbers of these segments, after fitting each distinct one that is new."""
        keys = self.stretch_key(start, stop) * WIDTH + order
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

    def best_orders(self, criterion: Criterion) -> np.ndarray:
        """For each stretch in the pool, the number of its cheapest fitted order."""
        ids, stretch = self._ids[:-1], self._keys[:-1] // WIDTH
        cost = self.cost(criterion, ids)
        is_first = np.diff(stretch, prepend=-1) > 0
        group = np.cumsum(is_first) - 1
        winners = np.flatnonzero(cost == np.minimum.reduceat(cost, np.flatnonzero(is_first))[group])
        return ids[winners[np.diff(group[winners], prepend=-1) > 0]]

    def segmentation(self, criterion: Criterion, ids: np.ndarray) -> Segmentation:
        """The segmentation made of these consecutive segments."""
        objective = self.cost(criterion, ids).sum() + criterion.change_penalty(len(ids) - 1)
        return Segmentation(np.append(self.start[ids], self._n), self.order[ids], float(objective))

    def members(self, segmentation: Segmentation) -> np.ndarray:
        """The numbers of a segmentation's segments, all of which must be in the pool."""
        return self.find(segmentation.bounds[:-1], segmentation.bounds[1:], segmentation.orders)
