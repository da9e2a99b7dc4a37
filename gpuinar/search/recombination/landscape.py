"""One scan, seen from the host: laying out its models, and reading paths and regrets from it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gpuinar.engine.requests import Call, Task
from gpuinar.model.criterion import Criterion
from gpuinar.model.table import WIDTH, size_class
from gpuinar.search.pool import SegmentPool
from gpuinar.search.recombination.scan import Detours, Goal, Models, scan

# A model may stray from its own stretch by half its length, and always by this much.
_LEAST_REACH = 24
_MOST_CELLS = 2**24


@dataclass(frozen=True)
class Stretches:
    """Candidate segments. ``layer`` counts the segments up to ``stop`` if their number is fixed, or is 0."""

    start: np.ndarray
    stop: np.ndarray
    order: np.ndarray
    layer: np.ndarray
    regret: np.ndarray  # how much worse than the best path the best path through each is

    def __getitem__(self, chosen: Any) -> "Stretches":
        return Stretches(*(field[chosen] for field in vars(self).values()))

    def __len__(self) -> int:
        return len(self.start)

    @staticmethod
    def join(*parts: "Stretches") -> "Stretches":
        """All the candidates of several sets."""
        return Stretches(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


@dataclass(frozen=True)
class Landscape:
    """The best paths to and from every position, among the models of one scan.

    ``cost``, ``order`` and ``far_end`` have shape ``(2, n + 1, layers)``, as in ``scan.Paths``.
    """

    cost: np.ndarray
    order: np.ndarray
    far_end: np.ndarray
    segments: int  # the fixed number of segments, or 0
    per_segment: float  # the tangent to log m that was added to every segment
    detours: Stretches  # for each model, the stretch it is best used on

    @property
    def n(self) -> int:
        """The number of rows."""
        return self.cost.shape[1] - 1

    @property
    def best(self) -> float:
        """The cost of the best path."""
        return float(self.cost[0, -1, self.segments])

    @property
    def _step(self) -> int:
        return min(self.segments, 1)

    @cached_property
    def _rest(self) -> np.ndarray:
        """The cost from each position to the end, by the number of segments before it."""
        return self.cost[1, :, self.segments :: -1]

    def place(self, start: np.ndarray, stop: np.ndarray, order: np.ndarray, cost: np.ndarray) -> Stretches:
        """Segments of known ``cost``, with the regret of the best path through each."""
        through = self.cost[0, start, : max(self.segments, 1)] + self._rest[stop, self._step :]
        regret = through.min(axis=1) + cost + self.per_segment - self.best
        return Stretches(start, stop, order, through.argmin(axis=1) + self._step, regret)

    def position_regrets(self) -> tuple[np.ndarray, np.ndarray]:
        """For each position, the regret of a change there, and the number of segments before it."""
        through = self.cost[0, :, : self.segments + 1] + self._rest
        return through.min(axis=1) - self.best, through.argmin(axis=1)

    def ending_at(self, stop: np.ndarray, layer: np.ndarray, regret: np.ndarray) -> Stretches:
        """The last segment of the best path to each position."""
        found = Stretches(self.far_end[0, stop, layer], stop, self.order[0, stop, layer], layer, regret)
        return found[stop > 0]

    def starting_at(self, start: np.ndarray, layer: np.ndarray, regret: np.ndarray) -> Stretches:
        """The first segment of the best path from each position."""
        place = (1, start, self.segments - layer)
        return Stretches(start, self.far_end[place], self.order[place], layer + self._step, regret)[
            start < self.n
        ]

    def neighbours(self, stretches: Stretches) -> Stretches:
        """The segments on either side of each stretch, on the best path through it."""
        return Stretches.join(
            self.ending_at(stretches.start, stretches.layer - self._step, stretches.regret),
            self.starting_at(stretches.stop, stretches.layer, stretches.regret),
        )

    def _follow(self, direction: int, position: int, layer: int) -> tuple[list[int], list[int]]:
        positions, orders, last = [position], [], self.n * direction
        far_end, order = self.far_end[direction], self.order[direction]
        while position != last:
            orders.append(order.item(position, layer))
            position, layer = far_end.item(position, layer), layer - self._step
            positions.append(position)
        return positions, orders

    def best_path(self) -> tuple[np.ndarray, np.ndarray]:
        """The bounds and orders of the best path."""
        positions, orders = self._follow(0, self.n, self.segments)
        return np.array(positions[::-1]), np.array(orders[::-1])

    def path_through(self, stretches: Stretches, index: int) -> tuple[np.ndarray, np.ndarray]:
        """The bounds and orders of the best path through one stretch, whose regret must be finite."""
        start, stop, order, layer, _ = (field[index].item() for field in vars(stretches).values())
        before, earlier = self._follow(0, start, layer - self._step)
        after, later = self._follow(1, stop, self.segments - layer)
        return np.array(before[::-1] + after), np.array([*earlier[::-1], order, *later])


def _assign_slots(first: np.ndarray, last: np.ndarray, shape: tuple[int, int], empty: int) -> np.ndarray:
    """Give model ``i`` a slot in blocks ``first[i]`` to ``last[i]``; in a full block, early models win."""
    counts = last - first + 1
    model = np.repeat(np.arange(len(first)), counts)
    block = np.arange(len(model)) - np.repeat(np.cumsum(counts) - counts - first, counts)
    by_block = np.argsort(block.astype(np.uint16), kind="stable")
    model, block = model[by_block], block[by_block]
    occupied = np.bincount(block)
    slot = np.arange(len(block)) - (np.cumsum(occupied) - occupied)[block]
    slots, fits = np.full(shape, empty, np.int32), slot < shape[1]
    slots[block[fits], slot[fits]] = model[fits]
    return slots


def _best_detours(detours: Detours, slots: np.ndarray, orders: np.ndarray, best: float) -> Stretches:
    """Each model's best stretch, out of those of all the blocks it sat in."""
    through, start, stop, layer = map(np.ravel, detours)
    model, least = slots.ravel(), np.full(len(orders), np.inf)
    np.minimum.at(least, model, through)
    winners = np.flatnonzero((through == least[model]) & np.isfinite(through))
    winners = winners[np.unique(model[winners], return_index=True)[1]]
    return Stretches(start, stop, orders[model], layer, through - best)[winners]


