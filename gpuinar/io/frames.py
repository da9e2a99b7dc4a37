"""pandas input: series on their calendars, labels for people, and frames split into series."""

from collections.abc import Hashable, Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from gpuinar.errors import DataError, OptionError
from gpuinar.io import headings
from gpuinar.io.calendars import Calendar, find_calendar
from gpuinar.io.dates import AmbiguousDates, parse_dates
from gpuinar.io.wording import listing, names, plural, quote

# Beyond this many periods for each one given, a mistyped date is likelier than so sparse a series.
_SPARSEST = 100
_MOST_INSERTED = 10_000_000
_SAMPLE = 200
_TIME_TYPES = (pd.DatetimeIndex, pd.PeriodIndex, pd.TimedeltaIndex)


def regular_series(series: pd.Series) -> tuple[pd.Series, tuple[str, ...]]:
    """The series in time order with absent dates as NaN, and notes on what that took.

    An index that is not time is kept as labels. The values are not checked.

    >>> months = pd.Series([4, 2, 3], index=["2020-04", "2020-01", "2020-02"])
    >>> regular_series(months)[0].tolist()
    [2.0, 3.0, nan, 4.0]
    """
    index = time_index(series.index)
    return (series, ()) if index is None else on_calendar(series.set_axis(index))


def on_calendar(series: pd.Series) -> tuple[pd.Series, tuple[str, ...]]:
    """``regular_series`` for a series whose index is known to be time."""
    _check_dates(series.index)
    notes = []
    if not series.index.is_monotonic_increasing:
        newest_first = series.index.is_monotonic_decreasing
        notes.append(
            "Reversed the rows, which ran newest first." if newest_first else "Sorted the rows by time."
        )
        series = series.sort_index()
    calendar = find_calendar(series.index)
    if calendar is None and len(series) > 2 and isinstance(series.index, _TIME_TYPES):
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
        raise DataError(
            f"The date {format_labels(index, [first])[0]} is repeated, at positions {first} and {second}. "
            "If the rows belong to several series, use fit_many with group=; "
            "to add them up, use series.groupby(level=0).sum()."
        )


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
    """The index as dates, periods or numbers that order time, or None if it only holds labels."""
    if isinstance(index, pd.CategoricalIndex):
        index = pd.Index(np.asarray(index), name=index.name)
    if isinstance(index, _TIME_TYPES):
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


