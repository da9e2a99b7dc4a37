"""Lower bounds on the half-deviance ``D(start, stop, form)`` of segments that were never fitted.

A form is an order and a beta, and is known by its number in ``Forms``.

- ``D`` never falls as the segment grows, at either end.
- ``D`` never falls as the order drops, at one beta.
- ``D(s, t, p) >= D(s, u, p) + D(u, t, p)``, because two fits are at least as good as one.

A segment is cut at the first and the last multiple of ``STEP`` inside it. The two short ends are cheap to
fit, and the middle is shared by a hundred segments. Every admissible segment is still considered.
"""

import numpy as np

from gpuinar.engine.fitting import WIDTHS
from gpuinar.model.criterion import MIN_SPANS
from gpuinar.model.feedback import Forms

STEP = int(MIN_SPANS[0])
# Above this order a short end fits perfectly, and bounds nothing.
_END_ORDER = 4

Segments = tuple[np.ndarray, np.ndarray, np.ndarray]


def _from_the_right(values: np.ndarray) -> np.ndarray:
    return np.maximum.accumulate(values[:, ::-1], axis=1)[:, ::-1]


class DevianceBounds:
    """Bounds for segments that stop in the current block, ``frontier`` to ``frontier + STEP - 1``."""

    def __init__(self, n: int, forms: Forms) -> None:
        self._n, self._orders = n, forms.orders
        self.frontier = 0
        self._plain = np.count_nonzero(forms.betas == 0)
        self._feedback_orders = len(np.unique(forms.orders[self._plain :]))
        layers = [np.flatnonzero(forms.betas == beta) for beta in np.unique(forms.betas)]
        low = [layer[forms.orders[layer] <= _END_ORDER] for layer in layers]
        self._end_forms = np.concatenate([np.append(layer[:2], layer[-1:]) for layer in low])
        # A kernel's highest order costs no more than its others, and bounds them all.
        spare = np.array(WIDTHS)[np.searchsorted(WIDTHS, forms.orders + 1)] - 1 - forms.orders
        self._widest = np.concatenate([np.minimum(layer + spare[layer], layer[-1]) for layer in layers])
        cells = (n // STEP + 2, len(forms.orders))
        self._head, self._own = np.zeros((2, n + STEP, cells[1]))
        self._tail = np.zeros((STEP, cells[1]))
        # From each multiple of STEP: a bound up to the frontier, and the last fit and where it stopped.
        self._middle, self._fitted = np.zeros((2, *cells))
        self._fitted_to = np.tile(np.arange(cells[0])[:, None], cells[1])
        self._pending: list[tuple[np.ndarray, ...]] = []

    def _across_orders(self, values: np.ndarray) -> np.ndarray:
        """Raise each of the bounds ``(segments, forms)`` to those of higher orders at the same beta."""
        plain = _from_the_right(values[:, : self._plain])
        if not self._feedback_orders:
            return plain
        layers = _from_the_right(values[:, self._plain :].reshape(-1, self._feedback_orders))
        return np.hstack([plain, layers.reshape(values[:, self._plain :].shape)])

    def _distinct(self, start: np.ndarray, stop: np.ndarray | int, form: np.ndarray) -> Segments:
        """The distinct segments among these that have more rows than parameters."""
        start, stop, form = np.broadcast_arrays(start, stop, form)
        keys = np.unique(((start << 32) + (stop << 8) + form)[stop - start > self._orders[form] + 1])
        return keys >> 32, (keys >> 8) & 0xFFFFFF, keys & 0xFF

    def advance(self) -> Segments:
        """Move to the next block, and return the short ends to fit for it."""
        for start, form, deviance in self._pending:
            np.maximum.at(self._own, (start, form), deviance)
            self._own[start] = self._across_orders(self._own[start])
        self._pending, self._tail[:] = [], 0
        self.frontier += STEP
        offsets = np.arange(3, STEP)
        start = np.concatenate([self.frontier - offsets, np.full_like(offsets, self.frontier)])
        stop = np.concatenate(
            [np.full_like(offsets, self.frontier), np.minimum(self.frontier + offsets, self._n)]
        )
        return self._distinct(start[:, None], stop[:, None], self._end_forms[None])

    def record(self, start: np.ndarray, stop: np.ndarray, form: np.ndarray, deviance: np.ndarray) -> None:
        """Learn from fits that stop in the current block."""
        self._pending.append((start, form, deviance))
        at_frontier = stop == self.frontier
        for table, row, chosen in (
            (self._head, start, at_frontier & (start > self.frontier - STEP)),
            (self._tail, stop - self.frontier, start == self.frontier),
        ):
            if chosen.any():
                table[row[chosen], form[chosen]] = deviance[chosen]
                table[row[chosen]] = self._across_orders(table[row[chosen]])
        chosen = at_frontier & (start % STEP == 0)
        if chosen.any():
            self._record_middles(start[chosen] // STEP, form[chosen], deviance[chosen])

    def _record_middles(self, cell: np.ndarray, form: np.ndarray, deviance: np.ndarray) -> None:
        now = self.frontier // STEP
        middle, fitted, fitted_to = (
            self._middle[: now + 1],
            self._fitted[: now + 1],
            self._fitted_to[: now + 1],
        )
        fresh = np.zeros_like(middle)
        fresh[cell, form] = deviance
        fresh = self._across_orders(fresh)
        newer = fresh > middle
        fitted[newer], fitted_to[newer] = fresh[newer], now
        np.maximum(middle, fresh, out=middle)
        np.maximum(middle, fitted + np.take_along_axis(middle, fitted_to, axis=0), out=middle)
        middle[:] = np.maximum.accumulate(middle[::-1])[::-1]

    def at_frontier(self, start: np.ndarray, form: np.ndarray) -> np.ndarray:
        """A bound on ``D(start, frontier, form)``. The arguments broadcast."""
        return self._head[start, form] + self._middle[-(-start // STEP), form]

    def stale(self, start: np.ndarray, form: np.ndarray) -> np.ndarray:
        """A bound from the start's own fits in earlier blocks."""
        return self._own[start, form]

    def in_block(self, start: np.ndarray, stop: np.ndarray, form: np.ndarray) -> np.ndarray:
        """A bound on ``D(start, stop, form)``. The arguments broadcast."""
        before = np.maximum(self.at_frontier(start, form), self.stale(start, form))
        return before + self._tail[stop - self.frontier, form]

    def refinements(self, level: int, start: np.ndarray, form: np.ndarray) -> Segments:
        """Fits that would raise the bounds of these starts and forms; levels 0 to 2 cost more and more."""
        cell = -(-start // STEP)
        if level == 0:
            cell = self._fitted_to[cell, form]
        return self._distinct(cell * STEP, self.frontier, self._widest[form] if level < 2 else form)
