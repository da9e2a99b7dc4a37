"""What a result holds. Reports and storage read this, and know nothing of ``Result``."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuinar.frozen import Frozen
from gpuinar.options import Options

if TYPE_CHECKING:
    import pandas as pd

    from gpuinar.inference.fitted import FittedModel


@dataclass(frozen=True, eq=False, kw_only=True)
class Segment(Frozen):
    """``counts[start:stop]``, with conditional mean ``gamma + sum(alpha[k] * x[t - 1 - k])``.

    Attributes:
        alpha, alpha_se: Coefficients of lags 1 to ``order`` and their sandwich standard errors.
        gamma, gamma_se: The innovation mean and its standard error.
        n: The number of observations, which leaves out missing ones.
        level: Their mean.
        on_bound: The estimates that lie on a bound, where standard errors are only a rough guide:
            "gamma", "alpha1", "alpha2", ..., and "alpha_sum" for the stationarity bound.
    """

    start: int
    stop: int
    order: int
    alpha: np.ndarray
    gamma: float
    alpha_se: np.ndarray
    gamma_se: float
    n: int
    level: float
    on_bound: tuple[str, ...]


@dataclass(frozen=True, eq=False, kw_only=True)
class SearchReport(Frozen):
    """How the search went. With automatic dispersion, the first four describe the last search.

    Attributes:
        stop_reason: Why it stopped.
        history: The best MDL by generation, the first population included. Empty without a GA.
        island_history: The same for each island, shape ``(generations + 1, islands)``.
        annealing_wins: How often annealing improved an island's best child.
        fits: The number of segments fitted.
        round_trips: How often the host waited for a device.
    """

    stop_reason: str
    history: np.ndarray
    island_history: np.ndarray
    annealing_wins: int
    fits: int
    round_trips: int


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Record(Frozen):
    """The data of a result.

    Attributes:
        counts: The series as fitted, in float64, with NaN where an observation is missing.
        index: Its pandas index, with absent dates filled in, or ``None``.
        name: Its name, or ``None``.
        segments: The fitted segments, in order.
        mdl: The criterion at ``dispersion``. Values at different dispersions cannot be compared.
        dispersion: The phi that divides the quasi log-likelihood.
        proven_optimal: Whether an exact search proved that no admissible segmentation scores better.
        penalty: For ``penqlik``, the penalty for each segment; otherwise ``None``.
        options: The options that were given.
        search: How the search went.
        notes: What was done to the input, and any warning that the fit gave.
    """

    counts: np.ndarray
    index: "pd.Index | None"
    name: Hashable
    segments: tuple[Segment, ...]
    mdl: float
    dispersion: float
    proven_optimal: bool
    penalty: float | None
    options: Options
    search: SearchReport
    notes: tuple[str, ...]

    @property
    def change_points(self) -> tuple[int, ...]:
        """The position at which each new segment starts: a slice bound, and the paper's tau."""
        return tuple(segment.start for segment in self.segments[1:])

    @property
    def orders(self) -> tuple[int, ...]:
        """Each segment's autoregressive order."""
        return tuple(segment.order for segment in self.segments)

    @property
    def change_labels(self) -> tuple[Any, ...]:
        """The label (the date) of each new segment's first observation; without an index, its position."""
        return self.change_points if self.index is None else tuple(self.index[list(self.change_points)])

    @property
    def n(self) -> int:
        """The number of observations, which leaves out missing ones."""
        return sum(segment.n for segment in self.segments)

    @property
    def n_missing(self) -> int:
        """The number of missing observations."""
        return len(self.counts) - self.n

    @cached_property
    def _model(self) -> "FittedModel":
        from gpuinar.inference.fitted import FittedModel
        from gpuinar.model.series import CountSeries
        from gpuinar.model.table import WIDTH

        theta = np.zeros((len(self.segments), WIDTH))
        for row, segment in zip(theta, self.segments, strict=True):
            row[0], row[1 : segment.order + 1] = segment.gamma, segment.alpha
        bounds, orders = np.cumsum([0, *(segment.n for segment in self.segments)]), np.array(self.orders)
        return FittedModel(CountSeries(self.counts), bounds, orders, theta, self.options, self.dispersion)

    @cached_property
    def _evidence(self) -> tuple[float, ...]:
        from gpuinar.inference.evidence import evidence

        return evidence(self._model)

    def _intervals(self, level: float) -> tuple[tuple[int, int], ...]:
        from gpuinar.inference.fitted import checked_level
        from gpuinar.inference.intervals import intervals

        return intervals(self._model, checked_level(level))
