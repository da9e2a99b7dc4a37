"""A count series as the segments see it: rows, design columns, variance and loss.

    mean[t]     = s[t] * (gamma + sum_k alpha_k * y[t - k]),  where y = counts / s
    variance[t] = dispersion * mean[t] * (1 + kappa * mean[t])

With a baseline ``s`` of 1 and ``kappa`` 0, this is the paper's model.

A lag before the series is the mean of the first ten rows, and a missing lag is the last value before it. The
*past* of a series is 20 values before it and then one a position, so lag ``k`` of position ``t`` is
``past[t + 20 - k]``. Kernels pass ``xp=jax.numpy``.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gpuinar.model.criterion import MAX_ORDER
from gpuinar.model.deviance import variances

PRESAMPLE = 10
_Array = TypeVar("_Array", bound=Any)


def presample(values: _Array, is_row: _Array, xp: Any = np) -> _Array:
    """The value before the series. Any leading part that holds its first ten rows will do."""
    early = is_row & (xp.cumsum(is_row) <= PRESAMPLE)
    return xp.sum(xp.where(early, values, 0)) / xp.maximum(xp.sum(early), 1)


def sources(known: _Array, xp: Any = np) -> _Array:
    """For each position, the last known one up to it, or -1."""
    positions = xp.where(known, xp.arange(len(known)), -1)
    if xp is np:
        return np.maximum.accumulate(positions)  # type: ignore[return-value]
    from jax import lax

    return lax.cummax(positions)  # type: ignore[return-value]


def past_of(values: _Array, first: _Array, source: _Array | None = None, xp: Any = np) -> _Array:
    """The past, from each position's value, the ``presample`` and, if any is missing, the ``sources``."""
    if source is not None:
        values = xp.where(source < 0, first, values[xp.maximum(source, 0)])
    return xp.concatenate([xp.full(MAX_ORDER, first), values])


def lag_place(position: Any, lag: Any) -> Any:
    """Where a position's lag, from 1, is in the past."""
    return position + (MAX_ORDER - lag)


# Feedback has forgotten a count when its weight is below this.
_FORGOTTEN = 1e-16
# Cached values that stay when only the lags change, and when only what is made of them does.
_ROWS = ("positions", "n", "response")
_LAGS = (*_ROWS, "scale", "past", "lags")


