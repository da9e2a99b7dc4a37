"""Lower bounds on the half-deviance ``D(start, stop, order)`` of segments that were never fitted.

- ``D`` never falls as the segment grows, at either end.
- ``D`` never falls as the order drops.
- ``D(s, t, p) >= D(s, u, p) + D(u, t, p)``, because two fits are at least as good as one.

A segment is cut at the first and the last multiple of ``STEP`` inside it. The two short ends are cheap to
fit, and the middle is shared by a hundred segments. Every admissible segment is still considered.
"""

import numpy as np

from gpuinar.engine.fitting import WIDTHS
from gpuinar.model.criterion import MIN_SPANS

STEP = int(MIN_SPANS[0])
# Above this order a short end fits perfectly, and bounds nothing.
_END_ORDER = 4

Segments = tuple[np.ndarray, np.ndarray, np.ndarray]


def _across_orders(values: np.ndarray) -> np.ndarray:
    return np.maximum.accumulate(values[:, ::-1], axis=1)[:, ::-1]


def _distinct(start: np.ndarray, stop: np.ndarray | int, order: np.ndarray) -> Segments:
    """The distinct segments among these that have more rows than parameters."""
    start, stop, order = np.broadcast_arrays(start, stop, order)
    keys = np.unique(((start << 32) + (stop << 8) + order)[stop - start > order + 1])
    return keys >> 32, (keys >> 8) & 0xFFFFFF, keys & 0xFF


class DevianceBounds:
    """Bounds for segments that stop in the current block, ``frontier`` to ``frontier + STEP - 1``."""

    def __init__(self, n: int, min_order: int, max_order: int) -> None:
        self._n, self._min_order, self._max_order = n, min_order, max_order
        self.orders = np.arange(min_order, max_order + 1)
        self.frontier = 0
        cells = (n // STEP + 2, len(self.orders))
        self._head, self._own = np.zeros((2, n + STEP, len(self.orders)))
        self._tail = np.zeros((STEP, len(self.orders)))
        # From each multiple of STEP: a bound up to the frontier, and the last fit and where it stopped.
        self._middle, self._fitted = np.zeros((2, *cells))
        self._fitted_to = np.tile(np.arange(cells[0])[:, None], cells[1])
        self._pending: list[tuple[np.ndarray, ...]] = []

    def advance(self) -> Segments:
        """Move to the next block, and return the short ends to fit for it."""
        for start, column, deviance in self._pending:
            np.maximum.at(self._own, (start, column), deviance)
            self._own[start] = _across_orders(self._own[start])
        self._pending, self._tail[:] = [], 0
        self.frontier += STEP
        offsets = np.arange(3, STEP)
        start = np.concatenate([self.frontier - offsets, np.full_like(offsets, self.frontier)])
        stop = np.concatenate(
            [np.full_like(offsets, self.frontier), np.minimum(self.frontier + offsets, self._n)]
        )
        low = self.orders[self.orders <= _END_ORDER]
        return _distinct(start[:, None], stop[:, None], np.concatenate([low[:2], low[-1:]])[None])

    def record(self, start: np.ndarray, stop: np.ndarray, order: np.ndarray, deviance: np.ndarray) -> None:
        """Learn from fits that stop in the current block."""
        column = order - self._min_order
        self._pending.append((start, column, deviance))
        at_frontier = stop == self.frontier
        for table, row, chosen in (
            (self._head, start, at_frontier & (start > self.frontier - STEP)),
            (self._tail, stop - self.frontier, start == self.frontier),
        ):
            if chosen.any():
                table[row[chosen], column[chosen]] = deviance[chosen]
                table[row[chosen]] = _across_orders(table[row[chosen]])
        chosen = at_frontier & (start % STEP == 0)
        if chosen.any():
            self._record_middles(start[chosen] // STEP, column[chosen], deviance[chosen])

    def _record_middles(self, cell: np.ndarray, column: np.ndarray, deviance: np.ndarray) -> None:
        now = self.frontier // STEP
        middle, fitted, fitted_to = (
            self._middle[: now + 1],
            self._fitted[: now + 1],
            self._fitted_to[: now + 1],
        )
        fresh = np.zeros_like(middle)
        fresh[cell, column] = deviance
        fresh = _across_orders(fresh)
        newer = fresh > middle
        fitted[newer], fitted_to[newer] = fresh[newer], now
        np.maximum(middle, fresh, out=middle)
        np.maximum(middle, fitted + np.take_along_axis(middle, fitted_to, axis=0), out=middle)
        middle[:] = np.maximum.accumulate(middle[::-1])[::-1]

    def at_frontier(self, start: np.ndarray, order: np.ndarray) -> np.ndarray:
        """A bound on ``D(start, frontier, order)``. The arguments broadcast."""
        column = order - self._min_order
        return self._head[start, column] + self._middle[-(-start // STEP), column]

    def stale(self, start: np.ndarray, order: np.ndarray) -> np.ndarray:
        """A bound from the start's own fits in earlier blocks."""
        return self._own[start, order - self._min_order]

    def in_block(self, start: np.ndarray, stop: np.ndarray, order: np.ndarray) -> np.ndarray:
        """A bound on ``D(start, stop, order)``. The arguments broadcast."""
        before = np.maximum(self.at_frontier(start, order), self.stale(start, order))
        return before + self._tail[stop - self.frontier, order - self._min_order]

    def refinements(self, level: int, start: np.ndarray, order: np.ndarray) -> Segments:
        """Fits that would raise the bounds of these starts and orders; levels 0 to 2 cost more and more."""
        cell = -(-start // STEP)
        if level == 0:
            cell = self._fitted_to[cell, order - self._min_order]
        if level < 2:
            # A kernel's highest order costs no more than its others, and bounds them all.
            order = np.minimum(np.array(WIDTHS)[np.searchsorted(WIDTHS, order + 1)] - 1, self._max_order)
        return _distinct(cell * STEP, self.frontier, order)
