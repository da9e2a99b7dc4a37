"""Labels as people write them, and back to positions."""

import datetime
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from gpuinar.common.errors import OptionError
from gpuinar.common.wording import quote
from gpuinar.data.calendars.dates import AmbiguousDates, parse_dates

_INSTANT = pd.Timedelta(1, "us")


def format_labels(index: pd.Index, positions: Iterable[int]) -> list[str]:
    """The labels at these positions, no more precise than the whole index needs.

    An ISO week is ``2020-W11``. Any other week is its first and last day, so that it is never taken for one.

    >>> format_labels(pd.date_range("1970-01-01", periods=24, freq="MS"), [0, 13])
    ['1970-01', '1971-02']
    """
    labels = index[np.fromiter(positions, dtype=np.int64)]
    if isinstance(index, pd.DatetimeIndex):
        length = _shown_length(index)
        offsets = labels.strftime("%z") if index.tz is not None and length > 10 else [""] * len(labels)
        return [
            str(wall)[:length] + zone for wall, zone in zip(labels.tz_localize(None), offsets, strict=True)
        ]
    if isinstance(index, pd.PeriodIndex) and index.freqstr == "W-SUN":
        return ["{}-W{:02}".format(*label.start_time.isocalendar()[:2]) for label in labels]
    return [" ".join(map(str, label)) if isinstance(label, tuple) else str(label) for label in labels]


def _shown_length(index: pd.DatetimeIndex) -> int:
    """How much of ``1970-01-01 00:00:00.000000000`` tells these dates apart."""
    wall = index.tz_localize(None).to_numpy()
    for unit, length in (("Y", 4), ("M", 7), ("D", 10), ("m", 16), ("s", 19)):
        if (len(wall) > 1 or length >= 10) and (wall.astype(f"datetime64[{unit}]") == wall).all():
            return length
    return 29


def label_position(index: pd.Index | None, label: Any) -> int:
    """The position of a label, given as the index holds it, as ``format_labels`` writes it, or as a date.

    A day inside one of the index's periods finds that period. A month or a year finds its first label.

    >>> label_position(pd.period_range("1982-11", periods=9, freq="M"), "1983-02-14")
    3
    """
    if index is None or not len(index):
        raise OptionError(f"The series has no labels, so {quote(label)} cannot be found. Give a position.")
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return _time_position(index, label)
    with suppress(KeyError, TypeError, ValueError, pd.errors.InvalidIndexError):
        if isinstance(found := index.get_loc(label), int | np.integer):
            return int(found)
    written = format_labels(index, range(len(index)))
    dated = isinstance(label, datetime.date) and index.dtype.kind == "i"
    text = str(label.year if dated else label).strip()
    if written.count(text) > 1:
        raise OptionError(f"The label {quote(label)} occurs more than once. Give a position.")
    if text not in written:
        raise OptionError(f"There is no label {quote(label)}. They run from {written[0]} to {written[-1]}.")
    return written.index(text)


def _time_position(index: pd.Index, label: Any) -> int:
    first, last = format_labels(index, [0, -1])
    start, stop = label_span(label, first)
    periods = isinstance(index, pd.PeriodIndex)
    starts = index.start_time if periods else index
    if start.tz is None or starts.tz is None:
        starts, start, stop = (times.tz_localize(None) for times in (starts, start, stop))
    inside = (starts >= start) & (starts < stop)
    if periods:
        # A week that began in January is not where February starts, unless only a day of it was named.
        inside |= (starts <= start) & (index.end_time >= stop - _INSTANT)
    if inside.any():
        return int(inside.argmax())
    after = int(np.sum(starts < start))
    if not 0 < after < len(index):
        raise OptionError(f"{quote(label)} is outside the series, which runs from {first} to {last}.")
    raise OptionError(
        f"No observation is dated {quote(label)}. "
        f"Give one of its neighbours, {' or '.join(format_labels(index, [after - 1, after]))}."
    )


def label_span(label: Any, example: str) -> tuple[pd.Timestamp, pd.Timestamp]:
    """The first instant that a label covers, and the first after it."""
    time = _parsed(label.strip()) if isinstance(label, str) else label
    if isinstance(time, pd.Period):
        return time.start_time, (time + 1).start_time
    if not isinstance(time, datetime.date | np.datetime64) or pd.isna(time):
        raise OptionError(f"{quote(label)} is not a date. Write it as the series does: {example}.")
    start = pd.Timestamp(time)
    timed = ":" in label if isinstance(label, str) else isinstance(label, datetime.datetime | np.datetime64)
    return start, start + (_INSTANT if timed else pd.Timedelta(days=1))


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
