"""The rows that the filter sees: single periods, or in a long series, blocks that suit the window."""

from typing import NamedTuple

import numpy as np

from gpuinar.interventions.window import Window

MOST_BEFORE = 256
_MOST_AFTER = 512
# A window is cut into at least so many blocks.
_FEWEST_AFTER = 12


class Blocks(NamedTuple):
    """Runs of positions. The event is on an edge."""

    edges: np.ndarray
    before: int  # the blocks before the event
    size: int

    @property
    def after(self) -> int:
        """The blocks from the event on."""
        return len(self.edges) - 1 - self.before

    @property
    def positions(self) -> np.ndarray:
        """All that the blocks cover."""
        return np.arange(self.edges[0], self.edges[-1])

    @property
    def centres(self) -> np.ndarray:
        """The middle of each block."""
        return (self.edges[:-1] + self.edges[1:] - 1) / 2

    @property
    def follow_up(self) -> "Blocks":
        """Only those from the event on."""
        return Blocks(self.edges[self.before :], 0, self.size)

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Over each block, of values that have a row for each of ``positions``."""
        return np.add.reduceat(values, self.edges[:-1] - self.edges[0], axis=0)

    def means(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The same for weighted means of columns. A block without weight has its plain mean."""
        weights = np.where(self.each(self.sums(weights)) > 0, weights, 1)
        return self.sums(values * weights[:, None]) / self.sums(weights)[:, None]

    def each(self, values: np.ndarray) -> np.ndarray:
        """A block's value at each of its positions."""
        return values.repeat(np.diff(self.edges), axis=0)


def blocks_for(counts: np.ndarray, window: Window) -> Blocks:
    """Periods are joined only to take in more of the history, and no more than the window allows.

    What a year's total may do depends on how the series wanders from month to month, not from day to day.
    """
    history = counts[: window.start]
    before, after = window.start - int(np.argmax(~np.isnan(history))), window.stop - window.start
    # Rare events need a long history, whatever the window.
    allowed = max(after / _FEWEST_AFTER, 1 / np.nanmean(history))
    size = int(np.ceil(max(min(before / MOST_BEFORE, allowed), min(after / _MOST_AFTER, before // 20))))
    last = int(np.flatnonzero(~np.isnan(history))[-1]) + 1
    size = max(size, -(-2 * (window.start - last) // MOST_BEFORE))  # A gap must not use up the rows.
    rows = min(-(-before // size), MOST_BEFORE)
    edges = window.start + size * np.arange(-rows, -(-after // size) + 1)
    return Blocks(np.clip(edges, 0, window.stop), rows, size)
