import datetime

import numpy as np
import pandas as pd
import pytest

from gpuinar.common.errors import DataError, GpuinarWarning, OptionError
from gpuinar.data.calendars.dates import assemble_periods
from gpuinar.data.calendars.frames import split_frame, split_terms
from gpuinar.data.calendars.labels import format_labels
from gpuinar.data.calendars.time_index import future_index, regular_series

FREQUENCIES = ["5min", "h", "D", "B", "W-WED", "2W", "MS", "ME", "QS", "QE", "YS", "YE"]
CALENDARS = {
    **{f: pd.date_range("1990-01-01", periods=203, freq=f) for f in FREQUENCIES},
    **{
        f"{f} zoned": pd.date_range("2021-03-25", periods=203, freq=f, tz="Europe/Berlin")
        for f in ("h", "D", "B", "MS")
    },
    **{f"{f} periods": pd.period_range("1990-01-01", periods=203, freq=f) for f in "DWMQY"},
    "Sunday to Thursday": pd.bdate_range("2021-01-03", periods=203, freq="C", weekmask="Sun Mon Tue Wed Thu"),
    "durations": pd.timedelta_range(0, periods=203, freq="15min"),
    "years": pd.Index(np.arange(1800, 2003)),
}


@pytest.mark.parametrize("name", CALENDARS)
def test_shuffled_series_with_gaps_returns_to_its_calendar(name):
    random = np.random.default_rng(0)
    index, future = CALENDARS[name][:200], CALENDARS[name][200:]
    absent = random.choice(np.arange(1, 199), 20, replace=False)
    kept = random.permutation(np.delete(np.arange(200), absent))
    series, notes = regular_series(pd.Series(kept, index[kept], name="cases"))
    assert list(series.index) == list(index)
    np.testing.assert_array_equal(series, np.where(np.isin(np.arange(200), absent), np.nan, np.arange(200)))
    assert series.name == "cases"
    assert "Sorted" in notes[0]
    assert "20 absent" in notes[1]
    assert regular_series(series)[1] == ()
    assert list(future_index(series.index, 3)) == list(future_index(index, 3)) == list(future)


@pytest.mark.parametrize(
    "index",
    [
        [datetime.date(2021, 1, day) for day in (4, 1, 2)],
        ["2021-01-04", "2021-01-01", "2021-01-02"],
        pd.CategoricalIndex(["2021-04", "2021-01", "2021-02"]),
        ["2021-W02", "2020-W52", "2020-W53"],
        ["1994", "1991", "1992"],
        [20210104, 20210101, 20210102],
        [2021020200, 2021013000, 2021013100],
        pd.Index([210202, 210130, 210131], name="date"),
        [201502, 201452, 201453],
    ],
)
def test_other_spellings_of_time(index):
    np.testing.assert_array_equal(regular_series(pd.Series([3, 1, 2], index))[0], [1, 2, np.nan, 3])


@pytest.mark.parametrize(
    "index",
    [
        ["c", "a", "a"],
        [7, 2, 40],
        pd.Index([51, 52, 1], name="week"),
        ["2009/10", "2010/11", "2011/12"],
        pd.MultiIndex.from_tuples([(2, 1), (1, 1), (1, 2)]),
    ],
)
def test_labels_are_left_alone(index):
    series = pd.Series([3, 1, 2], index)
    regular, notes = regular_series(series)
    assert regular.equals(series)
    assert notes == ()
    assert future_index(series.index, 2) is None


def test_a_late_weekly_report_is_still_weekly():
    dates = pd.date_range("2021-01-04", periods=30, freq="7D")
    moved = (dates + pd.to_timedelta((np.arange(30) == 12).astype(int), unit="D")).delete(20)
    series, _ = regular_series(pd.Series(1, moved))
    assert (len(series), list(series.index[series.isna()])) == (30, [dates[20]])


def test_days_with_an_event_only():
    days = pd.date_range("2021-01-01", periods=400)[np.random.default_rng(3).random(400) < 0.15]
    assert list(regular_series(pd.Series(1, days))[0].index) == list(pd.date_range(days[0], days[-1]))


def test_irregular_times_stay_consecutive_and_say_so():
    times = pd.to_datetime(np.cumsum(np.random.default_rng(0).integers(50, 9000, 40)), unit="s")
    series, notes = regular_series(pd.Series(1, times))
    assert len(series) == 40
    assert "no regular calendar" in notes[0]
    assert future_index(series.index, 1) is None


