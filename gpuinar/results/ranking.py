"""Many results in order of their largest changes."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuinar.results.record import Record, grade_all

# A wave falls about as far as it rose, and is best told by its rise.
_CLEARLY_LARGER = 1.25


class Glance(NamedTuple):
    """One fitted series, by its largest change: a firm one if it has any. ``position`` may be ``None``."""

    number: int
    position: int | None
    ratio: float  # the level that it leads to, over the level before
    size: float  # the logarithm of that, without its sign, and finite


def glance(number: int, result: Record) -> Glance:
    """Where the slope changes, the level that a change leads to is the farthest that its segment reaches."""
    best = Glance(number, None, math.nan, 0.0)
    firm = set(result.firm_points)
    for before, after in zip(result.segments, result.segments[1:], strict=False):
        if firm and after.start not in firm:
            continue
        old = result.course[after.start - 1] * math.exp(before.slope)
        ends = result.course[[after.start] if after.slope == before.slope else [after.start, after.stop - 1]]
        # Half an event in each segment keeps a change to or from nothing from outranking all others.
        floors = [0.5 / result.baseline[each.start : each.stop].sum() for each in (before, after)]
        sizes = np.abs(np.log(np.maximum(ends, floors[1]) / max(old, floors[0])))
        if best.position is None or sizes.max() > _CLEARLY_LARGER * best.size:
            ratio = ends[sizes.argmax()] / old if old else math.inf
            best = Glance(number, after.start, float(ratio), float(sizes.max()))
    return best


def ranked(results: Sequence[Any]) -> list[Glance]:
    """The fitted series: with firm changes, with others, with spikes, and the rest; the largest first."""
    grade_all(result for result in results if result.ok and result.change_points)

    def rank(each: Glance) -> tuple[Any, ...]:
        result = results[each.number]
        return not result.firm_points, each.position is None, -each.size, -len(result.spikes)

    return sorted((glance(number, result) for number, result in enumerate(results) if result.ok), key=rank)
