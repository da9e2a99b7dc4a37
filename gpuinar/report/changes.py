"""All that is known of each change, gathered for the summary, the frames and the JSON."""

from collections.abc import Sequence
from typing import NamedTuple

from gpuinar.inference.intervals import intervals
from gpuinar.inference.sizes import sizes
from gpuinar.options.questions import checked_level
from gpuinar.record import Record


class Change(NamedTuple):
    """``low`` and ``high`` bound the position, and ``ratio`` is the jump in the rate."""

    position: int
    level_before: float
    level_after: float
    evidence: float
    low: int
    high: int
    ratio: float
    ratio_low: float
    ratio_high: float
    kind: str
    slope_before: float
    slope_after: float


def describe_changes(result: Record, level: float, numbers: Sequence[int] | None = None) -> dict[int, Change]:
    """These changes by number, or all of them. Intervals take time, so ask for no more than are shown."""
    model, segments, level = result._model, result.segments, checked_level(level)
    numbers = range(model.n_changes) if numbers is None else numbers
    ratios, kinds, slopes = sizes(model, level), result._kinds, result._slopes.tolist()
    return {
        j: Change(
            segments[j + 1].start,
            segments[j].level,
            segments[j + 1].level,
            result._evidence[j],
            *interval,
            *ratios[j],
            kinds[j],
            *slopes[j : j + 2],
        )
        for j, interval in zip(numbers, intervals(model, level, numbers), strict=True)
    }
