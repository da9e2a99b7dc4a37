"""What is asked of a monitor, and one series as it is watched."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpuinar.api.inputs import Given, Labelled, prepare
from gpuinar.common.errors import DataError
from gpuinar.monitoring.periods import excluded, first_judged, place, spans_of
from gpuinar.options import Options
from gpuinar.options.alarms import checked_direction, checked_false_alarms

# The baseline is fitted again when the history has grown by this share, or by so many counts if that is more.
_GROWTH, _LEAST_GROWTH = 12, 4


class Watch(NamedTuple):
    """The checked arguments, which all series share."""

    since: Any
    false_alarms: float
    direction: str
    spans: Any
    options: Options

    @property
    def sides(self) -> list[int]:
        """The kernel's sides that are reported."""
        return {"up": [0], "down": [1], "both": [0, 1]}[self.direction]

    @property
    def has_exclusions(self) -> bool:
        """Whether ``exclude`` was given."""
        return len(self.spans) > 0


def watch_of(since: Any, false_alarms: float, direction: str, exclude: Any, options: Options) -> Watch:
    """Unless the paper's segments are asked for, the history is fitted by the course alone."""
    if options.is_automatic and options.changes == "auto" and not options.feedback:
        options = replace(options, changes="level")
    rate, direction = checked_false_alarms(false_alarms), checked_direction(direction)
    return Watch(since, rate, direction, spans_of(exclude), options)


class Watched(NamedTuple):
    """One series. Its periods are cut into turns, each of which is judged under one fit."""

    data: Labelled
    is_excluded: np.ndarray
    since: int
    usable: np.ndarray  # the positions of the counts that may enter a baseline
    sizes: np.ndarray  # how many of them come before each turn

    @property
    def edges(self) -> np.ndarray:
        """The position at which each turn starts, and the end of the series."""
        return np.append(self.usable[self.sizes - 1] + 1, len(self.data.counts))

    def turn_at(self, position: int) -> int:
        """The turn that judges a period, or -1 if it has too little history."""
        return int(self.edges[:-1].searchsorted(position, side="right")) - 1


def watched(given: Given, watch: Watch) -> Watched:
    """Check one series. Its turns are fixed by its start: neither ``since`` nor later counts move them."""
    # Seasons, holidays and closed times are left to each fit, which must not see later counts.
    data = prepare(given, Options(model="plain", missing=watch.options.missing))
    counts, fewest = data.counts, watch.options.least_rows
    is_excluded, since = (
        excluded(watch.spans, data.index, len(counts)),
        first_judged(watch.since, counts, data.index),
    )
    usable = np.flatnonzero((counts >= 0) & ~is_excluded)
    if (before := int(usable.searchsorted(since))) < fewest:
        can_wait = len(usable) >= fewest and usable[fewest - 1] + 1 < len(counts)
        remedy = f", or start from {place(data.index, usable[fewest - 1] + 1)}" if can_wait else ""
        raise DataError(
            f"There is too little history: a baseline needs {fewest} counts that are not excluded, and "
            f"{before} come before {place(data.index, since)}. Add earlier counts{remedy}."
        )
    sizes = [fewest]
    while (size := sizes[-1] + max(sizes[-1] // _GROWTH, _LEAST_GROWTH)) <= len(usable):
        sizes.append(size)
    return Watched(data, is_excluded, since, usable, np.array(sizes))