@pytest.mark.parametrize(
    ("index", "message"),
    [
        (
            pd.to_datetime(["2021-01-02", "2021-01-03", "2021-01-02"]),
            "2021-01-02 is repeated, at positions 0 and 2",
        ),
        (pd.to_datetime(["2021-01-02", None, "2021-01-04"]), "position 1 is missing"),
        (["01/02/2021", "01/03/2021", "01/04/2021"], "ambiguous"),
        (["2021-01", "2021-02", "Total"], "'Total' at position 2"),
    ],
)
def test_bad_dates_are_refused(index, message):
    with pytest.raises(DataError, match=message):
        regular_series(pd.Series([1, 2, 3], index))


def test_iso_weeks_agree_with_the_standard_library():
    days = pd.date_range("1960-01-04", "2040-01-01", freq="7D")
    years, weeks, _ = np.array([day.date().isocalendar() for day in days]).T
    assert list(assemble_periods(years, weeks, "W").start_time) == list(days)


@pytest.mark.parametrize(
    ("index", "expected"),
    [
        (pd.date_range("1970-01-01", periods=3), "1970-01-01"),
        (pd.date_range("1970-01-01", periods=3, freq="MS"), "1970-01"),
        (pd.date_range("1970-01-01", periods=3, freq="YS"), "1970"),
        (pd.date_range("1970-01-01", periods=3, freq="h"), "1970-01-01 00:00"),
        (pd.period_range("2021-01-03", periods=3, freq="W"), "2020-W53"),
        (pd.period_range("2021-01", periods=3, freq="Q"), "2021Q1"),
        (pd.Index([1851, 1852]), "1851"),
    ],
)
def test_labels_as_people_write_them(index, expected):
    assert format_labels(index, [0]) == [expected]


def as_lists(parts):
    return {name: regular_series(series)[0].fillna(-1).tolist() for name, series in parts}


def test_wide_frames():
    frame = pd.DataFrame({"date": ["2021-01-02", "2021-01-01"], "a": [1, 2], "b": [3, 4]})
    assert (
        as_lists(split_frame(frame))
        == as_lists(split_frame(frame.set_index("date")))
        == {"a": [2, 1], "b": [4, 3]}
    )
    assert as_lists(split_frame(frame, column=["b"], time=False)) == {"b": [3, 4]}


LONG = pd.DataFrame(
    {"site": list("babab"), "day": pd.to_datetime([4, 1, 1, 1, 2], unit="D"), "cases": range(5)}
)


@pytest.mark.parametrize("frame", [LONG, LONG.set_index("day"), LONG.set_index(["site", "day"])])
def test_a_group_with_bad_dates_does_not_stop_the_split(frame):
    good, bad = split_frame(frame, group="site")
    assert as_lists([good]) == {"b": [2, 4, -1, 0]}
    with pytest.raises(DataError, match="repeated"):
        regular_series(bad[1])


def test_a_numeric_time_column_orders_the_rows_and_shows_gaps():
    frame = pd.DataFrame({"site": "a", "shift": [4, 1, 2], "cases": [7, 8, 9]})
    assert as_lists(split_frame(frame, group="site", time="shift")) == {"a": [8, 9, -1, 7]}


def test_year_and_month_columns():
    frame = pd.DataFrame({"year": [2021, 2020, 2020], "month": [2, 11, 12], "cases": [7, 8, 9]})
    assert (
        as_lists(split_frame(frame))
        == as_lists(split_frame(frame, time=["year", "month"]))
        == {"cases": [8, 9, -1, 7]}
    )


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (LONG, {}, "group="),
        (LONG, {"group": "place"}, "'site'"),
        (LONG.assign(deaths=0), {"group": "site"}, "column="),
    ],
)
def test_unclear_frames_name_the_option(frame, options, message):
    with pytest.raises(OptionError, match=message):
        split_frame(frame, **options)


def test_a_fiscal_year_in_a_frame_keeps_its_order():
    frame = pd.DataFrame({"year": 2020, "month": [10, 11, 12, 1, 2], "cases": range(5)})
    with pytest.warns(GpuinarWarning, match="runs from month 10"):
        assert as_lists(split_frame(frame)) == {"cases": [0, 1, 2, 3, 4]}


def test_each_series_comes_with_its_terms():
    frame = LONG.assign(people=[10.5, 20, 30, 40, 50], shift=list("xyxyy"))
    (name, data), _ = split_frame(frame, group="site", exposure="people", covariates=["shift"])
    counts, exposure, covariates = split_terms(regular_series(data)[0])
    assert (name, counts.name, counts.fillna(-1).tolist()) == ("b", "b", [2, 4, -1, 0])
    assert exposure.fillna(-1).tolist() == [30, 50, -1, 10.5]
    assert covariates["shift"].dropna().tolist() == ["x", "y", "x"]
    wide = split_frame(pd.DataFrame({"a": [1, 2], "people": [7, 8], "b": [3, 4]}), exposure="people")
    assert {name: split_terms(data)[1].tolist() for name, data in wide} == {"a": [7, 8], "b": [7, 8]}
