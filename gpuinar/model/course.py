"""The level's course: straight pieces of its logarithm, and lags that act on the departures from it.

    m[t]    = s[t] * c[t]
    mean[t] = m[t] * (1 - sum(alpha) + sum_k alpha_k * x[t - k] / m[t - k])

A departure ``x / m`` before the series is 1, and so is a spike's. A missing one is the last before it.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuinar.common.frozen import Frozen

# What a segment's start frees: its level, its slope, or both. A bend to a flat segment frees no parameter.
STEP, BEND = 1, 2
# What it costs to have slopes at all, so that a flat step wins where it explains nearly as much.
SLOPES_COST = 2.0


def shortest_piece(n: int) -> int:
    """The fewest rows in a segment of the course, unless ``min_span`` asks for more."""
    return 3 if n < 60 else 5


def piece_length(n: Any, rows: Any, kind: Any, is_sloped: Any, xp: Any = np) -> Any:
    """The code length of a segment's place, and of the parameters that its start frees."""
    log_n, has_step, has_bend = xp.log(n), (kind & STEP) > 0, (kind & BEND) > 0
    return (
        (kind > 0) * log_n + has_step * xp.log(xp.maximum(rows, 1)) / 2 + (has_bend & is_sloped) * log_n / 2
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class Course(Frozen):
    """A fitted course. Every array but ``alpha`` has one entry for each segment.

    Attributes:
        length: The number of positions.
        starts: The position at which each segment starts; the first is 0.
        kinds: ``STEP``, ``BEND`` or their sum, which the first has. Without ``STEP``, the line of the segment
            before meets this one at its start; without ``BEND``, the slope runs on. With neither, the level
            is not what changes there.
        sloped: Whether the slope is a parameter. Otherwise it is 0.
        log_levels: ``log c`` at each start, for a unit of the result's baseline.
        slopes: The change in ``log c`` for a step of time.
        alpha: The coefficients of the lags, which all segments share.
    """

    length: int
    starts: np.ndarray
    kinds: np.ndarray
    sloped: np.ndarray
    log_levels: np.ndarray
    slopes: np.ndarray
    alpha: np.ndarray

    def log_at(self, positions: np.ndarray) -> np.ndarray:
        """``log c`` at these positions. Past the series, the last segment goes on."""
        of = np.maximum(self.starts.searchsorted(positions, side="right") - 1, 0)
        return self.log_levels[of] + self.slopes[of] * (positions - self.starts[of])

    def values(self) -> np.ndarray:
        """``c`` over the series, shape ``(length,)``."""
        return np.exp(self.log_at(np.arange(self.length)))

    def code_length(self, rows: np.ndarray) -> float:
        """Of the changes, levels and slopes, when the segments have so many rows. The lags are not in it."""
        pieces = piece_length(rows.sum(), rows, self.kinds, self.sloped).sum()
        changes = np.count_nonzero(self.kinds[1:])
        return float(pieces + np.log(max(changes, 1)) + SLOPES_COST * self.sloped.any())
