"""A validated count series and its lag matrix."""

import numbers
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gpuinar.errors import DataError
from gpuinar.model.criterion import MAX_ORDER, MIN_SPANS

MAX_LENGTH = 5_000_000
# Above this, float64 no longer separates neighbouring segmentations by their MDL.
MAX_COUNT = 10**12
_PRESAMPLE = 10


def _as_numbers(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind in "iufb":
        return values.astype(np.float64)
    for position, value in enumerate(values):
        is_number = isinstance(value, numbers.Real | Decimal) and not isinstance(value, np.timedelta64)
        if not is_number and value is not None and type(value).__name__ != "NAType":
            shown = value.item() if isinstance(value, np.str_ | np.bytes_) else value
            raise DataError(
                f"The value at position {position} is {shown!r}, not a number. "
                "Pass numbers, with NaN or None for a missing count; read files with gpuinar.read_counts."
            )
    return np.array(
        [min(v, 1e308) if isinstance(v, numbers.Real | Decimal) else np.nan for v in values], float
    )


def _as_vector(counts: Any) -> np.ndarray:
    if np.ma.isMaskedArray(counts):
        counts = np.ma.filled(counts.astype(object), np.nan)
    try:
        values = np.asarray(counts)
    except ValueError:
        raise DataError(
            "The counts are nested sequences. Pass one series, or use fit_many for several."
        ) from None
    if values.ndim == 0:
        raise DataError(
            f"The counts must be a list, an array or a pandas Series, not {type(counts).__name__}. "
            "To read a file, use gpuinar.read_counts."
        )
    if values.ndim > 1:
        raise DataError(
            f"The counts must be one-dimensional, but have shape {values.shape}. "
            "Pass one column, or use fit_many for several series."
        )
    if values.size > MAX_LENGTH:
        raise DataError(
            f"The series has {values.size:,} values; the limit is {MAX_LENGTH:,}. "
            "Sum it over longer periods, or fit it in parts."
        )
    # NumPy turns every item of a mixed list into text, which would hide the first offender.
    return np.asarray(counts, dtype=object) if values.dtype.kind in "USc" else values


def validate_counts(counts: Any) -> np.ndarray:
    """A read-only float64 copy of ``counts``, with NaN where one is missing, or a ``DataError``."""
    values = _as_numbers(_as_vector(counts))
    if values.size == 0:
        raise DataError(f"The series is empty. Pass at least {MIN_SPANS[0]} counts.")
    faults = [
        (np.isinf(values), "is infinite. Use NaN for a count that is missing"),
        (values < 0, "is negative. Counts start at zero: correct it, or use NaN to mark it missing"),
        (values > MAX_COUNT, f"is above the limit of {MAX_COUNT:.0e}. Count in larger units"),
        (values > np.floor(values), "is not a whole number. Pass the counts, not rates or averages"),
    ]
    found = [(int(bad.argmax()), rank) for rank, (bad, _) in enumerate(faults) if bad.any()]
    if found:
        position, rank = min(found)
        raise DataError(f"The value at position {position}, {values[position]:.15g}, {faults[rank][1]}.")
    values.flags.writeable = False
    return values


@dataclass(frozen=True, eq=False)
class CountSeries:
    """The observed rows of a series. Searches see rows only, so gaps add nothing to n or to a span.

    A lag before the series is the mean of the first ten observations. A missing lag is the last value
    observed before it.
    """

    counts: np.ndarray  # (length,), NaN where missing

    @cached_property
    def positions(self) -> np.ndarray:
        """The position in ``counts`` of each row, shape ``(n,)``."""
        return np.flatnonzero(~np.isnan(self.counts))

    @cached_property
    def response(self) -> np.ndarray:
        """The observed counts, shape ``(n,)``."""
        return self.counts[self.positions]

    @property
    def n(self) -> int:
        """The number of observations."""
        return len(self.positions)

    @cached_property
    def lags(self) -> np.ndarray:
        """A view whose entry ``[t, k]`` is lag ``k + 1`` at position ``t``, shape ``(length + 1, 20)``."""
        known = np.concatenate([[self.response[:_PRESAMPLE].mean()], self.response])
        filled = known[np.cumsum(~np.isnan(self.counts))]
        return sliding_window_view(np.concatenate([np.full(MAX_ORDER, known[0]), filled]), MAX_ORDER)[:, ::-1]

    def design(self, start: int, stop: int, order: int) -> np.ndarray:
        """The intercept and ``order`` lags of rows ``[start, stop)``, shape ``(stop - start, order + 1)``."""
        matrix = np.ones((stop - start, order + 1))
        matrix[:, 1:] = self.lags[self.positions[start:stop], :order]
        return matrix

    def fitted_means(self, bounds: np.ndarray, orders: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """Each row's conditional mean, given segment bounds in rows and parameters ``(segments, 21)``."""
        lengths = np.diff(bounds)
        means = np.repeat(theta[:, 0], lengths)
        for lag in range(orders.max()):
            means += np.repeat(theta[:, lag + 1], lengths) * self.lags[:, lag][self.positions]
        return means

    def half_deviance(self, means: np.ndarray) -> float:
        """``sum mean - x + x log(x / mean)`` over all rows."""
        ratio = means / np.maximum(self.response, 1)
        return float(np.where(self.response > 0, self.response * (ratio - 1 - np.log(ratio)), means).sum())

    @cached_property
    def _totals(self) -> np.ndarray:
        return np.concatenate([[0], np.cumsum(self.response.astype(np.int64))])

    def mean(self, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        """The mean count of each stretch of rows."""
        return (self._totals[stop] - self._totals[start]) / (stop - start)

    @cached_property
    def saturated_likelihood(self) -> float:
        """``sum x log x - x``: the quasi log-likelihood is this less the half-deviance."""
        return float(np.sum(self.response * (np.log(np.maximum(self.response, 1)) - 1)))
