"""Series on their calendars."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np

from gpuinar.common import DataError, listing, pd, plural, quote
from gpuinar.data.calendars import headings
from gpuinar.data.calendars.dates import AmbiguousDates, parse_dates, repeats_as_clocks_go_back
from gpuinar.data.calendars.labels import format_labels
from gpuinar.data.calendars.numeric_dates import UNIX, best_reading
from gpuinar.data.calendars.regular import Calendar, find_calendar

# Beyond this many periods for each one given, a mistyped date is likelier than so sparse a series.
_SPARSEST = 100
_MOST_INSERTED = 10_000_000
_SAMPLE = 200


def holds_times(index: object) -> bool:
    return isinstance(index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex)


def regular_series(series: pd.Series) -> tuple[pd.Series, tuple[str, ...]]:
    """The series in time order with absent dates as NaN, and notes on what that took.

    An index that is not time is kept as labels. The values are not checked.
    """
    index = time_index(series.index)
    return (series, ()) if index is None else on_calendar(series.set_axis(index))


def on_calendar(series: pd.Series) -> tuple[pd.Series, tuple[str, ...]]:
    _check_dates(series.index)
    notes = []
    if not series.index.is_monotonic_increasing:
        newest_first = series.index.is_monotonic_decreasing
        notes.append(
            "Reversed the rows, which ran newest first." if newest_first else "Sorted the rows by time."
        )
        series = series.sort_index()
    calendar = find_calendar(series.index)
    if calendar is None and len(series) > 2 and holds_times(series.index):
        notes.append("The dates follow no regular calendar, so the rows were taken as consecutive periods.")
    elif calendar is not None and (calendar.steps > 1).any():
        series, note = _insert_absent(series, calendar)
        notes.append(note)
    return series, tuple(notes)


def _check_dates(index: pd.Index) -> None:
    if index.hasnans:
        raise DataError(f"The date at position {np.argmax(index.isna())} is missing. Mend or drop that row.")
    if index.has_duplicates:
        second = int(np.argmax(index.duplicated()))
        first = int(np.argmax(index == index[second]))
        remedy = (
            "That is when daylight saving ends: give the index its zone with tz_localize(zone, "
            "ambiguous='infer')."
            if repeats_as_clocks_go_back(index)
            else "If the rows belong to several series, use fit_many with group=; "
            "to add them up, use series.groupby(level=0).sum()."
        )
        date = format_labels(index, [first])[0]
        raise DataError(f"The date {date} is repeated, at positions {first} and {second}. {remedy}")


def _insert_absent(series: pd.Series, calendar: Calendar) -> tuple[pd.Series, str]:
    index = series.index
    positions = np.concatenate([[0], np.cumsum(calendar.steps)])
    length = int(positions[-1]) + 1
    if length > min(_SPARSEST * len(index), len(index) + _MOST_INSERTED):
        widest = int(calendar.steps.argmax())
        before, after = format_labels(index, [widest, widest + 1])
        raise DataError(
            f"Only {len(index):,} of the {length:,} periods of this {calendar.name} calendar are present; "
            f"the widest gap is from {before} to {after}. Mend a mistyped date, or count by a longer period."
        )
    previous = np.repeat(np.arange(len(index)), np.append(calendar.steps, 1))
    ahead = np.arange(length) - positions[previous]
    absent = np.flatnonzero(ahead)
    added = calendar.shift(index[previous[absent]], ahead[absent])
    full = index.append(added).sort_values().rename(index.name)
    shown = listing(format_labels(full, absent[:3]), total=len(absent))
    count = plural(len(absent), "absent period")
    return series.reindex(full), f"Inserted {count} of the {calendar.name} calendar as missing: {shown}."


def time_index(index: pd.Index) -> pd.Index | None:
    if isinstance(index, pd.CategoricalIndex):
        index = pd.Index(np.asarray(index), name=index.name)
    if holds_times(index):
        return index
    if isinstance(index, pd.MultiIndex) or not len(index):
        return None
    kind = pd.api.types.infer_dtype(index, skipna=True)
    if kind in ("date", "datetime", "datetime64"):
        zones = {str(getattr(label, "tzinfo", None)) for label in index.dropna()}
        return pd.DatetimeIndex(pd.to_datetime(index, utc=len(zones) > 1), name=index.name)
    if kind == "period":
        return pd.PeriodIndex(index)
    if kind == "string":
        return _from_text(index)
    return _from_numbers(index) if kind in ("integer", "floating") and not index.hasnans else None


def _from_text(index: pd.Index) -> pd.Index | None:
    texts = np.array([label.strip() if isinstance(label, str) else "" for label in index], dtype=object)
    if all(text.isdecimal() and len(text) < 10 for text in texts):
        return _from_numbers(pd.Index(texts.astype(np.int64), name=index.name))
    if not looks_like_dates(texts, index.name):
        return None
    try:
        dates = parse_dates(texts, name=index.name)
    except AmbiguousDates as error:
        raise DataError(
            f"At position {error.position} of the index, {error}. "
            "Convert it with pandas.to_datetime(format=...)."
        ) from None
    if dates.hasnans:
        position = int(np.argmax(dates.isna()))
        raise DataError(
            f"The label {quote(index[position])} at position {position} is not a date like the others. "
            "Mend or drop that row, or pass the values without the index."
        )
    return dates.rename(index.name)


def looks_like_dates(texts: np.ndarray, name: object = "", order: str | None = None) -> bool:
    start = max(0, (len(texts) - _SAMPLE) // 2)
    sample = texts[start : start + _SAMPLE]
    sample = sample[sample != ""]
    try:
        return len(sample) > 0 and parse_dates(sample, order, name).notna().mean() > 0.5
    except AmbiguousDates:
        return True


def _from_numbers(index: pd.Index) -> pd.Index | None:
    values = index.to_numpy(dtype=np.float64)
    ordered = index.is_monotonic_increasing or index.is_monotonic_decreasing
    named = headings.is_named(index.name, headings.TIME)
    if not np.all((np.abs(values) < 2**53) & (values == np.floor(values))):
        return index if named and ordered else None
    whole = index if pd.api.types.is_integer_dtype(index) else index.astype(np.int64)
    if values.min() >= 100_000 and not isinstance(index, pd.RangeIndex):
        # Any large number could be a Unix time, so only digits that spell a date are taken for one.
        reading = best_reading(values, index.name)
        if reading is not None and reading.name != UNIX and not (dates := reading.convert(values)).hasnans:
            return dates.rename(index.name)
    if headings.is_named(index.name, headings.YEAR) or are_years(values):
        return whole
    # Weeks 40 to 52 and then 1 to 20 are in order already, and row numbers say nothing about gaps.
    if headings.is_named(index.name, headings.CYCLIC):
        return whole if ordered and index.is_unique else None
    return whole if headings.is_named(index.name, headings.DATE | {"t", "step"}) else None


def are_years(values: np.ndarray) -> bool:
    """Whether whole numbers lie where years do, and mostly an equal step of 1, 2, 5 or 10 apart."""
    distinct = np.unique(values[np.isfinite(values)])
    if len(distinct) < 2 or distinct[0] < 1500 or distinct[-1] > 2200:
        return False
    gaps = np.diff(distinct)
    return bool(gaps.min() in (1, 2, 5, 10) and np.mean(gaps == gaps.min()) >= 0.5)


def future_index(index: pd.Index, horizon: int) -> pd.Index | None:
    """The next ``horizon`` labels on the calendar of ``index``, or None if it has no calendar."""
    if not len(index) or not (index.is_monotonic_increasing and index.is_unique):
        return None
    calendar = find_calendar(index)
    if calendar is None or (calendar.steps > 1).any():
        return None
    if horizon < 1:
        return index[:0]
    return calendar.shift(index[np.full(horizon, -1)], np.arange(1, horizon + 1)).rename(index.name)


MAX_PANEL_CELLS = 10_000_000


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
    if len(calendar) * len(indexes) > MAX_PANEL_CELLS:
        raise DataError(
            f"{len(indexes):,} series of {len(calendar):,} periods pass the limit of {MAX_PANEL_CELLS:,} "
            "counts in a panel. Sum them over longer periods, or fit fewer together."
        )
    order = np.argsort(starts, kind="stable")
    stops = np.maximum.accumulate((starts + [len(index) for index in indexes])[order])
    if not (starts[order][1:] < stops[:-1]).any():
        raise DataError("No two series cover the same period, so they cannot be compared. Use fit_many.")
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
    dates = indexes[number]
    between = (((index > dates[0]) & (index < dates[-1]) & ~index.isin(dates)).any() for index in indexes)
    finer = next((other for other, intrudes in enumerate(between) if intrudes), None)
    return next(n for n, index in enumerate(indexes) if not index.equals(dates)) if finer is None else finer


def _mismatch(names: Sequence[Hashable], indexes: Sequence[pd.Index], *pair: int) -> DataError:
    def told(number: int) -> str:
        index = indexes[number]
        first = ", ".join(format_labels(index, range(min(len(index), 2))))
        return f"{quote(names[number])} has {_kind(index)} ({len(index):,} steps: {first}, ...)"

    return DataError(
        f"The series are not on one calendar: {told(pair[0])}, and {told(pair[1])}. Give them dates of one "
        "kind and step, as with Series.to_period or resample; series without dates must be equally long."
    )
