"""The level's course: straight pieces of its logarithm, and lags that act on the departures from it.

    m[t]    = s[t] * c[t]
    mean[t] = m[t] * (1 - sum(alpha) + sum_k alpha_k * x[t - k] / m[t - k])

So with ``m`` for a baseline it is one segment of the paper's, whose gamma is ``1 - sum(alpha)``.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gpuinar.common import Frozen
from gpuinar.model import tuning

# What a segment's start frees: its level, its slope, or both. A bend to a flat segment frees no parameter.
STEP, BEND = 1, 2
KIND_NAMES = {STEP: "step", BEND: "bend", STEP | BEND: "step and bend"}


def shortest_piece(n: int) -> int:
    return 3 if n < 60 else 5


def even_spacing(length: Any, xp: Any = np) -> Any:
    """A length as the nearest power of the root of 2, so that a few more counts leave a search's starts."""
    return xp.maximum(xp.round(2 ** (xp.round(2 * xp.log2(length)) / 2)), 1)


def lag_ceiling(n: int) -> float:
    """The most that the shared lags may sum to, so that what they carry fades quickly."""
    return max(float(np.exp(-1 / (tuning.NOISE_SPAN * n))), tuning.LEAST_LAG_CEILING)


def slope_length(n: Any, xp: Any = np) -> Any:
    """What a new slope costs. Much less, and a ramp would often stand in for two faint steps."""
    return xp.log(n) - 1


def piece_length(n: Any, rows: Any, kind: Any, is_sloped: Any, xp: Any = np) -> Any:
    """The code length of each segment's place, and of the parameters that its start frees."""
    log_n = xp.log(n)
    has_step = (kind & STEP) > 0
    has_slope = ((kind & BEND) > 0) & is_sloped
    # A level that the next segment goes on from serves more than its own rows.
    rows = xp.where(xp.roll(kind, -1) == BEND, n, rows)
    return log_n + has_step * xp.log(xp.maximum(rows, 1)) / 2 + has_slope * slope_length(n, xp)


def form_length(changes: Any, has_slopes: Any, xp: Any = np) -> Any:
    """The part of a course's code length that is not a sum over its segments."""
    count = xp.maximum(changes, 1.0)
    log_factorial = (count + 0.5) * xp.log(count) - count + 0.9189 + 0.0811 / count  # Stirling's, exact at 1
    sloped = tuning.SLOPES_LENGTH + tuning.KIND_LENGTH * changes
    return xp.log(count) + xp.where(has_slopes, sloped, -tuning.ORDER_SAVING * log_factorial)


def small_jump_length(log_n: Any, jump: Any, xp: Any = np) -> Any:
    """What a small jump costs more if a new slope starts with it. This keeps a curve from becoming a saw."""
    return log_n * xp.maximum(1 - (jump / tuning.CLEAR_JUMP) ** 2, 0)


class SegmentForm(NamedTuple):
    """The form of one segment; see ``Course``."""

    start: int
    kind: int
    sloped: bool


def basis(segment_forms: Sequence[SegmentForm], positions: np.ndarray) -> np.ndarray:
    """Columns ``(positions, parameters)`` that span the courses of this form. The first segment is free."""
    columns, stop = [], np.inf
    for j, (start, kind, sloped) in reversed(list(enumerate(segment_forms))):
        if kind & BEND or not j:
            if sloped:
                columns.append(np.clip(positions - start, 0 if j else -np.inf, stop - start))
            stop = start
        if kind & STEP or not j:
            columns.append((positions >= start) | (j == 0))
    return np.array(columns[::-1], float).T


@dataclass(frozen=True, eq=False, kw_only=True)
class Course(Frozen):
    """A fitted course. Every array but ``alpha`` has one entry for each segment.

    Attributes:
        length: The number of positions.
        starts: The position at which each segment starts; the first is 0.
        kinds: ``STEP``, ``BEND`` or their sum, which the first has. Without ``STEP``, the line of the segment
            before meets this one at its start; without ``BEND``, the slope runs on.
        sloped: Whether the slope is a parameter. Otherwise it is 0.
        log_levels: ``log c`` at each start, for a unit of the result's baseline.
        slopes: The change in ``log c`` for a step of time.
        alpha: The coefficients of the lags, which all segments share.
        corrections: The factors that take ``c`` to the counts, or ``None`` for 1. Under strong lags the best
            one-step means can come from a level that the counts do not have, so the level that is reported
            is held to their total between each two steps. It is 0 where they are all 0.
    """

    length: int
    starts: np.ndarray
    kinds: np.ndarray
    sloped: np.ndarray
    log_levels: np.ndarray
    slopes: np.ndarray
    alpha: np.ndarray
    corrections: np.ndarray | None = None

    @property
    def segment_forms(self) -> list[SegmentForm]:
        return list(map(SegmentForm, self.starts.tolist(), self.kinds.tolist(), self.sloped.tolist()))

    @property
    def lengths(self) -> np.ndarray:
        return np.diff(self.starts, append=self.length)

    @property
    def jumps(self) -> np.ndarray:
        """The step in ``log c`` at each change."""
        reached = (self.log_levels + self.slopes * self.lengths)[:-1]
        return np.where(self.kinds[1:] & STEP, self.log_levels[1:] - reached, 0)

    def code_length(
        self, rows: np.ndarray, more_rows: int = 0, more_changes: int = 0, slopes: Any = False
    ) -> float:
        """Of all but the lags, for rows at these positions. An excerpt is told what lies outside it."""
        has_both = (self.kinds[1:] == STEP | BEND) & self.sloped[1:]
        n, sizes = len(rows) + more_rows, np.diff(rows.searchsorted(self.starts), append=len(rows))
        length = piece_length(n, sizes, self.kinds, self.sloped).sum()
        length += form_length(len(sizes) - 1 + more_changes, self.sloped.any() or slopes)
        return float(length + small_jump_length(np.log(n), self.jumps[has_both]).sum())

    @property
    def parameters(self) -> int:
        new_slopes = self.sloped & (self.kinds & BEND > 0)
        return int(np.count_nonzero(self.kinds & STEP) + np.count_nonzero(new_slopes))

    def log_at(self, positions: np.ndarray) -> np.ndarray:
        """``log c`` at these positions. Past the series, the last segment goes on."""
        of = np.maximum(self.starts.searchsorted(positions, side="right") - 1, 0)
        return self.log_levels[of] + self.slopes[of] * (positions - self.starts[of])

    def values(self) -> np.ndarray:
        """``c`` over the series, shape ``(length,)``. It stays finite across a long gap."""
        return np.exp(np.clip(self.log_at(np.arange(self.length)), -600, 600))

    def corrected(self, positions: np.ndarray, counts: np.ndarray, levels: np.ndarray) -> "Course":
        """With the corrections for these rows, whose counts would be ``levels`` without them."""
        runs = np.cumsum((self.kinds & STEP) > 0) - 1
        of = runs[self.starts.searchsorted(positions, side="right") - 1]
        factors = np.bincount(of, counts) / np.bincount(of, levels)
        is_off = np.abs(factors - 1) > tuning.LEVEL_TOLERANCE
        return replace(self, corrections=np.where(is_off, factors, 1)[runs])

    def drawn(self) -> np.ndarray:
        """``values`` with the corrections."""
        return self.values() * (1 if self.corrections is None else self.corrections.repeat(self.lengths))
