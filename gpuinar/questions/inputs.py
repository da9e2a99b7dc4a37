"""From what a user passes to validated series, each with its labels and terms."""

from collections import deque
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sized
from typing import Any, NamedTuple

import numpy as np

from gpuinar.common import DataError, OptionError, pd, quote
from gpuinar.course.batches import Case
from gpuinar.data.calendar_terms import with_calendar
from gpuinar.data.calendars.frames import split_frame, split_terms, to_pandas
from gpuinar.data.calendars.spans import calendar_periods
from gpuinar.data.calendars.time_index import regular_series, time_index
from gpuinar.data.columns import (
    check_zero_exposure,
    covariate_columns,
    exposure_column,
    given_terms,
    is_pandas,
)
from gpuinar.model import CountSeries, Options, Source, validate_counts
from gpuinar.results.answers import Failure


class Labelled(NamedTuple):
    case: Case
    index: Any
    name: Hashable
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    counts: np.ndarray  # with those of closed times, which the case leaves out

    @property
    def series(self) -> CountSeries:
        return self.case.series

    @property
    def size(self) -> int:
        return self.series.n


class Given(NamedTuple):
    name: Hashable
    counts: Any
    exposure: Any = None
    covariates: Any = None


def _is_name(value: Any) -> bool:
    is_list = isinstance(value, list | tuple) or is_pandas(value, "Index")
    return isinstance(value, str) or (is_list and len(value) > 0 and all(isinstance(v, str) for v in value))


def column_names(frame: Any, **terms: Any) -> dict[str, Any]:
    """Those of the terms that name columns. A category for each row is a list of text too."""
    names = {option: v if isinstance(v, str) else list(v) for option, v in terms.items() if _is_name(v)}
    return {
        o: v for o, v in names.items() if isinstance(v, str) or len(v) != len(frame) or v[0] in frame.columns
    }


def _from_frame(frame: Any, exposure: Any, covariates: Any) -> tuple[Any, Any, Any]:
    named = column_names(frame, exposure=exposure, covariates=covariates)
    parts = split_terms(frame)
    if parts[0] is frame or named:
        named_series = split_frame(frame, column=None if parts[0] is frame else parts[0].name, **named)
        if len(named_series) != 1:
            raise DataError(
                f"The counts are a DataFrame of {len(named_series)} series. Pass one of its columns, or "
                "keep only the time, the counts and the terms' columns; use fit_many for all of them."
            )
        chosen = split_terms(named_series[0][1])
        parts = tuple(old if new is None else new for old, new in zip(parts, chosen, strict=True))  # type: ignore[assignment]
    return (
        parts[0],
        parts[1] if exposure is None or "exposure" in named else exposure,
        parts[2] if covariates is None or "covariates" in named else covariates,
    )


class Dated(NamedTuple):
    """One series and its terms, valid and on their calendar."""

    name: Hashable
    index: Any
    periods: dict[str, float] | None
    values: np.ndarray
    exposure: np.ndarray | None
    covariates: np.ndarray | None
    sources: tuple[Source, ...]
    notes: tuple[str, ...]


def dated(given: Given, missing: str) -> Dated:
    name = given.name
    counts, exposure, covariates = map(to_pandas, given[1:])
    if is_pandas(counts, "DataFrame"):
        counts, exposure, covariates = _from_frame(counts, exposure, covariates)
    # Values are checked first, so that an error's position is one that the user can look up.
    values, index, periods = validate_counts(counts), None, None
    notes, labels, sources = tuple[str, ...](), [], tuple[Source, ...]()
    if is_pandas(counts, "Series") and not (exposure is None and covariates is None):
        labels = [each for each in (counts.index, time_index(counts.index)) if each is not None]
    if exposure is not None:
        exposure = exposure_column(exposure, labels, len(values))
        check_zero_exposure(values, exposure)
    if covariates is not None:
        covariates, sources = covariate_columns(covariates, labels, len(values))
    if is_pandas(counts, "Series"):
        index, rows, notes, periods = _calendar(counts.index)
        name = counts.name if name is None else name
        values, exposure, covariates = (_at_rows(part, rows) for part in (values, exposure, covariates))
    absent = np.isnan(values)
    if absent.all():
        raise DataError("Every value is missing, from position 0 on. Check that this is the right column.")
    if missing == "zero" and absent.any():
        values = np.where(absent, 0, values)
        notes = tuple(note for note in notes if not note.startswith("Inserted "))
        notes += (f"Missing observations read as zero: {absent.sum():,}.",)
    return Dated(name, index, periods, values, exposure, covariates, sources, notes)


def prepare(given: Given, options: Options, *, searches: bool = False) -> Labelled:
    """One series with its calendar's terms. If it ``searches``, patterns may change."""
    name, index, periods, values, exposure, covariates, sources, notes = dated(given, options.missing)
    values, terms, more, warnings = given_terms(values, exposure, covariates, sources, options)
    fitted, terms, closures, cautions = with_calendar(values, terms, index, periods, options, searches)
    case = Case(CountSeries(fitted), terms, periods)
    return Labelled(case, index, name, (*notes, *more, *closures), (*warnings, *cautions), values)


