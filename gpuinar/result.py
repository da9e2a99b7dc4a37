"""The result of a fit."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from gpuinar.frozen import Frozen
from gpuinar.options import Options

if TYPE_CHECKING:
    import pandas as pd

    from gpuinar.inference.diagnostics import Diagnostics
    from gpuinar.inference.fitted import FittedModel
    from gpuinar.inference.forecast import Forecast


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


@dataclass(frozen=True)
class Failure:
    """Stands in ``fit_many``'s results for a series that could not be fitted; ``error`` says why."""

    name: Hashable
    error: str
    ok: ClassVar[bool] = False


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Frozen):
    """A segmentation of a count series, with each segment's fit. Made by ``fit``, ``score`` and ``load``.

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
    ok: ClassVar[bool] = True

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

        return FittedModel.of(self)

    @cached_property
    def _evidence(self) -> tuple[float, ...]:
        from gpuinar.inference.evidence import evidence

        return evidence(self._model)

    def __repr__(self) -> str:
        return (
            f"Result(change_points={self.change_points}, orders={self.orders}, "
            f"mdl={self.mdl:.4f}, dispersion={self.dispersion:.4g})"
        )

    def _repr_html_(self) -> str:
        from gpuinar.report.content import content
        from gpuinar.report.html import as_html

        return as_html(content(self, max_rows=20))

    def summary(self, *, max_rows: int | None = 40) -> str:
        """The changes with their evidence, the segments, the search and any warnings, as text.

        A table of more than ``max_rows`` rows shows its first and last; ``None`` shows all.

        >>> import gpuinar
        >>> print(gpuinar.fit(gpuinar.example("coal")).summary().splitlines()[0])
        disasters: 1 change in 112 observations, from 1851 to 1962
        """
        from gpuinar.report.content import content
        from gpuinar.report.text import as_text

        return as_text(content(self, max_rows))

    def to_frame(self) -> "pd.DataFrame":
        """One row a segment: its extent, level, order, estimates and standard errors.

        >>> import gpuinar
        >>> gpuinar.fit(gpuinar.example("coal")).to_frame()["last_label"].tolist()
        [1889, 1962]
        """
        from gpuinar.report.frames import segments_frame

        return segments_frame(self)

    def changes_frame(self, level: float | None = 0.95) -> "pd.DataFrame":
        """One row a change: its position, label, levels, evidence and, unless ``level=None``, interval.

        >>> import gpuinar
        >>> gpuinar.fit(gpuinar.example("coal")).changes_frame()["label"].tolist()
        [1890]
        """
        from gpuinar.report.frames import changes_frame

        return changes_frame(self, level)

    def evidence(self) -> tuple[float, ...]:
        """For each change, the MDL lost by removing it and refitting the merged segment at its best order.

        The other changes and the dispersion stay as they are. Near 0 is a close call. Below 0, as can
        happen with ``n_changes``, ``score`` or ``penqlik``, the MDL is better without the change.

        >>> import gpuinar
        >>> gpuinar.fit(gpuinar.example("coal")).evidence()[0] > 0
        True
        """
        return self._evidence

    def intervals(self, level: float = 0.95) -> tuple[tuple[int, int], ...]:
        """A confidence interval for the position of each change, as an inclusive ``(low, high)``.

        It spans the locations whose refitted likelihood is within a threshold of the best, and the threshold
        is simulated from the fitted model. It takes the number of changes as right. One result always gives
        the same intervals.

        >>> import gpuinar
        >>> ((low, high),) = gpuinar.fit(gpuinar.example("coal")).intervals(0.95)
        >>> low <= 39 <= high
        True
        """
        from gpuinar.inference.fitted import checked_level
        from gpuinar.inference.intervals import intervals

        return intervals(self._model, checked_level(level))

    def diagnostics(self, *, lags: int | None = None, bins: int = 10) -> "Diagnostics":
        """Fitted means, Pearson residuals, their autocorrelation, dispersions and a PIT histogram.

        Args:
            lags: How many autocorrelations to test. By default 20 beyond the order; fewer if n is small.
            bins: The number of bars in the PIT histogram.

        >>> import gpuinar
        >>> gpuinar.fit(gpuinar.example("coal")).diagnostics().ljung_box_p > 0.05
        True
        """
        from gpuinar.inference.diagnostics import diagnose

        return diagnose(self._model, lags, bins)

    def forecast(self, horizon: int, level: float = 0.95) -> "Forecast":
        """Means and integer prediction intervals for the next ``horizon`` steps, if no change comes.

        Given its past, a count is taken to have the last segment's mean and Pearson dispersion, and to be
        negative binomial, Poisson or binomial as that is above, at or below 1. The intervals allow for the
        error in the estimates.

        >>> import gpuinar
        >>> gpuinar.fit(gpuinar.example("coal")).forecast(2).index.tolist()
        [1963, 1964]
        """
        from gpuinar.inference.forecast import forecast

        return forecast(self._model, self.index, horizon, level)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the result, with its data, as versioned JSON that ``gpuinar.load`` reads."""
        from gpuinar.io.saving import save

        save(self, path)
