"""Puts the series of a panel on one calendar, or says why they have none."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from gpuinar.calendars.labels import format_labels
from gpuinar.calendars.time_index import on_calendar, time_index
from gpuinar.common.errors import DataError
from gpuinar.common.wording import quote

MAX_CELLS = 10_000_000


def common_calendar(names: Sequence[Hashable], indexes: Sequence[pd.Index]) -> tuple[pd.Index, np.ndarray]:
    """The calendar that holds all these regular ones, and where each starts in it."""
    odd = [number for number, index in enumerate(indexes) if not index.equals(indexes[0])]
    calendar, starts = indexes[0], np.zeros(len(indexes), np.int64)
    for number in odd:
        if (kinds := (_kind(indexes[0]), _kind(indexes[number])))[0] != kinds[1] or kinds[0] == "no dates":
            raise _mismatch(names, indexes, 0, number)
    if odd:
        zone = getattr(calendar, "tz", None)
        others = [indexes[n] if zone is None else indexes[n].tz_convert(zone) for n in odd]
        dates = calendar.append(others).unique().sort_values()
        calendar = on_calendar(pd.Series(0.0, dates))[0].index
        for number in (0, *odd):
            places = calendar.get_indexer(indexes[number])
            if (np.diff(places) != 1).any():
                raise _mismatch(names, indexes, number, _intruder(indexes, number))
            starts[number] = places[0]
        starts[np.setdiff1d(np.arange(len(indexes)), odd)] = starts[0]
    if len(calendar) * len(indexes) > MAX_CELLS:
        raise DataError(
            f"{len(indexes):,} series of {len(calendar):,} periods pass the limit of {MAX_CELLS:,} counts in "
            "a panel. Sum them over longer periods, or fit fewer together."
        )
    order = np.argsort(starts, kind="stable")
    stops = np.maximum.accumulate((starts + [len(index) for index in indexes])[order])
    if not (starts[order][1:] < stops[:-1]).any():
        raise DataError("No two series cover the same period, so they can share no change. Use fit_many.")
    return calendar, starts


def _kind(index: pd.Index) -> str:
    if isinstance(index, pd.PeriodIndex):
        return f"periods of {index.freqstr}"
    if isinstance(index, pd.DatetimeIndex):
        return "dates" if index.tz is None else "dates in a time zone"
    if time_index(index) is None:
        return "no dates"
    return "durations" if index.dtype.kind == "m" else "numbers for its times"


def _intruder(indexes: Sequence[pd.Index], number: int) -> int:
    """A series with a date that falls between two of this one's."""
    own = indexes[number]
    between = (((index > own[0]) & (index < own[-1]) & ~index.isin(own)).any() for index in indexes)
    finer = next((other for other, found in enumerate(between) if found), None)
    return next(n for n, index in enumerate(indexes) if not index.equals(own)) if finer is None else finer


def _mismatch(names: Sequence[Hashable], indexes: Sequence[pd.Index], *pair: int) -> DataError:
    def told(number: int) -> str:
        index = indexes[number]
        first = ", ".join(format_labels(index, range(min(len(index), 2))))
        return f"{quote(names[number])} has {_kind(index)} ({len(index):,} steps: {first}, ...)"

    return DataError(
        f"The series are not on one calendar: {told(pair[0])}, and {told(pair[1])}. Give them dates of one "
        "kind and step, as with Series.to_period or resample; series without dates must be equally long."
    )