def looks_like_dates(texts: np.ndarray, name: object = "") -> bool:
    """Whether most of a sample of these texts are dates."""
    start = max(0, (len(texts) - _SAMPLE) // 2)
    sample = texts[start : start + _SAMPLE]
    sample = sample[sample != ""]
    try:
        return len(sample) > 0 and parse_dates(sample, name=name).notna().mean() > 0.5
    except AmbiguousDates:
        return True


def _from_numbers(index: pd.Index) -> pd.Index | None:
    values = index.to_numpy(dtype=np.float64)
    ordered = index.is_monotonic_increasing or index.is_monotonic_decreasing
    named = headings.is_named(index.name, headings.TIME)
    if not np.all((np.abs(values) < 2**53) & (values == np.floor(values))):
        return index if named and ordered else None
    whole = index if pd.api.types.is_integer_dtype(index) else index.astype(np.int64)
    if values.min() >= 150001 and values.max() <= 21991231 and not isinstance(index, pd.RangeIndex):
        dates = parse_dates(whole.astype(str).to_numpy(dtype=object), name=index.name)
        if not dates.hasnans:
            return dates.rename(index.name)
    if headings.is_named(index.name, headings.YEAR) or are_years(values):
        return whole
    # Weeks 40 to 52 and then 1 to 20 are in order already, and row numbers say nothing about gaps.
    steps = headings.is_named(index.name, headings.CYCLIC | headings.DATE | {"t", "step"})
    return whole if steps and ordered and index.is_unique else None


def are_years(values: np.ndarray) -> bool:
    """Whether whole numbers lie where years do, and mostly an equal step of 1, 2, 5 or 10 apart."""
    distinct = np.unique(values)
    if len(distinct) < 2 or distinct[0] < 1500 or distinct[-1] > 2200:
        return False
    gaps = np.diff(distinct)
    return bool(gaps.min() in (1, 2, 5, 10) and np.mean(gaps == gaps.min()) > 0.5)


def future_index(index: pd.Index, horizon: int) -> pd.Index | None:
    """The next ``horizon`` labels on the calendar of ``index``, or None if it has no calendar.

    >>> future_index(pd.Index([1998, 1999]), 2).tolist()
    [2000, 2001]
    """
    if not len(index) or not (index.is_monotonic_increasing and index.is_unique):
        return None
    calendar = find_calendar(index)
    if calendar is None or (calendar.steps > 1).any():
        return None
    if horizon < 1:
        return index[:0]
    return calendar.shift(index[np.full(horizon, -1)], np.arange(1, horizon + 1)).rename(index.name)


def format_labels(index: pd.Index, positions: Iterable[int]) -> list[str]:
    """The labels at these positions, no more precise than the whole index needs.

    >>> format_labels(pd.date_range("1970-01-01", periods=24, freq="MS"), [0, 13])
    ['1970-01', '1971-02']
    """
    labels = index[np.fromiter(positions, dtype=np.int64)]
    if isinstance(index, pd.DatetimeIndex):
        length = _shown_length(index)
        zoned = index.tz is not None and length > 10
        return [str(label.tz_localize(None))[:length] + label.strftime("%z" * zoned) for label in labels]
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


def split_frame(
    frame: pd.DataFrame, *, group: Any = None, column: Any = None, time: Any = None
) -> list[tuple[Hashable, pd.Series]]:
    """The named series of a wide frame (one a column) or, with ``group``, of a long one.

    Groups keep the order in which they first appear. Their calendars are left to ``regular_series``.

    >>> long = pd.DataFrame({"site": ["a", "b", "a"], "year": [2000, 2000, 2001], "cases": [1, 2, 3]})
    >>> [(name, series.tolist()) for name, series in split_frame(long, group="site")]
    [('a', [1, 3]), ('b', [2])]
    """
    groups, columns = _as_list(group, frame), _as_list(column, frame)
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    if wanted := [name for name in levels if name in groups or (name == time and frame.index.nlevels > 1)]:
        frame = frame.reset_index(wanted)
    for label, chosen in (("group", groups), ("column", columns), ("time", [time] * _is_given(time))):
        _check_columns(frame, label, [name for name in chosen if label != "time" or name not in levels])
    frame = _indexed_by_time(frame, time, taken=[*groups, *columns])
    if not groups:
        return _split_wide(frame, columns)
    if len(columns) > 1:
        raise OptionError("With group=, column= takes one name: the column of counts.")
    values = frame[columns[0] if columns else _count_column(frame, groups)]
    keys = [frame[name].array for name in groups]
    parts = values.groupby(keys if len(keys) > 1 else keys[0], sort=False, dropna=False, observed=True)
    # The row numbers that a group happens to own are not its time, and must not pass for years.
    numbered = isinstance(frame.index, pd.RangeIndex) and frame.index.name is None
    return [(name, (part.reset_index(drop=True) if numbered else part).rename(name)) for name, part in parts]


def _is_given(time: Any) -> bool:
    return time is not None and time is not False


def _as_list(chosen: Any, frame: pd.DataFrame) -> list[Any]:
    several = isinstance(chosen, list | pd.Index) or (
        isinstance(chosen, tuple) and chosen not in frame.columns
    )
    return list(chosen) if several else [] if chosen is None else [chosen]


def _check_columns(frame: pd.DataFrame, label: str, chosen: list[Any]) -> None:
    for name in chosen:
        if not isinstance(name, Hashable) or name not in frame.columns:
            raise OptionError(
                f"{label}={quote(name)} is not a column. The columns are {names(frame.columns)}."
            )
        if list(frame.columns).count(name) > 1:
            raise DataError(f"Several columns are named {quote(name)}. Rename all but one.")


def _indexed_by_time(frame: pd.DataFrame, time: Any, taken: list[Any]) -> pd.DataFrame:
    if time is False:
        return frame.reset_index(drop=True)
    if time is None:
        time = _time_column(frame, taken)
    if time is not None and time in frame.columns:
        frame = frame.set_index(time)
        if pd.api.types.is_numeric_dtype(frame.index) and not headings.is_named(time, headings.CYCLIC):
            frame = frame.sort_index(kind="stable")
    if pd.api.types.is_string_dtype(frame.index):
        # Read together, the dates of one group can settle day against month for all.
        with suppress(DataError):
            dates = time_index(frame.index)
            frame = frame if dates is None else frame.set_axis(dates)
    return frame


def _time_column(frame: pd.DataFrame, taken: list[Any]) -> Hashable | None:
    if isinstance(frame.index, _TIME_TYPES):
        return None
    free = [(name, values) for name, values in frame.items() if name not in taken]
    found = [name for name, values in free if _holds_dates(values)]
    if not found and frame.index.name is None:
        found = [name for name, _ in free if headings.is_named(name, headings.TIME)]
    if len(found) > 1:
        raise OptionError(f"Several columns may hold the time: {names(found)}. Choose one with time=.")
    return found[0] if found else None


def _holds_dates(values: pd.Series) -> bool:
    if pd.api.types.is_numeric_dtype(values):
        return False
    try:
        return time_index(pd.Index(values.dropna().iloc[:_SAMPLE])) is not None and not _is_digits(values)
    except DataError:
        return True


def _is_digits(values: pd.Series) -> bool:
    return bool(values.iloc[:_SAMPLE].astype(str).str.isdecimal().all())


def _count_column(frame: pd.DataFrame, groups: list[Any]) -> Hashable:
    free = frame.drop(columns=groups)
    numeric = list(free.select_dtypes("number").columns) or list(free.columns)
    found = [name for name in numeric if headings.is_count(name)] or numeric
    if len(found) != 1:
        raise OptionError(
            f"Choose the column of counts with column=. The columns are {names(frame.columns)}."
        )
    return found[0]


def _split_wide(frame: pd.DataFrame, columns: list[Any]) -> list[tuple[Hashable, pd.Series]]:
    text = list(frame.select_dtypes(exclude="number").columns)
    if text and frame.index.has_duplicates:
        raise OptionError(
            f"The times repeat, so this looks like a long table. "
            f"Name the series with group=, one of {names(text)}."
        )
    return list((frame[columns] if columns else frame).items())
