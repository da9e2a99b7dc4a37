"""The best segmentation that can be laid end to end from fitted segments, with ``log m`` taken exactly."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from gpuinar.model.criterion import Criterion
from gpuinar.search.outcome import Segmentation
from gpuinar.search.pool import SegmentPool


class _Prefix(NamedTuple):
    cost: float
    last: int
    before: "_Prefix | None"


def splice(pool: SegmentPool, criterion: Criterion, ids: np.ndarray) -> Segmentation:
    """The shortest path over the segments ``ids``, among which at least one admissible path must lie."""
    ids = ids[np.argsort(pool.start[ids], kind="stable")]
    fixed = None if criterion.n_changes is None else criterion.n_changes + 1
    logs = criterion.change_penalty(np.arange(len(ids) + 2)).tolist()
    # The best prefix at each position for each number of segments.
    prefixes: dict[int, dict[int, _Prefix]] = defaultdict(dict, {0: {0: _Prefix(0.0, -1, None)}})
    position, live = -1, []
    columns = (ids, pool.start[ids], pool.stop[ids], pool.cost(criterion, ids))
    for segment, start, stop, cost in zip(*(column.tolist() for column in columns), strict=True):
        if start != position:
            position, live = start, list(prefixes.pop(start, {}).items())
            if fixed is None and len(live) > 1:
                # What follows can change the difference of the logs only towards zero.
                fewest, leader = min(live, key=lambda item: item[1].cost)
                live = [(k, p) for k, p in live if p.cost <= leader.cost + max(logs[fewest] - logs[k], 0)]
        for count, prefix in live:
            known = prefixes[stop].get(count + 1)
            if count != fixed and (known is None or prefix.cost + cost < known.cost):
                prefixes[stop][count + 1] = _Prefix(prefix.cost + cost, segment, prefix)
    whole = prefixes[criterion.n]
    end = whole[fixed or min(whole, key=lambda count: whole[count].cost + logs[count - 1])]
    chosen = []
    while end.before is not None:
        chosen.append(end.last)
        end = end.before
    return pool.segmentation(criterion, np.array(chosen[::-1]))
