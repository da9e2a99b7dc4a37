"""From the dates, labels and positions that a user gives to positions in a series.

A whole number is a position if it can be one. Otherwise it is a label, such as a year.
"""

from __future__ import annotations

import datetime
from collections.abc import Iterable
from contextlib import suppress
from numbers import Integral, Real
from typing import Any

import numpy as np

from gpuinar.common import OptionError, pd, quote
from gpuinar.data.calendars.dates import AmbiguousDates, parse_dates
from gpuinar.data.calendars.labels import format_labels, place


def is_dated(index: Any) -> bool:
    return index is not None and isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)


def covered(option: str, label: Any, index: pd.Index | None, length: int) -> tuple[int, int]:
    """The slice of positions that a label touches. It may be empty, or lie beyond the series."""
    is_many = np.ndim(label) and not isinstance(label, tuple)
    if label is None or is_many or isinstance(label, bool | np.bool_) or label != label:
        raise OptionError(f"{option} must be one date or position, not {quote(label)}.")
    if index is not None and index.dtype.kind in "iuf" and index.is_monotonic_increasing:
        is_text = isinstance(label, str) and label.strip().isdecimal()
        if is_text or (isinstance(label, Real) and float(label) >= length):
            return int(index.searchsorted(float(label))), int(index.searchsorted(float(label), "right"))
    if isinstance(label, Integral):
        if is_dated(index) and int(label) >= max(length, 1000):
            raise OptionError(f"{option}={label} is outside the series' positions. Write a year in quotes.")
        position = int(label) + (length if int(label) < 0 else 0)
        return position, position + 1
    if index is None:
        raise OptionError(
            f"The series has no dates, so {option}={quote(label)} is not in it. Give a position."
        )
    try:
        if is_dated(index):
            start, stop, starts, ends = _instants(index, label)
            return int(np.sum(ends < start)), int(np.sum(starts < stop))
        position = label_position(index, label)
    except ValueError as error:  # pandas 2 has no dates after 2262.
        raise OptionError(f"{option}: {error}") from None
    return position, position + 1


def position_of(option: str, label: Any, index: pd.Index | None, length: int) -> int:
    """The position of the first period that a label names. It must lie within the series."""
    start, stop = covered(option, label, index, length)
    if is_dated(index) and not isinstance(label, Integral):
        try:
            return label_position(index, label)
        except ValueError as error:  # pandas 2 has no dates after 2262.
            raise OptionError(f"{option}: {error}") from None
    if not start < stop <= length or (isinstance(label, Integral) and int(label) < 0):
        labels = "" if index is None else f", from {place(index, 0)} to {place(index, length - 1)}"
        raise OptionError(
            f"{option}={label} is outside the series, which has positions 0 to {length - 1:,}{labels}."
        )
    return start


def last_position_of(option: str, label: Any, index: pd.Index | None, length: int) -> int:
    """The same for the last. A year, a month or a day may cover several periods."""
    return max(position_of(option, label, index, length), covered(option, label, index, length)[1] - 1)


def positions_of(change_points: Any, index: Any, length: int) -> list[Any]:
    """Change points with each date or label as its position. Numbers are left for the caller to check."""
    if isinstance(change_points, str) or not isinstance(change_points, Iterable):
        raise OptionError(f"change_points must be a list of positions or dates, not {change_points!r}.")
    if hasattr(change_points, "__array__") and np.asarray(change_points).dtype.kind in "iufb":
        change_points = np.asarray(change_points).tolist()
    points = list(change_points)
    if index is None:
        return points
    # Numbers that label the series, as years do, count as labels only if none of them could be a position.
    numbers: list[Any] = [point for point in points if isinstance(point, Real)]
    are_labels = index.dtype.kind in "iuf" and all(point >= length and point in index for point in numbers)
    return [p if isinstance(p, Real) and not are_labels else label_position(index, p) for p in points]