def unscaled_means(past: np.ndarray, places: np.ndarray, starts: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """``gamma + sum(alpha * lags)`` for the rows at these positions, in segments that start at these rows."""
    # By position, a lag is a slice of the past. Only the sum is gathered.
    stop = places[-1] + 1
    edges = np.concatenate([[0], places[starts[1:]], [stop]])
    spans = edges[1:] - edges[:-1]
    means = theta[:, 0].repeat(spans)
    for lag in np.logical_or.reduce(theta[:, 1:] != 0).nonzero()[0] + 1:
        term = theta[:, lag].repeat(spans)
        term *= past[lag_place(0, lag) : lag_place(stop, lag)]
        means += term
    return means if stop == len(places) else means[places]


@dataclass(frozen=True, eq=False)
class CountSeries:
    """The rows of a series: its observations, less any spikes. Gaps and spikes add nothing to n or to a span.

    ``model.lags`` says what serves as a lag. A spike's is its fitted mean.

    Attributes:
        counts: Shape ``(length,)``, NaN where missing.
        baseline: ``s`` by position, positive everywhere and near 1 on average; ``None`` stands for 1.
        kappa: How the variance grows beyond the mean.
        spikes, spike_means: The positions that are left out, and the counts that stand for them as lags.
        beta: The feedback. Lags are then those of ``z[t] = (1 - beta) y[t] + beta z[t - 1]``, so a segment
            with parameters ``theta`` is INGARCH with gamma and alpha equal to ``(1 - beta) * theta``.
            Across a gap ``z`` keeps its last value.
    """

    counts: np.ndarray
    baseline: np.ndarray | None = None
    kappa: float = 0.0
    spikes: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    spike_means: np.ndarray = field(default_factory=lambda: np.empty(0))
    beta: float = 0.0

    def _changed(self, kept: tuple[str, ...], **changes: Any) -> Self:
        """``replace``, with those cached values that still hold."""
        other, known = replace(self, **changes), self.__dict__
        other.__dict__.update({name: known[name] for name in kept if name in known})
        return other

    def under(
        self, baseline: np.ndarray | None, kappa: float, spikes: np.ndarray, spike_means: np.ndarray
    ) -> Self:
        """The same counts under another model. If it is no other, this very series."""
        if spikes.tolist() != self.spikes.tolist():
            kept: tuple[str, ...] = ()
        elif (spikes.size and (spike_means != self.spike_means).any()) or not (
            baseline is self.baseline or np.array_equal(baseline, self.baseline)  # type: ignore[arg-type]
        ):
            kept = _ROWS
        else:
            return self if kappa == self.kappa else self._changed(_LAGS, kappa=kappa)
        return self._changed(kept, baseline=baseline, kappa=kappa, spikes=spikes, spike_means=spike_means)

    def with_baseline(self, baseline: np.ndarray) -> Self:
        return self._changed(_ROWS, baseline=baseline)

    def with_feedback(self, beta: float) -> Self:
        if beta == self.beta:
            return self
        other = replace(self, beta=float(beta))
        # What does not depend on the lags is held once, however many betas are tried.
        vars(other).update({name: getattr(self, name) for name in (*_ROWS, "scale", "_totals")})
        return other

    def excerpt(self, start: int, stop: int, beta: float) -> tuple[Self, int]:
        """A series with this ``beta`` that ends with rows ``[start, stop)``, and where they start in it.

        Their lags are those of ``with_feedback(beta)`` to rounding, at a cost that does not grow with n.
        """
        memory = int(np.log(_FORGOTTEN) / np.log(beta)) + 1 if beta else 0
        skipped = max(start - MAX_ORDER - memory, 0)
        begin = self.positions[skipped] if skipped else 0
        end = self.positions[min(max(stop, PRESAMPLE), self.n) - 1] + 1
        inside = (begin <= self.spikes) & (self.spikes < end)
        return replace(
            self,
            counts=self.counts[begin:end],
            baseline=None if self.baseline is None else self.baseline[begin:end],
            spikes=self.spikes[inside] - begin,
            spike_means=self.spike_means[inside],
            beta=float(beta),
        ), start - skipped

    @cached_property
    def positions(self) -> np.ndarray:
        """The position in ``counts`` of each row, shape ``(n,)``."""
        is_row = ~np.isnan(self.counts)
        is_row[self.spikes] = False
        return is_row.nonzero()[0]

    @cached_property
    def response(self) -> np.ndarray:
        """The count of each row, shape ``(n,)``."""
        return self.counts[self.positions]

    @cached_property
    def scale(self) -> np.ndarray:
        """The baseline of each row, shape ``(n,)``."""
        return np.ones(self.n) if self.baseline is None else self.baseline[self.positions]

    @cached_property
    def n(self) -> int:
        return self.positions.size

    @cached_property
    def past(self) -> np.ndarray:
        """What serves as a lag: 20 values before the series, then one a position."""
        values = self.counts.astype(float)
        values[self.spikes] = self.spike_means
        if self.baseline is not None:
            values /= self.baseline
        earliest = values[self.positions[:PRESAMPLE]]
        first = presample(earliest, np.ones(earliest.size, bool))
        if self.beta:
            from scipy.signal import lfilter

            known = ~np.isnan(values)
            past = [self.beta * first]
            values[known], _ = lfilter([1 - self.beta], [1, -self.beta], values[known], zi=past)
        has_gaps = self.n + self.spikes.size < values.size
        return past_of(values, first, sources(~np.isnan(values)) if has_gaps else None)

    @cached_property
    def lags(self) -> np.ndarray:
        """A view whose entry ``[t, k]`` is lag ``k + 1`` at position ``t``, shape ``(length + 1, 20)``."""
        return sliding_window_view(self.past, MAX_ORDER)[:, ::-1]

    def design(self, start: int, stop: int, order: int) -> np.ndarray:
        """The intercept and ``order`` lags of rows ``[start, stop)``, times the baseline.

        The shape is ``(stop - start, order + 1)``, and a mean is ``design @ theta``.
        """
        matrix = np.ones((stop - start, order + 1))
        matrix[:, 1:] = self.lags[self.positions[start:stop], :order]
        return matrix if self.baseline is None else matrix * self.scale[start:stop, None]

    def means(self, start: int, stop: int, theta: np.ndarray, beta: float = 0.0) -> np.ndarray:
        """The conditional means of rows ``[start, stop)`` under one segment's ``theta`` ``(order + 1,)``."""
        series, first = (self, start) if beta == self.beta else self.excerpt(start, stop, beta)
        last = first + stop - start
        return series.design(first, last, len(theta) - 1) @ theta

    def fitted_means(self, bounds: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """Each row's conditional mean, given segment bounds in rows and parameters ``(segments, 21)``."""
        return unscaled_means(self.past, self.positions, bounds[:-1], theta) * self.scale

    def variance(self, means: np.ndarray) -> np.ndarray:
        return variances(means, self.kappa)

    @cached_property
    def _totals(self) -> tuple[np.ndarray, ...]:
        columns = (self.response.astype(np.int64), self.scale)
        return tuple(np.concatenate([[0], np.cumsum(column)]) for column in columns)

    def mean(self, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        """The gamma that gives each stretch of rows its total count without lags."""
        counts, scale = (total[stop] - total[start] for total in self._totals)
        return counts / np.maximum(scale, 1e-300)
