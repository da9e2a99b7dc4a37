"""What the answer of ``impact`` holds. Reports and plots read this."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gpuinar.common.frozen import Frozen
from gpuinar.interventions.window import Window
from gpuinar.result import Result

if TYPE_CHECKING:
    import pandas as pd


class TestedRatio(NamedTuple):
    """A factor on the rate, its interval, and the two-sided test that it is 1."""

    ratio: float
    low: float
    high: float
    p_value: float


class ControlWeight(NamedTuple):
    """What the counterfactual makes of one control."""

    name: str
    chance: float  # that it matters, given the others
    elasticity: float  # the percent by which the counterfactual rises when it rises by one percent


class FalseDate(NamedTuple):
    """A window of the history, and how the counts before it foretold its total."""

    start: int
    stop: int
    observed: float
    expected: float
    p_value: float


class Band(NamedTuple):
    """Expected counts, and the range in which the counts themselves would have fallen."""

    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Findings(Frozen):
    """The data of an ``Impact``.

    Attributes:
        counts: The whole series on its calendar, with NaN where an observation is missing.
        window: The positions ``(start, first, stop)``. The event is at ``start``; ``[first:stop]`` counts.
        level: The level of every interval.
        observed: The total over the window.
        expected, expected_low, expected_high: The total without the event, over the same observations.
        ratio, low, high: ``observed / expected``, and its interval.
        p_value: The two-sided test of no effect on the total, for a date that was fixed beforehand.
        step: The jump in the rate at the window's first period.
        slope_change: The factor by which each further period then moves the rate, against the earlier
            course. ``None`` with under three periods of follow-up.
        controls: The weight of each control, the likeliest to matter first.
        false_dates: The same question, asked at up to ten dates of the history.
        history: The fit of the counts before the start.
        notes: What was done to the input, and any warnings.
    """

    counts: np.ndarray
    window: Window
    level: float
    observed: float
    expected: float
    expected_low: float
    expected_high: float
    ratio: float
    low: float
    high: float
    p_value: float
    step: TestedRatio
    slope_change: TestedRatio | None
    controls: tuple[ControlWeight, ...]
    false_dates: tuple[FalseDate, ...]
    history: Result
    notes: tuple[str, ...]
    _each: Band  # of each period from the start, with any roll-out
    _running: Band  # of the total so far, for the same periods
    _year: float | None  # in periods

    @property
    def name(self) -> Hashable:
        """The series' name, or ``None``."""
        return self.history.name

    @property
    def index(self) -> "pd.Index | None":
        """The labels of the window's periods, or ``None``."""
        index = self.history.index
        return None if index is None else index[self.window.first : self.window.stop]

    @property
    def counterfactual(self) -> np.ndarray:
        """The count expected in each period of the window, had there been no event."""
        return self._each.mean[self.window.first - self.window.start :].copy()

    @property
    def difference(self) -> float:
        """Observed less expected, in events. Below 0, so many were prevented."""
        return self.observed - self.expected

    @property
    def difference_low(self) -> float:
        """The lower end of its interval."""
        return self.observed - self.expected_high

    @property
    def difference_high(self) -> float:
        """The upper end of its interval."""
        return self.observed - self.expected_low