def label_position(index: pd.Index | None, label: Any) -> int:
    """The position of a label, given as the index holds it, as ``format_labels`` writes it, or as a date.

    A day inside one of the index's periods finds that period. A month or a year finds its first label.
    """
    if index is None or not len(index):
        raise OptionError(f"The series has no labels, so {quote(label)} cannot be found. Give a position.")
    if is_dated(index):
        return _time_position(index, label)
    with suppress(KeyError, TypeError, ValueError, pd.errors.InvalidIndexError):
        if isinstance(position := index.get_loc(label), int | np.integer):
            return int(position)
    written = format_labels(index, range(len(index)))
    dated = isinstance(label, datetime.date) and index.dtype.kind == "i"
    text = str(label.year if dated else label).strip()
    if written.count(text) > 1:
        raise OptionError(f"The label {quote(label)} occurs more than once. Give a position.")
    if text not in written:
        raise OptionError(f"There is no label {quote(label)}. They run from {written[0]} to {written[-1]}.")
    return written.index(text)


def _time_position(index: pd.Index, label: Any) -> int:
    start, stop, starts, ends = _instants(index, label)
    # A week that began in January is not where February starts, unless only a day of it was named.
    inside = (starts >= start) & (starts < stop)
    inside |= (starts <= start) & (ends >= stop - pd.Timedelta(1, "us"))
    if inside.any():
        return int(inside.argmax())
    after = int(np.sum(starts < start))
    if not 0 < after < len(index):
        first, last = format_labels(index, [0, -1])
        raise OptionError(f"{quote(label)} is outside the series, which runs from {first} to {last}.")
    raise OptionError(
        f"No observation is dated {quote(label)}. "
        f"Give one of its neighbours, {' or '.join(format_labels(index, [after - 1, after]))}."
    )


def _instants(index: Any, label: Any) -> tuple[Any, ...]:
    """The first instant of a label and the first after it; then the first and last of each period."""
    time = _parsed(label.strip()) if isinstance(label, str) else label
    if isinstance(time, pd.Period):
        start, stop = time.start_time, (time + 1).start_time
    elif not isinstance(time, datetime.date | np.datetime64) or pd.isna(time):
        raise OptionError(f"{quote(label)} is not a date. Write it as the series does: {place(index, 0)}.")
    else:
        is_instant = isinstance(label, datetime.datetime | np.datetime64)
        is_timed = ":" in label if isinstance(label, str) else is_instant
        start = pd.Timestamp(time)
        stop = start + pd.Timedelta(1, "us" if is_timed else "D")
    starts, ends = (index.start_time, index.end_time) if isinstance(index, pd.PeriodIndex) else (index, index)
    if start.tz is None or starts.tz is None:
        return tuple(times.tz_localize(None) for times in (start, stop, starts, ends))
    return start, stop, starts, ends


def last_instant(option: str, label: Any, index: pd.DatetimeIndex) -> pd.Timestamp:
    """The end of the time that a label names, in the index's zone."""
    try:
        last = _instants(index[:1], label)[1] - pd.Timedelta(1, "us")
    except ValueError as error:  # pandas 2 has no dates after 2262.
        raise OptionError(f"{option}: {error}") from None
    return last.tz_convert(index.tz) if last.tz else last.tz_localize(index.tz, False, "shift_backward")


def _parsed(text: str) -> Any:
    with suppress(ValueError):
        if text.isdecimal() and len(text) == 4:
            return pd.Period(text, "Y")
        if ":" in text and text[:4].isdecimal():
            return pd.Timestamp(text)
    try:
        return parse_dates(np.array([text], dtype=object))[0]
    except AmbiguousDates as error:
        raise OptionError(f"In this date {error}. Write it as year-month-day.") from None


def spans_of(exclude: Any) -> Any:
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
        start = 0 if first is None else covered("exclude", first, index, length)[0]
        stop = length if last is None else covered("exclude", last, index, length)[1]
        if stop < start:
            raise OptionError(f"exclude runs backward, from {quote(first)} to {quote(last)}. Swap them.")
        if first is last and start == stop and 0 < start < length:
            raise OptionError(
                f"exclude: no period is dated {quote(first)}. Give one of its neighbours, "
                f"{place(index, start - 1)} or {place(index, start)}."
            )
        mask[max(start, 0) : max(stop, 0)] = True
    return mask
