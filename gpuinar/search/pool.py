"""Every segment that a task on the host has fitted, so that none is fitted twice."""

import numpy as np

from gpuinar.engine.requests import FitRequest, Task
from gpuinar.model.criterion import Criterion
from gpuinar.model.table import WIDTH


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
