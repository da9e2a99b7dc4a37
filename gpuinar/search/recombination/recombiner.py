"""Recombination: scan the fitted segments as free models, refit what nearly wins, and repeat.

The margins are regrets, in the units that ``proposals`` describes.
"""

from itertools import pairwise

import numpy as np

from gpuinar.engine.requests import Task
from gpuinar.model.criterion import Criterion
from gpuinar.progress import Progress
from gpuinar.search.orders import choose_orders
from gpuinar.search.outcome import IMPROVEMENT, Segmentation
from gpuinar.search.pool import SegmentPool
from gpuinar.search.recombination.landscape import Landscape, Stretches, survey
from gpuinar.search.recombination.proposals import (
    affordable,
    local_moves,
    near_misses,
    rough_stretches,
    windows,
)
from gpuinar.search.recombination.splicing import splice

_ORDER_MARGIN = 2.0  # try other orders on a stretch
_RESCAN_MARGIN = 3.0  # a new model this close calls for another scan
_MODEL_MARGIN = 10.0  # keep a fitted segment as a model
_MAX_ROUNDS, _MAX_POLISHES = 50, 4
# A longer series always has a near miss somewhere, so it is scanned again only after an improvement.
# Its windows join only the first scan under each dispersion; their refits carry on from there.
_SHORT_SERIES, _LONG_GAIN = 10_000, 0.01


