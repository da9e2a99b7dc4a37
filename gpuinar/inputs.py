"""From what a user passes to a validated series with its labels."""

import sys
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from gpuinar.errors import DataError, OptionError
from gpuinar.model.counts import validate_counts
from gpuinar.model.series import CountSeries


class Labelled(NamedTuple):
    """A validated series, and what a result keeps about where it came from."""

    series: CountSeries
    index: Any
    name: Hashable
    notes: tuple[str, ...]


def _is_pandas(value: Any, kind: str) -> bool:
    # Whoever holds a pandas object has imported pandas; others should not wait for it.
    return isinstance(value, getattr(sys.modules.get("pandas"), kind, ()))


def prepare(counts: Any, missing: str, name: Hashable = None) -> Labelled:
    """Validate one series, and put a pandas Series on its calendar."""
    index, notes = None, tuple[str, ...]()
    if _is_pandas(counts, "DataFrame"):
        raise DataError(
            "The counts are a DataFrame. Pass one of its columns, or use fit_many for all of them."
        )
    if _is_pandas(counts, "Series"):
        import pandas as pd

        from gpuinar.calendars.frames import regular_series

        # Values are checked first, so that an error's position is one that the user can look up.
        counts, notes = regular_series(pd.Series(validate_counts(counts), counts.index, name=counts.name))
        is_default = counts.index.dtype.kind == "i" and counts.index.equals(pd.RangeIndex(len(counts)))
        index, name = None if is_default else counts.index, counts.name if name is None else name
    values = validate_counts(counts)
    absent = np.isnan(values)
    if absent.all():
        raise DataError("Every value is missing, from position 0 on. Check that this is the right column.")
    if missing == "zero" and absent.any():
        values = np.where(absent, 0, values)
        notes += (f"Missing observations read as zero: {absent.sum():,}.",)
    return Labelled(CountSeries(values), index, name, notes)


def each_series(series: Any, **columns: Hashable) -> Iterator[tuple[Hashable, Any]]:
    """The name and the counts of each series in a collection, without copying the collection."""
    if _is_pandas(series, "DataFrame"):
        from gpuinar.calendars.frames import split_frame

        return iter(split_frame(series, **columns))
    for option, value in columns.items():
        if value is not None:
            raise OptionError(f"{option}= names a column of a DataFrame, but the series are not in one.")
    if isinstance(series, Mapping):
        return iter(series.items())
    if hasattr(series, "__array__") and not isinstance(series, np.ndarray):
        series = np.asarray(series)
    is_flat = (
        isinstance(series, np.ndarray) and series.ndim != 2 and (series.dtype != object or not series.ndim)
    )
    is_flat |= isinstance(series, list | tuple) and len(series) > 0 and all(map(np.isscalar, series))
    if is_flat or isinstance(series, str | bytes) or not isinstance(series, Iterable):
        raise DataError(
            "fit_many takes a 2-D array with one series a row, a list or dict of series, or a DataFrame. "
            "For one series, use fit."
        )
    return ((getattr(counts, "name", None), counts) for counts in series)
