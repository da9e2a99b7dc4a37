"""Data frames as input: pandas, polars and Arrow, split into series with their exposures and covariates."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Iterable
from contextlib import suppress
from typing import Any

import numpy as np

from gpuinar.common import DataError, GpuinarWarning, OptionError, names, near_duplicates, pd, quote
from gpuinar.data.calendars import headings
from gpuinar.data.calendars.dates import assemble_days, part_numbers, year_numbers
from gpuinar.data.calendars.numeric_dates import running_periods
from gpuinar.data.calendars.time_index import holds_times, time_index

_ROLES = "gpuinar"


def join_terms(counts: pd.Series, exposure: pd.Series | None, covariates: pd.DataFrame | None) -> Any:
    if exposure is None and covariates is None:
        return counts
    terms = [] if exposure is None else [exposure]
    terms += [] if covariates is None else [values for _, values in covariates.items()]
    names = [term.name for term in terms]
    heading = counts.name if counts.name is not None and counts.name not in names else "(counts)"
    columns = {heading: counts.array, **{term.name: term.array for term in terms}}
    frame = pd.DataFrame(columns, index=counts.index)
    exposures = int(exposure is not None)
    roles = {"counts": heading, "exposure": names[:exposures], "covariates": names[exposures:]}
    frame.attrs = {**counts.attrs, _ROLES: roles}
    return frame


def split_terms(data: Any) -> tuple[Any, pd.Series | None, pd.DataFrame | None]:
    """The counts, exposure and covariates of a frame from ``join_terms``. Anything else has no terms."""
    roles = data.attrs.get(_ROLES) if isinstance(data, pd.DataFrame) else None
    if roles is None or set(data.columns) != {roles["counts"], *roles["exposure"], *roles["covariates"]}:
        return data, None, None
    exposure = data[roles["exposure"][0]] if roles["exposure"] else None
    return data[roles["counts"]], exposure, data[roles["covariates"]] if roles["covariates"] else None


_SAMPLE = 200
_UNITS = {
    "W": headings.WEEK,
    "Q": headings.QUARTER,
    "M": headings.MONTH,
    "D": headings.DAY,
    "Y": headings.YEAR,
}
_COMBINATIONS = {frozenset(units) for units in ("YQ", "YM", "YW", "YMD")}


def split_frame(
    frame: pd.DataFrame,
    *,
    group: Any = None,
    column: Any = None,
    time: Any = None,
    exposure: Any = None,
    covariates: Any = None,
) -> list[tuple[Hashable, Any]]:
    """The named series of a wide frame (one a column) or, with ``group``, of a long one.

    Groups keep the order in which they first appear. Their calendars are left to ``regular_series``.
    If ``exposure`` or ``covariates`` name columns, each series comes with them, for ``split_terms``.
    """
    named = {"group": group, "column": column, "exposure": exposure, "covariates": covariates}
    chosen = {option: _as_list(value, frame) for option, value in named.items()}
    groups, columns, exposures, others = chosen.values()
    times = [] if time is False else _as_list(time, frame)
    if levels := [n for n in frame.index.names if n in (*groups, *times) and n not in frame.columns]:
        frame = frame.reset_index(levels)
    for option, each in {**chosen, "time": times}.items():
        _check_columns(frame, option, each)
    if len(exposures) > 1:
        raise OptionError("exposure= takes the name of one column.")
    terms = [*exposures, *others]
    taken = [*groups, *columns, *terms]
    if twice := [name for name in terms if [*taken, *times].count(name) > 1]:
        raise OptionError(f"The column {quote(twice[0])} is named twice; it can have one role only.")
    frame = frame.reset_index(drop=True) if time is False else _indexed_by_time(frame, times, groups, taken)

    def with_terms(counts: pd.Series, rows: pd.DataFrame) -> Any:
        return join_terms(counts, rows[exposures[0]] if exposures else None, rows[others] if others else None)

    if not groups:
        wide = _split_wide(frame.drop(columns=terms), columns)
        return [(name, with_terms(counts, frame)) for name, counts in wide]
    if len(columns) > 1:
        raise OptionError("With group=, column= takes one name: the column of counts.")
    counted = columns[0] if columns else _count_column(frame, [*groups, *terms])
    keys = [frame[name].to_numpy() for name in groups]
    parts = frame[[counted, *terms]].groupby(
        keys if len(keys) > 1 else keys[0], sort=False, dropna=False, observed=True
    )
    for doubt in near_duplicates(parts.size().index):
        warnings.warn(doubt, GpuinarWarning, stacklevel=2)
    # The row numbers that a group happens to own are not its time, and must not pass for years.
    if isinstance(frame.index, pd.RangeIndex) and frame.index.name is None:
        parts = ((name, rows.reset_index(drop=True)) for name, rows in parts)
    return [(name, with_terms(rows[counted].rename(name), rows)) for name, rows in parts]


def _as_list(chosen: Any, frame: pd.DataFrame) -> list[Any]:
    is_tuple_of_names = isinstance(chosen, tuple) and chosen not in frame.columns
    several = isinstance(chosen, list | pd.Index) or is_tuple_of_names
    return list(chosen) if several else [] if chosen is None else [chosen]


def _check_columns(frame: pd.DataFrame, label: str, chosen: list[Any]) -> None:
    for name in chosen:
        if not isinstance(name, Hashable) or name not in frame.columns:
            raise OptionError(f"{label}={quote(name)} is not a column. Choose from {names(frame.columns)}.")
        if list(frame.columns).count(name) > 1:
            raise DataError(f"Several columns are named {quote(name)}. Rename all but one.")


def _indexed_by_time(
    frame: pd.DataFrame, times: list[Any], groups: list[Any], taken: list[Any]
) -> pd.DataFrame:
    times = times or _time_columns(frame, taken)
    if len(times) > 1:
        series = frame.groupby(groups, sort=False, dropna=False, observed=True).ngroup() if groups else 0
        index = _from_parts(frame[times], np.broadcast_to(series, len(frame)))
        return frame.drop(columns=times).set_axis(index)
    if times:
        frame = frame.set_index(times[0])
        if pd.api.types.is_numeric_dtype(frame.index) and not headings.is_named(times[0], headings.CYCLIC):
            # The name is what tells regular_series that these numbers are time and not labels.
            name = times[0] if headings.is_named(times[0], headings.YEAR | headings.DATE) else "time"
            frame = frame.sort_index(kind="stable").rename_axis(name)
    if pd.api.types.is_string_dtype(frame.index):
        # Read together, the dates of one group can settle day against month for all.
        with suppress(DataError):
            dates = time_index(frame.index)
            frame = frame if dates is None else frame.set_axis(dates)
    return frame


def _time_columns(frame: pd.DataFrame, taken: list[Any]) -> list[Any]:
    if holds_times(frame.index):
        return []
    free = [(name, values) for name, values in frame.items() if name not in taken]
    candidates = [name for name, values in free if _holds_dates(values)]
    if not candidates and frame.index.name is None:
        candidates = [name for name, _ in free if headings.is_named(name, headings.TIME)]
        if len(candidates) > 1 and _units(candidates) in _COMBINATIONS:
            return candidates
    if len(candidates) > 1:
        raise OptionError(f"Several columns may hold the time: {names(candidates)}. Choose one with time=.")
    return candidates


def _units(columns: Iterable[Any]) -> frozenset[str]:
    return frozenset(_unit(name) for name in columns)


def _unit(name: Any) -> str:
    return next((unit for unit, vocabulary in _UNITS.items() if headings.mentions(name, vocabulary)), "")


def _from_parts(parts: pd.DataFrame, series: np.ndarray) -> pd.Index:
    if _units(parts.columns) not in _COMBINATIONS:
        raise OptionError(
            f"The columns {names(parts.columns)} are not named as a year with a quarter, a week, a month, "
            "or a month and a day. Combine them into one column of dates, and name it with time=."
        )
    cells = {_unit(name): values.map(str).to_numpy(dtype=object) for name, values in parts.items()}
    numbers = {unit: (year_numbers if unit == "Y" else part_numbers)(each) for unit, each in cells.items()}
    if "D" in numbers:
        return assemble_days(numbers["Y"], numbers["M"], numbers["D"])
    (unit,) = set(numbers) - {"Y"}
    periods = running_periods((numbers["Y"], numbers[unit], unit), series, " ".join(map(str, parts.columns)))
    if periods.start is not None:
        warnings.warn(f"{periods.explanation} The dates may be a year off.", GpuinarWarning, stacklevel=2)
    return periods.index


def _holds_dates(values: pd.Series) -> bool:
    if pd.api.types.is_numeric_dtype(values):
        return False
    try:
        return time_index(pd.Index(values.dropna().iloc[:_SAMPLE])) is not None and not _is_digits(values)
    except DataError:
        return True


def _is_digits(values: pd.Series) -> bool:
    return bool(values.iloc[:_SAMPLE].astype(str).str.isdecimal().all())


def _count_column(frame: pd.DataFrame, taken: list[Any]) -> Hashable:
    free = frame.drop(columns=taken)
    numeric = list(free.select_dtypes("number").columns) or list(free.columns)
    candidates = [name for name in numeric if headings.is_count(name)] or numeric
    if len(candidates) != 1:
        raise OptionError(f"Choose the column of counts with column=. There are {names(frame.columns)}.")
    return candidates[0]


def _split_wide(frame: pd.DataFrame, columns: list[Any]) -> list[tuple[Hashable, pd.Series]]:
    text = list(frame.select_dtypes(exclude="number").columns)
    if text and frame.index.has_duplicates:
        raise OptionError(
            f"The times repeat, so this looks like a long table. "
            f"Name the series with group=, one of {names(text)}."
        )
    return list((frame[columns] if columns else frame).items())


def to_pandas(data: Any) -> Any:
    """A polars or Arrow series, array or table as a Series or a DataFrame; anything else as it is."""
    library, kind = type(data).__module__.partition(".")[0], type(data).__name__
    if library == "pyarrow" and hasattr(data, "to_pandas"):
        return data.to_pandas(date_as_object=False)
    if library != "polars" or kind not in ("Series", "DataFrame", "LazyFrame"):
        return data
    if kind == "Series":
        return _polars_column(data)
    table = data.collect() if kind == "LazyFrame" else data
    return pd.DataFrame({column.name: _polars_column(column) for column in table.get_columns()})


def _polars_column(column: Any) -> Any:
    """By way of NumPy, since polars' own conversion needs pyarrow."""
    series = pd.Series(column.to_numpy(), name=column.name or None)
    zone = getattr(column.dtype, "time_zone", None)
    return series.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else series
