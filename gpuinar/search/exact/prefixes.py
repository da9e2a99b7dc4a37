"""The table of optimal partitioning: the best prefix for each position and number of segments.

``log m`` is not a sum over segments, so the number of segments is part of the state. A state is extended
unless another at its position beats it whatever follows. When the best for every number is wanted, all
states are extended.
"""

import numpy as np

from gpuinar.model.criterion import Criterion
from gpuinar.model.feedback import Forms
from gpuinar.search.outcome import Segmentation


class Prefixes:
    """Best prefixes found so far; with ``most_segments``, for every number of segments up to that."""

    def __init__(self, criterion: Criterion, forms: Forms, most_segments: int | None) -> None:
        self._criterion, self._every_count = criterion, most_segments is not None
        self._forms, n = forms, criterion.n
        shape = (n + 1, min(most_segments or n, n // criterion.shortest) + 1)
        self._cost = np.full(shape, np.inf)
        self._cost[0, 0] = 0
        self._start, self._form = np.zeros(shape, np.int16), np.zeros(shape, np.int8)
        # The final states that may be extended, in order of position.
        self._position, self._count = np.zeros((2, 1), np.int64)
        self.starts = np.zeros(1, np.int64)
        self._winners = (self.starts, np.zeros(1, np.int64))

    def _to_beat(self, stops: np.ndarray) -> np.ndarray:
        """The cost under which a new prefix would matter, by stop and number of segments."""
        cost = self._cost[stops, : self._count.max() + 2]
        unfinished = stops < self._criterion.n
        if not self._every_count:
            # A prefix gains at most the difference of the logs on one of more segments, and nothing on fewer.
            logs = self._criterion.change_penalty(np.arange(cost.shape[1]) - ~unfinished[:, None])
            more = np.minimum.accumulate((cost + logs)[:, ::-1], axis=1)[:, ::-1] - logs
            cost = np.minimum(np.minimum.accumulate(cost, axis=1), more)
        if cost.shape[1] == self._cost.shape[1]:
            cost[unfinished, -1] = -np.inf
        return cost

    def room(self, stops: np.ndarray) -> np.ndarray:
        """The most that a segment may cost and still matter, shape ``(len(self.starts), len(stops))``."""
        room = self._to_beat(stops).T[self._count + 1] - self._cost[self._position, self._count][:, None]
        return np.maximum.reduceat(room, np.searchsorted(self._position, self.starts))

    def extend(self, start: np.ndarray, stop: np.ndarray, form: np.ndarray, cost: np.ndarray) -> None:
        """Extend every state at each segment's start by that segment."""
        first = np.searchsorted(self._position, start)
        states = np.searchsorted(self._position, start + 1) - first
        segment = np.repeat(np.arange(len(start)), states)
        count = self._count[np.arange(len(segment)) - np.repeat(np.cumsum(states) - states - first, states)]
        total = self._cost[start[segment], count] + cost[segment]
        place = stop[segment] * self._cost.shape[1] + count + 1
        better = np.flatnonzero(total < self._cost.flat[place])
        better = better[np.argsort(total[better], kind="stable")]
        place, winner = np.unique(place[better], return_index=True)
        segment, self._cost.flat[place] = segment[better[winner]], total[better[winner]]
        self._start.flat[place], self._form.flat[place] = start[segment], form[segment]

    def close(self, stops: np.ndarray) -> None:
        """Declare the prefixes that end at ``stops`` final."""
        to_beat = self._to_beat(stops)
        cost = self._cost[stops, : to_beat.shape[1]]
        row, count = np.nonzero(np.isfinite(cost) & (cost * (1 - 1e-14) - 1e-9 <= to_beat))
        if len(row):
            place = stops[row[-1]], count[row == row[-1]]
            self._winners = self._start[place].astype(np.int64), self._form[place].astype(np.int64)
        self._position, self._count = np.append(self._position, stops[row]), np.append(self._count, count)
        self.starts = np.append(self.starts, np.unique(stops[row]))

    def favourites(self, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The segments that won most recently, carried on to each of ``stops``."""
        start, form = (np.repeat(field, len(stops)) for field in self._winners)
        return start, np.resize(stops, len(start)), form

    def segmentations(self) -> list[Segmentation]:
        """The best whole segmentation found for each number of segments that has one."""
        n, found = self._criterion.n, []
        for segments in np.flatnonzero(np.isfinite(self._cost[n])):
            bounds, forms = [n], []
            for count in range(segments, 0, -1):
                forms.append(int(self._form[bounds[-1], count]))
                bounds.append(int(self._start[bounds[-1], count]))
            objective = self._cost[n, segments] + self._criterion.change_penalty(segments - 1)
            orders, betas = (field[forms[::-1]] for field in self._forms)
            found.append(
                Segmentation(
                    np.array(bounds[::-1]),
                    orders,
                    float(objective),
                    betas if self._forms.betas.any() else None,
                )
            )
        return found
