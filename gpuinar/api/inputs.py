"""From what a user passes to a validated series with its labels."""

from collections.abc import Hashable, Iterable
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from gpuinar.calendars.foreign import to_pandas
from gpuinar.common.errors import DataError, OptionError
from gpuinar.field.calendar import with_calendar
from gpuinar.field.columns import covariate_columns, exposure_column, is_pandas
from gpuinar.field.given import check_zero_exposure, given_terms
from gpuinar.field.setting import Case
from gpuinar.model.counts import validate_counts
from gpuinar.model.series import CountSeries
from gpuinar.model.terms import Source
from gpuinar.options import Options


class Labelled(NamedTuple):
    """A validated series with its terms, and what a result keeps about where it came from."""

    case: Case
    index: Any
    name: Hashable
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    counts: np.ndarray  # with those of closed times, which the case leaves out

    @property
    def series(self) -> CountSeries:
        """The counts."""
        return self.case.series


class Given(NamedTuple):
    """One series of a collection, as it was passed."""

    name: Hashable
    counts: Any
    exposure: Any = None
    covariates: Any = None


def _is_name(value: Any) -> bool:
    is_list = isinstance(value, list | tuple) or is_pandas(value, "Index")
    return isinstance(value, str) or (is_list and len(value) > 0 and all(isinstance(v, str) for v in value))


def column_names(frame: Any, **terms: Any) -> dict[str, Any]:
    """Those of the terms that name columns. A category for each row is a list of text too."""
    return {
        option: value if isinstance(value, str) else list(value)
        for option, value in terms.items()
        if _is_name(value)
        and (isinstance(value, str) or len(value) != len(frame) or value[0] in frame.columns)
    }


def _from_frame(frame: Any, exposure: Any, covariates: Any) -> tuple[Any, Any, Any]:
    """The one series that a DataFrame holds, with any terms that are its columns."""
    from gpuinar.calendars.frames import split_frame
    from gpuinar.calendars.terms import split_terms

    named, parts = column_names(frame, exposure=exposure, covariates=covariates), split_terms(frame)
    if parts[0] is frame or named:
        found = split_frame(frame, column=None if parts[0] is frame else parts[0].name, **named)
        if len(found) != 1:
            raise DataError(
                f"The counts are a DataFrame of {len(found)} series. Pass one of its columns, or keep only "
                "the time, the counts and the terms' columns; use fit_many for all of them."
            )
        chosen = split_terms(found[0][1])
        parts = tuple(old if new is None else new for old, new in zip(parts, chosen, strict=True))  # type: ignore[assignment]
    return (
        parts[0],
        parts[1] if exposure is None or "exposure" in named else exposure,
        parts[2] if covariates is None or "covariates" in named else covariates,
    )


def prepare(given: Given, options: Options, *, searches: bool = False) -> Labelled:
    """Validate one series and its terms, on its calendar. If it ``searches``, patterns may change."""
    name, (counts, exposure, covariates) = given.name, map(to_pandas, given[1:])
    if is_pandas(counts, "DataFrame"):
        counts, exposure, covariates = _from_frame(counts, exposure, covariates)
    # Values are checked first, so that an error's position is one that the user can look up.
    values, index, periods = validate_counts(counts), None, None
    notes, labels, sources = tuple[str, ...](), [], tuple[Source, ...]()
    if is_pandas(counts, "Series") and not (exposure is None and covariates is None):
        from gpuinar.calendars.time_index import time_index

        labels = [found for found in (counts.index, time_index(counts.index)) if found is not None]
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
    if options.missing == "zero" and absent.any():
        values = np.where(absent, 0, values)
        notes += (f"Missing observations read as zero: {absent.sum():,}.",)
    values, terms, more, warnings = given_terms(values, exposure, covariates, sources, options)
    fitted, terms, closures, doubts = with_calendar(values, terms, index, periods, options, searches)
    case = Case(CountSeries(fitted), terms, periods)
    return Labelled(case, index, name, (*notes, *more, *closures), (*warnings, *doubts), values)


def _calendar(labels: Any) -> tuple[Any, np.ndarray, tuple[str, ...], dict[str, float] | None]:
    """The regular index, the given row at each of its places (NaN if none), notes, and its periods."""
    import pandas as pd

    from gpuinar.calendars.seasons import calendar_periods
    from gpuinar.calendars.time_index import regular_series

    rows, notes = regular_series(pd.Series(np.arange(len(labels), dtype=float), labels))
    is_default = rows.index.dtype.kind == "i" and rows.index.equals(pd.RangeIndex(len(rows)))
    index = None if is_default else rows.index
    return index, rows.to_numpy(), notes, calendar_periods(index)


def _at_rows(values: Any, rows: np.ndarray) -> Any:
    if values is None:
        return None
    absent = np.isnan(rows)
    values = values[np.where(absent, 0, rows).astype(np.int64)]
    values[absent] = np.nan
    return values


def positions_of(change_points: Any, index: Any, length: int) -> list[Any]:
    """Change points with each date or label as its position. A number is a position if it can be."""
    if isinstance(change_points, str) or not isinstance(change_points, Iterable):
        raise OptionError(f"change_points must be a list of positions or dates, not {change_points!r}.")
    if hasattr(change_points, "__array__") and np.asarray(change_points).dtype.kind in "iufb":
        change_points = np.asarray(change_points).tolist()
    points = list(change_points)
    if index is None:
        return points
    from gpuinar.calendars.labels import label_position

    # Numbers that label the series, as years do, count as labels only if none of them could be a position.
    numbers: list[Any] = [point for point in points if isinstance(point, Real)]
    are_labels = index.dtype.kind in "iuf" and all(point >= length and point in index for point in numbers)
    return [p if isinstance(p, Real) and not are_labels else label_position(index, p) for p in points]
