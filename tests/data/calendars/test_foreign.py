from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

from gpuinar.data.calendars.frames import to_pandas

polars, arrow = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
HOURS = pd.date_range("2021-10-31", periods=4, freq="h", tz=ZoneInfo("Europe/Berlin"))
COLUMNS = {"time": list(HOURS.to_pydatetime()), "site": list("aabb"), "cases": [1, None, 3, 4]}


@pytest.mark.parametrize("make", [polars.DataFrame, polars.LazyFrame, arrow.table, arrow.record_batch])
def test_tables_keep_names_zones_and_nulls(make):
    frame = to_pandas(make(COLUMNS))
    assert list(frame["time"]) == list(HOURS)
    assert str(frame["time"].dt.tz) == "Europe/Berlin"
    assert frame["site"].tolist() == COLUMNS["site"]
    np.testing.assert_array_equal(frame["cases"], [1, np.nan, 3, 4])


@pytest.mark.parametrize("make", [polars.Series, arrow.array, lambda values: arrow.chunked_array([values])])
def test_series(make):
    series = to_pandas(make(COLUMNS["cases"]))
    assert isinstance(series, pd.Series)
    assert series.name is None
    np.testing.assert_array_equal(series, [1, np.nan, 3, 4])


def test_anything_else_is_returned_as_it_is():
    for data in ([1], np.ones(2), pd.Series([1]), None):
        assert to_pandas(data) is data
