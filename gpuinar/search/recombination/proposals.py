"""Which stretches are worth fitting: windows to begin with, then whatever nearly wins a scan.

A scan holds every model's parameters fixed, so it overprices a stretch that no model was fitted on. A
stretch is refitted when that could make up its regret. The margins are in units of the half-deviance's
own noise, which is 1 when the dispersion is right.
"""

import numpy as np

from gpuinar.model.criterion import Criterion
from gpuinar.search.pool import SegmentPool
from gpuinar.search.recombination.landscape import Landscape, Stretches

_DETOUR_MARGIN = 12.0  # refit a model on the stretch it is best used on
_NEIGHBOUR_MARGIN = 8.0  # refit the segments beside that stretch too
_SHIFT_MARGIN = 3.0  # refit both sides of a change at another position
# Rows that one kind of proposal may refit in a round: this many passes over the series, plus a constant.
_PASSES, _SPARE_ROWS = 6, 30_000
# Below this length a refit gains more than any margin allows for, so every small shift is tried.
_SHORT = 40
# Where the half-deviance is this many times what the criterion assumes, chance fits win and no margin holds.
_ROUGH = 4.0
_ROUGH_SHIFT, _ROUGH_LENGTHS = 10, 16
_ROUGH_SEGMENTS, _ROUGH_STRETCHES, _ROUGH_ROWS = 200, 12_000, 1_000_000


def windows(criterion: Criterion) -> tuple[np.ndarray, np.ndarray]:
    """The whole series, and half-overlapping windows of every scale down to the shortest segment."""
    n, starts, stops = criterion.n, [np.array([0])], [np.array([criterion.n])]
    length = criterion.shortest * 8 // 5
    while length < n * 0.9:
        starts.append(np.linspace(0, n - length, -(-2 * (n - length) // length) + 1).astype(np.int64))
        stops.append(starts[-1] + length)
        length *= 2
    return np.concatenate(starts), np.concatenate(stops)


def affordable(stretches: Stretches, n: int, share: float = 1.0) -> Stretches:
    """The distinct stretches of least regret whose rows fit ``share`` of a round's budget."""
    stretches = stretches[np.argsort(stretches.regret, kind="stable")]
    keys = (stretches.start.astype(np.int64) * (n + 1) + stretches.stop) * 32 + stretches.order
    stretches = stretches[np.sort(np.unique(keys, return_index=True)[1])]
    return stretches[np.cumsum(stretches.stop - stretches.start) <= share * (_PASSES * n + _SPARE_ROWS)]


def near_misses(pool: SegmentPool, landscape: Landscape, noise: float) -> Stretches:
    """The unfitted stretches that nearly belong to the best path."""
    detours = landscape.detours[landscape.detours.regret < _DETOUR_MARGIN * noise]
    beside = landscape.neighbours(detours[detours.regret < _NEIGHBOUR_MARGIN * noise])
    regret, layer = landscape.position_regrets()
    near = np.flatnonzero(regret < _SHIFT_MARGIN * noise)
    shifts = (find(near, layer[near], regret[near]) for find in (landscape.ending_at, landscape.starting_at))
    kinds = (detours, beside, Stretches.join(*shifts))
    unfitted = (kind[pool.find(kind.start, kind.stop, kind.order) < 0] for kind in kinds)
    return Stretches.join(*(affordable(kind, landscape.n) for kind in unfitted))


def local_moves(criterion: Criterion, bounds: np.ndarray, orders: np.ndarray) -> Stretches:
    """A path's segments, the merges of two and of three of them, and small shifts of the short ones."""
    moves = [(bounds[:-1], bounds[1:], orders)]
    for gap in (1, 2):
        moves.append((bounds[: -gap - 1], bounds[gap + 1 :], np.maximum(orders[:-gap], orders[gap:])))
    short = np.flatnonzero(np.diff(bounds) <= _SHORT)
    left, right = np.indices((5, 5)).reshape(2, -1, 1) - 2
    shifted = (bounds[short] + left).ravel(), (bounds[short + 1] + right).ravel()
    moves.append((*shifted, np.tile(orders[short], len(left))))
    start, stop, order = map(np.concatenate, zip(*moves, strict=True))
    order = np.minimum(order, criterion.highest_order(stop - start))
    stretches = Stretches(start, stop, order, np.zeros_like(start), np.zeros(len(start)))
    return stretches[(start >= 0) & (stop <= criterion.n) & (order >= criterion.min_order)]


def rough_stretches(
    criterion: Criterion, bounds: np.ndarray, deviance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Every short stretch in or beside the roughest segments of a path, and wider shifts of their ends."""
    lengths = np.diff(bounds)
    roughness = 2 * deviance / lengths / criterion.dispersion
    rough = np.argsort(-roughness, kind="stable")[
        : min(np.count_nonzero(roughness > _ROUGH), _ROUGH_SEGMENTS)
    ]
    shifts = np.arange(-_ROUGH_SHIFT, _ROUGH_SHIFT + 1)
    short = criterion.shortest + np.arange(_ROUGH_LENGTHS)
    keys, base, rows = set[int](), criterion.n + 1, 0
    for j in rough:
        first = np.arange(bounds[j] - 2 * _ROUGH_SHIFT, bounds[j + 1] + _ROUGH_SHIFT)[:, None]
        around = bounds[max(j - 1, 0) : j + 3, None]
        pairs = [
            (first, first + short),
            (around[:-1] + shifts, around[1:]),
            (around[:-1], around[1:] + shifts),
        ]
        for start, stop in pairs:
            admissible = (start >= 0) & (stop <= criterion.n) & (stop - start >= criterion.shortest)
            more = rows + np.sum((stop - start)[admissible])
            if len(keys) + np.count_nonzero(admissible) <= _ROUGH_STRETCHES and more <= _ROUGH_ROWS:
                keys.update((start * base + stop)[admissible].tolist())
                rows = more
    return np.divmod(np.array(sorted(keys), np.int64), base)
