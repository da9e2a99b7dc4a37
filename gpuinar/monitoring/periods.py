"""The positions that ``since`` and ``exclude`` name. A date need not be one of the series' own."""

from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from gpuinar.calendars.labels import format_labels, label_position, label_span
from gpuinar.common.errors import OptionError
from gpuinar.common.wording import quote


def place(index: pd.Index | None, position: int) -> str:
    """A period, for use in a sentence."""
    return f"position {position}" if index is None else format_labels(index, [position])[0]


def _covered(option: str, label: Any, index: pd.Index | None, length: int) -> tuple[int, int]:
    """The slice of positions that a label covers. It may be empty, or lie beyond the series."""
    if isinstance(label, bool | np.bool_) or np.ndim(label) or (isinstance(label, Real) and label != label):
        raise OptionError(f"{option} takes a date or a position, not {quote(label)}.")
    is_dated = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)
    if index is not None and index.dtype.kind in "iuf" and index.is_monotonic_increasing:
        # A number is a position if it can be, as everywhere; otherwise a label, such as a year.
        is_text = isinstance(label, str) and label.strip().isdecimal()
        if is_text or (isinstance(label, Real) and float(label) >= length):
            return int(index.searchsorted(float(label))), int(index.searchsorted(float(label), "right"))
    if isinstance(label, Integral):
        if is_dated and int(label) >= max(length, 1000):
            raise OptionError(f"{option}={label} is beyond the last position. Write a year in quotes.")
        position = int(label) + (length if int(label) < 0 else 0)
        return position, position + 1
    if index is None:
        raise OptionError(
            f"The series has no dates, so {option}={quote(label)} is not in it. Give a position."
        )
    try:
        if is_dated:
            return _dated(label, index)
        return (position := label_position(index, label)), position + 1
    except OptionError as error:
        raise OptionError(f"{option}: {error}") from None


def _dated(label: Any, index: Any) -> tuple[int, int]:
    start, stop = label_span(label, place(index, len(index) - 1))
    starts, ends = (index.start_time, index.end_time) if isinstance(index, pd.PeriodIndex) else (index, index)
    if start.tz is None or starts.tz is None:
        starts, ends, start, stop = (times.tz_localize(None) for times in (starts, ends, start, stop))
    return int(np.sum(ends < start)), int(np.sum(starts < stop))


def first_judged(since: Any, counts: np.ndarray, index: pd.Index | None) -> int:
    """The first period on or after ``since``; by default, the last that has a count."""
    if since is None:
        return int(np.flatnonzero(counts >= 0)[-1])
    position = _covered("since", since, index, len(counts))[0]
    if position >= len(counts):
        raise OptionError(
            f"since={quote(since)} is after the last period, {place(index, len(counts) - 1)}. "
            "Give an earlier one, or leave it out to judge the latest."
        )
    return max(position, 0)


def spans_of(exclude: Any) -> Any:
    """``exclude`` as a mask, or as a list of pairs of first and last, in which ``None`` is an open end."""
    if exclude is None:
        return []
    is_many = isinstance(exclude, Iterable) and not isinstance(exclude, str)
    if not is_many or (isinstance(exclude, tuple) and len(exclude) == 2 and not any(map(np.ndim, exclude))):
        return [_span_of(exclude)]
    items = list(exclude)
    if items and all(isinstance(item, bool | np.bool_) for item in items):
        return exclude if isinstance(exclude, pd.Series) else np.array(items)
    return list(map(_span_of, items))


def _span_of(item: Any) -> tuple[Any, Any]:
    if isinstance(item, slice | range) and item.step in (None, 1):
        # As in pandas, a slice of dates takes in its end, and one of positions does not.
        return item.start, item.stop - 1 if isinstance(item.stop, Integral) else item.stop
    if isinstance(item, tuple | list) and len(item) == 2:
        return item[0], item[1]
    if item is None or np.ndim(item) or isinstance(item, slice):
        raise OptionError(f"exclude takes dates, positions and pairs (first, last), not {quote(item)}.")
    return item, item


def excluded(spans: Any, index: pd.Index | None, length: int) -> np.ndarray:
    """Whether each period is in ``spans_of(exclude)``."""
    if isinstance(spans, pd.Series) and index is not None and spans.index.dtype == index.dtype:
        return np.asarray(index.isin(spans.index[spans.to_numpy(bool)]))
    if not isinstance(spans, list):
        if len(spans) != length:
            raise OptionError(
                f"exclude is a mask of {len(spans):,} values, for {length:,} periods. Give one for each "
                "period of the calendar, or give dates."
            )
        return np.asarray(spans, bool)
    mask = np.zeros(length, bool)
    for first, last in spans:
        start = 0 if first is None else _covered("exclude", first, index, length)[0]
        stop = length if last is None else _covered("exclude", last, index, length)[1]
        if stop < start:
            raise OptionError(f"exclude runs backward, from {quote(first)} to {quote(last)}. Swap them.")
        if first is last and start == stop and 0 < start < length:
            raise OptionError(
                f"exclude: no period is dated {quote(first)}. Give one of its neighbours, "
                f"{place(index, start - 1)} or {place(index, start)}."
            )
        mask[max(start, 0) : max(stop, 0)] = True
    return mask
