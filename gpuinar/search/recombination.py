"""Recombination: scan the fitted segments as free models, refit what nearly wins, and repeat.

A scan holds every model's parameters fixed, so it overprices any stretch that a model was not fitted
on. Each round therefore refits the stretches whose regret a refit could make up. The margins below are
in units of the half-deviance's own noise, which is 1 when the dispersion is right.
"""

from itertools import pairwise

import numpy as np

from gpuinar.engine.requests import Task
from gpuinar.model.criterion import Criterion
from gpuinar.progress import Progress
from gpuinar.search.landscape import Landscape, Stretches, survey
from gpuinar.search.orders import choose_orders
from gpuinar.search.pool import IMPROVEMENT, Segmentation, SegmentPool

_DETOUR_MARGIN = 12.0  # refit a model on the stretch it is best used on
_NEIGHBOUR_MARGIN = 8.0  # refit the segments beside that stretch too
_SHIFT_MARGIN = 3.0  # refit both sides of a change at another position
_ORDER_MARGIN = 2.0  # try other orders
_RIVAL_MARGIN = 1.0  # score the whole path, because the scan only has a tangent to log m
_MODEL_MARGIN = 10.0  # keep a fitted segment as a model
_MAX_ROUNDS = 50
# Rows that one kind of proposal may refit in a round: this many passes over the series, plus a constant.
_PASSES, _SPARE_ROWS = 8, 30_000
_SHORT = 40
_SLOTS = 128