# The series of a batch mostly have the same dates, whose calendar is then found once.
_recent_calendars: deque[tuple[Any, Any]] = deque(maxlen=32)


def _calendar(labels: Any) -> tuple[Any, ...]:
    """The regular index, the given row at each of its places (NaN if none), notes, and its periods."""
    for earlier, (index, *rest) in tuple(_recent_calendars):
        if len(earlier) == len(labels) and earlier.dtype == labels.dtype and earlier.identical(labels):
            return None if index is None else index.view(), *rest
    rows, notes = regular_series(pd.Series(np.arange(len(labels), dtype=float), labels))
    is_default = rows.index.dtype.kind == "i" and rows.index.equals(pd.RangeIndex(len(rows)))
    index = None if is_default else rows.index
    rest = [rows.to_numpy(), notes, calendar_periods(index)]
    if len(rows) <= 2**15:
        _recent_calendars.appendleft((labels.view(), (None if index is None else index.view(), *rest)))
    return index, *rest


def _at_rows(values: Any, rows: np.ndarray) -> Any:
    if values is None:
        return None
    absent = np.isnan(rows)
    values = values[np.where(absent, 0, rows).astype(np.int64)]
    values[absent] = np.nan
    return values


def _dealt(option: str, terms: Any, count: int | None) -> Any:
    """A function from a series' number and name to its exposure or its covariates."""
    terms = to_pandas(terms)
    if option == "exposure" and is_pandas(terms, "DataFrame"):
        terms = dict(terms.items())
    elif hasattr(terms, "__array__") and not is_pandas(terms, "DataFrame") and not is_pandas(terms, "Series"):
        terms = np.asanyarray(terms)
    if isinstance(terms, Mapping):
        return lambda number, name: terms.get(name, _Absent(option, f"for {quote(name)}"))
    own_axes = 1 if option == "exposure" else 2
    if isinstance(terms, np.ndarray):
        # One covariate for each series has a row a series; those that all share are far taller than wide.
        is_wide = terms.ndim == 2 and len(terms) == count and 2 * terms.shape[1] > len(terms)
        is_each = terms.ndim > own_axes or is_wide
    else:
        is_each = isinstance(terms, list | tuple) and any(item is None or np.ndim(item) for item in terms[:1])
    if not is_each:
        return lambda number, name: terms
    if count is not None and len(terms) != count:
        raise OptionError(
            f"{option} has {len(terms):,} entries, for {count:,} series. Give one for each series, "
            f"or one {'array' if option == 'exposure' else 'DataFrame'} for all."
        )
    return lambda number, name: terms[number] if number < len(terms) else _Absent(option, f"number {number}")


class _Absent(OptionError):
    """Stands for the terms of a series that has none where the others do, and fails that series alone."""

    def __init__(self, option: str, which: str) -> None:
        super().__init__(f"{option} has no entry {which}. Give one, or None, for each series.")


def known_count(series: Any) -> int | None:
    """How many series there are, if that shows without reading them. A frame's length counts its rows."""
    return len(series) if isinstance(series, Sized) and not hasattr(series, "columns") else None


def each_given(series: Any, exposure: Any, covariates: Any, **columns: Hashable) -> Iterator[Given | Failure]:
    series = to_pandas(series)
    terms = {"exposure": exposure, "covariates": covariates}
    named = column_names(series, **terms) if is_pandas(series, "DataFrame") else {}
    pairs = _each_series(series, **columns, **named)
    count = known_count(series)
    dealers = [_dealt(option, None if option in named else value, count) for option, value in terms.items()]

    def one(number: int, name: Hashable, counts: Any) -> Given | Failure:
        series_terms = [deal(number, name) for deal in dealers]
        absent = [part for part in series_terms if isinstance(part, _Absent)]
        return Failure(name, str(absent[0])) if absent else Given(name, counts, *series_terms)

    return (one(number, *pair) for number, pair in enumerate(pairs))


def _each_series(series: Any, **columns: Hashable) -> Iterator[tuple[Hashable, Any]]:
    if is_pandas(series, "DataFrame"):
        return iter(split_frame(series, **columns))
    for option, value in columns.items():
        if value is not None:
            raise OptionError(f"{option}= names a column of a DataFrame, but the series are not in one.")
    if isinstance(series, Mapping):
        return iter(series.items())
    if hasattr(series, "__array__") and not isinstance(series, np.ndarray):
        series = np.asarray(series)
    is_flat = isinstance(series, np.ndarray) and series.ndim != 2
    is_flat = is_flat and (series.dtype != object or not series.ndim)
    is_flat |= isinstance(series, list | tuple) and len(series) > 0 and all(map(np.isscalar, series))
    if is_flat or isinstance(series, str | bytes) or not isinstance(series, Iterable):
        raise DataError(
            "Many series go in a 2-D array with one series a row, a list or dict of series, or a DataFrame. "
            "For one series, use fit or monitor."
        )
    return ((getattr(counts, "name", None), counts) for counts in series)