def survey(
    pool: SegmentPool, criterion: Criterion, ids: np.ndarray, per_segment: float, slots: int
) -> Task[Landscape]:
    """Scan the models ``ids``, given in order of priority, with ``slots`` of them at any one time."""
    n = criterion.n
    halo = size_class(int(criterion.spans[criterion.max_order]), 64)
    block = 2 * halo
    extent = -(-n // block)
    blocks = size_class(extent, 8)
    segments = 0 if criterion.n_changes is None else criterion.n_changes + 1
    layers = size_class(segments + 1, 4) if segments else 1
    # Only a very long minimum span makes blocks this large, and it leaves few models to hold.
    slots = min(slots, max(_MOST_CELLS // (block * layers), 16))

    capacity = blocks * (slots if blocks == 8 else slots * 3 // 4)
    ids = ids[: capacity - 1]
    start, stop, order = pool.start[ids], pool.stop[ids], pool.order[ids]
    length = stop - start
    reach = np.maximum(length // 2, _LEAST_REACH)
    first, last = np.maximum(start - reach, 0) // block, (np.minimum(stop + reach, n) - 1) // block

    def padded(values: np.ndarray, filler: Any) -> Any:
        full = np.full((capacity, *values.shape[1:]), filler, values.dtype)
        full[: len(ids)] = values
        return full

    # The tangent to log(length) at a model's own length is exact there and too high elsewhere.
    models = Models(
        padded(pool.theta(ids), np.eye(WIDTH)[0]),
        padded(criterion.penalty(length, order) - (order + 1) / 2 + per_segment, np.inf),
        padded((order + 1) / 2 / length, 0),
        padded(criterion.spans[order], criterion.shortest),
        _assign_slots(first, last, (blocks, slots), capacity - 1),  # type: ignore[arg-type]
    )
    goal: Any = (n, criterion.dispersion, segments, np.empty((0, block, halo, layers)))
    paths, detours = yield Call(scan, (models, Goal(*goal)), extent)

    cost, model, far_end = (field[:, : n + 1] for field in paths)
    orders = padded(order.astype(np.int8), 0)
    found = _best_detours(detours, np.asarray(models.slots), orders, cost[0, n, segments])
    return Landscape(cost, orders[model], far_end, segments, per_segment, found)