def _windows(criterion: Criterion) -> tuple[np.ndarray, np.ndarray]:
    """Half-overlapping windows of every scale, from the whole series down to the shortest segment."""
    n, starts, stops = criterion.n, [np.array([0])], [np.array([criterion.n])]
    length = criterion.shortest * 8 // 5
    while length < n * 0.9:
        starts.append(np.linspace(0, n - length, -(-2 * (n - length) // length) + 1).astype(np.int64))
        stops.append(starts[-1] + length)
        length *= 2
    return np.concatenate(starts), np.concatenate(stops)


class Recombiner:
    """Holds the best segmentation found under one criterion, and improves it from the pool."""

    best: Segmentation
    landscape: Landscape

    def __init__(self, pool: SegmentPool, criterion: Criterion, progress: Progress) -> None:
        self._pool, self._criterion, self._progress = pool, criterion, progress
        self._seeds = self._active = np.empty(0, np.int64)
        self._examined = 0
        self.history: list[float] = []

    def begin(self, previous: Segmentation | None) -> Task[None]:
        """Seed the pool with windows, and start from ``previous`` or from equal segments."""
        pool, criterion = self._pool, self._criterion
        start, stop = _windows(criterion)
        # Short windows have few orders to choose from, and the rounds that follow try them.
        long = stop - start >= 3 * criterion.shortest
        short_ids = yield from pool.fit(start[~long], stop[~long], np.array(criterion.min_order))
        long_ids = yield from choose_orders(pool, criterion, start[long], stop[long], quick=True)
        self._seeds = np.concatenate([long_ids, short_ids])
        bounds = np.arange((criterion.n_changes or 0) + 2) * criterion.n // ((criterion.n_changes or 0) + 1)
        self.best = pool.segmentation(
            criterion, (yield from choose_orders(pool, criterion, bounds[:-1], bounds[1:]))
        )
        if previous is not None:
            self.offer(pool.segmentation(criterion, (yield from pool.members(previous))))

    def offer(self, candidate: Segmentation) -> bool:
        """Keep ``candidate`` if it is better, and say whether it was."""
        better = candidate.objective < self.best.objective - IMPROVEMENT
        if better:
            self.best = candidate
        return better

    def improve(self) -> Task[None]:
        """Run rounds until one neither improves the best segmentation nor finds a promising segment."""
        for _ in range(_MAX_ROUNDS):
            before = self.best
            promising = yield from self._round()
            self.history.append(self.best.objective)
            self._progress.advance()
            if self.best is before and not promising:
                return

    def resume(self, found: Segmentation) -> Task[None]:
        """Take in what another search has found and fitted, and run more rounds if that shows promise."""
        before = self.best
        self.offer(found)
        promising = yield from self.absorb()
        if promising or self.best is not before:
            yield from self.improve()

    def _round(self) -> Task[bool]:
        pool, criterion = self._pool, self._criterion
        members = yield from pool.members(self.best)
        ids = np.concatenate([members, self._seeds, self._active])
        ids = ids[np.sort(np.unique(ids, return_index=True)[1])]
        per_segment = 1 / max(len(members) - 1, 1) if criterion.n_changes is None else 0.0
        self.landscape = yield from survey(pool, criterion, ids, per_segment, _SLOTS)

        bounds, orders = self.landscape.best_path()
        proposals = self._proposals(bounds, orders)
        fitted = yield from pool.fit(proposals.start, proposals.stop, proposals.order)
        noise = self._noise(pool.find(bounds[:-1], bounds[1:], orders))
        close = self._placed(np.unique(fitted))
        close = self._affordable(close[close.regret < _ORDER_MARGIN * noise], share=0.25)
        start, stop = np.concatenate([bounds[:-1], close.start]), np.concatenate([bounds[1:], close.stop])
        settled = yield from choose_orders(pool, criterion, start, stop)
        self.offer(pool.segmentation(criterion, settled[: len(orders)]))
        return (yield from self.absorb())

    def absorb(self) -> Task[bool]:
        """Rank the pool against the last scan, and say whether a new segment calls for another."""
        pool = self._pool
        ids = pool.best_orders(self._criterion)
        placed = self._placed(ids)
        is_new = ids >= self._examined
        self._examined = len(pool)
        noise = self._noise((yield from pool.members(self.best)))
        kept = np.flatnonzero(placed.regret < _MODEL_MARGIN * noise)
        self._active = ids[
            kept[np.argsort(placed.regret[kept] * np.where(is_new[kept], 0.5, 1), kind="stable")]
        ]
        rivals = placed[placed.regret < _RIVAL_MARGIN]
        for candidate in (yield from self.alternatives(rivals, 16)):
            self.offer(candidate)
        return bool(np.any(is_new & (placed.regret < _SHIFT_MARGIN * noise)))

    def alternatives(self, through: Stretches, most: int) -> Task[list[Segmentation]]:
        """The distinct best paths through these stretches, refitted, those of least regret first."""
        most = min(most, max(1, 2000 // len(self.best.orders)))
        paths, covered = [], set[tuple[int, int, int]]()
        for index in np.argsort(through.regret, kind="stable"):
            if (through.start[index], through.stop[index], through.order[index]) not in covered:
                paths.append(self.landscape.path_through(through, index))
                bounds, orders = (part.tolist() for part in paths[-1])
                covered.update(zip(bounds, bounds[1:], orders, strict=False))
                if len(paths) == most:
                    break
        if not paths:
            return []
        columns = zip(*((bounds[:-1], bounds[1:], orders) for bounds, orders in paths), strict=True)
        ids = yield from self._pool.fit(*map(np.concatenate, columns))
        cuts = np.cumsum([0] + [len(orders) for _, orders in paths])
        return [self._pool.segmentation(self._criterion, ids[a:b]) for a, b in pairwise(cuts)]

    def runners_up(self, most: int) -> Task[list[Segmentation]]:
        """Good segmentations that differ from the best, each using one model where it serves best."""
        detours = self.landscape.detours
        return self.alternatives(self._affordable(detours[detours.regret > _RIVAL_MARGIN]), most)

    def _placed(self, ids: np.ndarray) -> Stretches:
        pool = self._pool
        return self.landscape.place(
            pool.start[ids], pool.stop[ids], pool.order[ids], pool.cost(self._criterion, ids)
        )

    def _noise(self, members: np.ndarray) -> float:
        """How many times more than the criterion assumes the fitted segments' half-deviance is."""
        return max(
            1.0, 2 * self._pool.deviance[members].sum() / self._criterion.n / self._criterion.dispersion
        )

    def _affordable(self, stretches: Stretches, share: float = 1.0) -> Stretches:
        """The distinct stretches of least regret whose rows fit one round's budget."""
        stretches = stretches[np.argsort(stretches.regret, kind="stable")]
        keys = self._pool.stretch_key(stretches.start, stretches.stop) * 32 + stretches.order
        stretches = stretches[np.sort(np.unique(keys, return_index=True)[1])]
        budget = share * (_PASSES * self._criterion.n + _SPARE_ROWS)
        return stretches[np.cumsum(stretches.stop - stretches.start) <= budget]

    def _proposals(self, bounds: np.ndarray, orders: np.ndarray) -> Stretches:
        """What to refit: the best path, and the unfitted stretches that nearly belong to it."""
        landscape, criterion = self.landscape, self._criterion
        noise = self._noise(self._pool.find(self.best.bounds[:-1], self.best.bounds[1:], self.best.orders))
        detours = landscape.detours[landscape.detours.regret < _DETOUR_MARGIN * noise]
        beside = landscape.neighbours(detours[detours.regret < _NEIGHBOUR_MARGIN * noise])
        regret, layer = landscape.position_regrets()
        near = np.flatnonzero(regret < _SHIFT_MARGIN * noise)
        shifts = [
            find(near, layer[near], regret[near]) for find in (landscape.ending_at, landscape.starting_at)
        ]
        groups = [detours, beside, Stretches.join(*shifts)]
        chosen = [self._affordable(g[self._pool.find(g.start, g.stop, g.order) < 0]) for g in groups]
        return Stretches.join(_local_moves(criterion, bounds, orders), *chosen)


def _local_moves(criterion: Criterion, bounds: np.ndarray, orders: np.ndarray) -> Stretches:
    """A path's segments, the merges of two and of three of them, and small shifts of the short ones."""
    moves = [(bounds[:-1], bounds[1:], orders)]
    moves += [
        (bounds[: -gap - 1], bounds[gap + 1 :], np.maximum(orders[:-gap], orders[gap:])) for gap in (1, 2)
    ]
    short = np.flatnonzero(np.diff(bounds) <= _SHORT)
    left, right = np.indices((5, 5)).reshape(2, -1, 1) - 2
    moves.append(
        ((bounds[short] + left).ravel(), (bounds[short + 1] + right).ravel(), np.tile(orders[short], 25))
    )
    start, stop, order = map(np.concatenate, zip(*moves, strict=True))
    order = np.minimum(order, criterion.highest_order(stop - start))
    stretches = Stretches(start, stop, order, np.zeros_like(start), np.zeros(len(start)))
    return stretches[(start >= 0) & (stop <= criterion.n) & (order >= criterion.min_order)]