class Recombiner:
    """Holds the best segmentation found for one series, and improves it from the pool."""

    best: Segmentation
    _criterion: Criterion
    _landscape: Landscape

    def __init__(self, pool: SegmentPool, progress: Progress) -> None:
        self._pool, self._progress = pool, progress
        self._windows = self._models = np.empty(0, np.int64)
        self._scanned: set[int] = set()

    def begin(self, criterion: Criterion, previous: Segmentation | None) -> Task[None]:
        """Start a search: fit windows, and take ``previous`` or equal segments as the best so far."""
        pool, self._criterion, self._scanned = self._pool, criterion, set()
        yield from self._fit_windows()
        segments = (criterion.n_changes or 0) + 1
        bounds = np.arange(segments + 1) * criterion.n // segments
        self.best = pool.segmentation(
            criterion, (yield from choose_orders(pool, criterion, bounds[:-1], bounds[1:]))
        )
        if previous is not None:
            self._offer(pool.segmentation(criterion, pool.members(previous)))

    def _fit_windows(self) -> Task[None]:
        pool, criterion = self._pool, self._criterion
        start, stop = windows(criterion)
        # Short windows have few orders to choose from, and the rounds that follow try them.
        long = stop - start >= 3 * criterion.shortest
        short_ids = yield from pool.fit(start[~long], stop[~long], np.array(criterion.min_order))
        long_ids = yield from choose_orders(pool, criterion, start[long], stop[long], quick=True)
        self._windows = np.concatenate([long_ids, short_ids])

    def improve(self) -> Task[None]:
        """Run rounds until one leaves no model that a scan has yet to see."""
        for _ in range(_MAX_ROUNDS):
            before = self.best
            yield from self._round()
            self._progress.advance()
            if not self._absorb(before):
                return

    def polish(self) -> Task[None]:
        """Search densely where the fit is far worse than the dispersion allows, until that stops helping."""
        pool, criterion = self._pool, self._criterion
        for _ in range(_MAX_POLISHES):
            before = self.best
            start, stop = rough_stretches(criterion, before.bounds, pool.deviance[pool.members(before)])
            if not len(start):
                return
            ids = yield from choose_orders(pool, criterion, start, stop, quick=True)
            if self._absorb(before, ids):
                yield from self.improve()
            if self.best is before:
                return

    def resume(self, found: Segmentation) -> Task[None]:
        """Take in what another search has found and fitted, and run more rounds if that shows promise."""
        before = self.best
        self._offer(found)
        if self._absorb(before):
            yield from self.improve()

    def _offer(self, candidate: Segmentation) -> None:
        if candidate.objective < self.best.objective - IMPROVEMENT:
            self.best = candidate

    def _round(self) -> Task[None]:
        pool, criterion = self._pool, self._criterion
        members = pool.members(self.best)
        ids = np.concatenate([members, self._windows, self._models])
        ids = ids[np.sort(np.unique(ids, return_index=True)[1])]
        per_segment = 1 / max(len(members) - 1, 1) if criterion.n_changes is None else 0.0
        slots = 128 if len(self._windows) else 32
        self._landscape = yield from survey(pool, criterion, ids, per_segment, slots)
        self._scanned.update(self._likeness(ids).tolist())
        if criterion.n > _SHORT_SERIES:
            self._windows = self._windows[:0]

        bounds, orders = self._landscape.best_path()
        wanted = Stretches.join(
            local_moves(criterion, bounds, orders), near_misses(pool, self._landscape, self._noise())
        )
        fitted = yield from pool.fit(wanted.start, wanted.stop, wanted.order)
        self._offer(pool.segmentation(criterion, fitted[: len(orders)]))
        close = self._placed(np.unique(fitted))
        close = affordable(close[close.regret < _ORDER_MARGIN * self._noise()], criterion.n, share=0.25)
        start, stop = np.concatenate([bounds[:-1], close.start]), np.concatenate([bounds[1:], close.stop])
        settled = yield from choose_orders(pool, criterion, start, stop)
        self._offer(pool.segmentation(criterion, settled[: len(orders)]))

    def _absorb(self, before: Segmentation, *also: np.ndarray) -> bool:
        """Splice and rank the pool against the last scan, and say whether another scan is called for."""
        pool, noise = self._pool, self._noise()
        ids = pool.best_orders(self._criterion)
        regret = self._placed(ids).regret / noise
        kept = np.flatnonzero(regret < _MODEL_MARGIN)
        kept = kept[np.argsort(regret[kept], kind="stable")]
        ids, regret = ids[kept], regret[kept]
        self._offer(
            splice(pool, self._criterion, np.unique(np.concatenate([ids, pool.members(self.best), *also])))
        )

        likeness, distinct = np.unique(self._likeness(ids), return_index=True)
        ids, regret = ids[distinct], regret[distinct]
        is_new = np.array([key not in self._scanned for key in likeness.tolist()], bool)
        self._models = ids[np.argsort(np.where(is_new, regret / 2, regret), kind="stable")]
        if self._criterion.n > _SHORT_SERIES:
            return self.best.objective < before.objective - _LONG_GAIN * noise
        # The scan's costs lack log m and have a tangent to it instead.
        changes = len(self.best.orders) - 1
        as_scanned = self.best.objective - self._criterion.change_penalty(changes)
        gain = self._landscape.best - as_scanned - self._landscape.per_segment * (changes + 1)
        return bool(gain > 0.25 * noise * (changes + 1) or np.any(is_new & (regret < _RESCAN_MARGIN)))

    def _likeness(self, ids: np.ndarray) -> np.ndarray:
        """A key shared by segments of one order whose ends agree to a sixteenth of their length or so."""
        pool = self._pool
        start, stop = pool.start[ids], pool.stop[ids]
        coarseness = np.maximum(np.log2(stop - start).astype(np.int64) - 4, 0)
        start, stop = (end >> coarseness << coarseness for end in (start, stop))
        return pool.stretch_key(start, stop) * 32 + pool.order[ids]

    def runners_up(self, most: int) -> Task[list[Segmentation]]:
        """Good segmentations that differ from the best, each using one model where it serves best."""
        through = affordable(self._landscape.detours[self._landscape.detours.regret > 1], self._criterion.n)
        # Each path may bring a whole series' worth of new segments, and is traced in Python.
        most = min(most, len(through), max(2, 100_000 // self._criterion.n))
        paths = [self._landscape.path_through(through, index) for index in range(most)]
        if not paths:
            return []
        columns = zip(*((bounds[:-1], bounds[1:], orders) for bounds, orders in paths), strict=True)
        ids = yield from self._pool.fit(*map(np.concatenate, columns))
        cuts = np.cumsum([0] + [len(orders) for _, orders in paths])
        return [self._pool.segmentation(self._criterion, ids[a:b]) for a, b in pairwise(cuts)]

    def _placed(self, ids: np.ndarray) -> Stretches:
        pool = self._pool
        cost = pool.cost(self._criterion, ids)
        return self._landscape.place(pool.start[ids], pool.stop[ids], pool.order[ids], cost)

    def _noise(self) -> float:
        """How many times larger the best segmentation's half-deviance is than the criterion assumes."""
        deviance = self._pool.deviance[self._pool.members(self.best)].sum()
        return max(1.0, 2 * deviance / self._criterion.n / self._criterion.dispersion)
