"""From what a user passes to ``fit_many`` to its series, each with its own terms."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sized
from typing import Any

import numpy as np

from gpuinar.api.inputs import Given, column_names
from gpuinar.calendars.foreign import to_pandas
from gpuinar.common.errors import DataError, OptionError
from gpuinar.common.wording import quote
from gpuinar.field.columns import is_pandas
from gpuinar.result import Failure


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
    """Each series of a collection with its terms, without copying the collection."""
    series, terms = to_pandas(series), {"exposure": exposure, "covariates": covariates}
    named = column_names(series, **terms) if is_pandas(series, "DataFrame") else {}
    pairs = _each_series(series, **columns, **named)
    count = known_count(series)
    dealers = [_dealt(option, None if option in named else value, count) for option, value in terms.items()]

    def one(number: int, name: Hashable, counts: Any) -> Given | Failure:
        own = [deal(number, name) for deal in dealers]
        absent = [part for part in own if isinstance(part, _Absent)]
        return Failure(name, str(absent[0])) if absent else Given(name, counts, *own)

    return (one(number, *pair) for number, pair in enumerate(pairs))


def _each_series(series: Any, **columns: Hashable) -> Iterator[tuple[Hashable, Any]]:
    """The name and the counts of each series in a collection, without copying the collection."""
    if is_pandas(series, "DataFrame"):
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
            "Many series go in a 2-D array with one series a row, a list or dict of series, or a DataFrame. "
            "For one series, use fit or monitor."
        )
    return ((getattr(counts, "name", None), counts) for counts in series)
