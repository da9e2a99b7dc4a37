"""polars and Arrow data as pandas. Imports nothing until it is handed some."""

from typing import Any


def to_pandas(data: Any) -> Any:
    """A polars or Arrow series, array or table as a Series or a DataFrame; anything else as it is.

    >>> to_pandas([1, 2])
    [1, 2]
    """
    library, kind = type(data).__module__.partition(".")[0], type(data).__name__
    if library == "pyarrow" and hasattr(data, "to_pandas"):
        return data.to_pandas(date_as_object=False)
    if library != "polars" or kind not in ("Series", "DataFrame", "LazyFrame"):
        return data
    if kind == "Series":
        return _polars_column(data)
    import pandas as pd

    table = data.collect() if kind == "LazyFrame" else data
    return pd.DataFrame({column.name: _polars_column(column) for column in table.get_columns()})


def _polars_column(column: Any) -> Any:
    """By way of NumPy, since polars' own conversion needs pyarrow."""
    import pandas as pd

    series = pd.Series(column.to_numpy(), name=column.name or None)
    zone = getattr(column.dtype, "time_zone", None)
    return series.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else series
