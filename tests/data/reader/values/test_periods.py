"""Counting events, and summing to longer periods, against pandas' resampling."""

import numpy as np
import pandas as pd
import pytest
from reading import counts, lines, notes, read, text

from gpuinar.common.errors import DataError, GpuinarWarning, OptionError
from gpuinar.data.calendars.frames import split_terms

RANDOM = np.random.default_rng(0)
DAYS = pd.date_range("2021-01-06", periods=100)


def moments(days, n=300):
    return pd.Timestamp("2021-03-03 07:13") + pd.to_timedelta(
        np.sort(RANDOM.integers(days * 86400, size=n)), "s"
    )


@pytest.mark.parametrize(
    ("period", "rule", "days"),
    [
        *(("second", "s", 0.01), ("15min", "15min", 1), ("hourly", "h", 9), ("D", "D", 200)),
        *(
            ("week", "W", 900),
            ("W-SAT", "W-SAT", 900),
            ("M", "ME", 3000),
            ("Q", "QE", 3000),
            ("years", "YE", 9000),
        ),
    ],
)
def test_events_by_period(period, rule, days):
    times = moments(days)
    expected = pd.Series(1, times).resample(rule).sum()
    series = read(
        text("id,when,age", RANDOM.permutation(lines("{1},{0},{2}", times, range(300), counts(300)))),
        events=period,
    )
    assert series.tolist() == expected.tolist()
    is_period = isinstance(series.index, pd.PeriodIndex)
    assert list(series.index) == list(
        expected.index.to_period(series.index.freq) if is_period else expected.index
    )


@pytest.mark.parametrize(
    "pattern", ["{:%F}", "{:%F %T}", "{:%d %b %Y}", "{:%b %d, %Y}", "{:%Y%m%d}", "{:%s}"]
)
@pytest.mark.parametrize("header", [[], ["onset date"]])
def test_dates_alone(pattern, header):
    times = moments(90)
    cells = times.as_unit("s").asi8.astype(str) if "%s" in pattern else lines(pattern, times)
    assert read(text(header, cells), events="D").tolist() == pd.Series(1, times).resample("D").sum().tolist()


def test_groups_share_the_span_of_the_file_and_a_column_is_added_up():
    content = "date,town,hurt\n2021-01-01,a,2\n2021-01-01,a,2\n2021-01-02,b,5\n2021-01-04,a,1\nTotal,,10\n"
    assert {town: s.tolist() for town, s in read(content, events="D", group="town").items()} == {
        "a": [2, 0, 0, 1],
        "b": [0, 1, 0, 0],
    }
    assert read(content, events="D", column="hurt").tolist() == [4, 5, 0, 1]


def test_events_of_unknown_date_are_reported():
    with pytest.warns(GpuinarWarning, match="1 row of unknown time: row 3"):
        assert read("date,age\n2021-01-01,3\n,40\n2021-01-02,7\n", events="D").tolist() == [1, 1]


def test_events_are_counted_in_the_zone_asked_for():
    times = pd.date_range("2021-10-30", periods=49 * 3, freq="20min", tz="Europe/Berlin")
    for cells in (lines("{:%F %T}", times), lines("{:%FT%TZ}", times.tz_convert("UTC"))):
        assert read(text("time", cells), events="D", timezone="Europe/Berlin").tolist() == [72, 75]
        assert read(text("time", cells), events="h", timezone="Europe/Berlin").tolist() == [3] * 49


@pytest.mark.parametrize(
    ("header", "pattern", "days", "options"),
    [
        ("date", "{0:%F}", 60, {}),
        ("date,count", "{0:%F},1", 60, {}),
        ("date,count", "{0:%F},1", 3000, {}),
        ("date,age", "{0:%F},{1}", 60, {}),
        ("date,age", "{0:%F},{1}", 60, {"duplicates": "sum"}),
        ("date,age", "{0:%F},{1}", 5000, {}),
        ("date,ward", "{0:%F},w{1}", 60, {}),
        ("time,code,size", "{0},200,{1}", 2, {}),
        ("time,floor", "{0},{1}", 60, {}),
    ],
)
def test_a_list_of_events_asks(header, pattern, days, options):
    with pytest.raises(DataError, match=r"list of events.*--events"):
        read(text(header, lines(pattern, moments(days), counts(300))), **options)


def test_rows_pasted_twice_and_sparse_counts_are_not_events():
    rows = lines("{:%F},{}", DAYS, counts(100))
    assert read(text("date,seen", rows, rows)).tolist() == counts(100)
    assert read(text("date,seen", rows[:3], rows[3::4])).sum() == sum(counts(100)[:3] + counts(100)[3::4])


@pytest.mark.parametrize(
    ("period", "rule", "whole"), [("W", "W", slice(1, -1)), ("month", "MS", slice(1, -1))]
)
def test_every_sums_counts_and_exposure_and_drops_partial_periods(period, rule, whole):
    frame = pd.DataFrame(
        {"cases": counts(100), "hours": RANDOM.uniform(5, 9, 100), "temp": RANDOM.normal(size=100)}, DAYS
    )
    frame["shift"] = RANDOM.choice(["day", "day", "day", "night"], 100)
    data = read(frame.to_csv(), every=period, exposure="hours", covariates=["temp", "shift"])
    cases, hours, others = split_terms(data)
    sums = frame.assign(shift=frame["shift"] == "night").resample(rule)
    np.testing.assert_allclose(np.column_stack([cases, hours]), sums.sum()[["cases", "hours"]][whole])
    np.testing.assert_allclose(others[["temp", "shift=night"]], sums.mean()[["temp", "shift"]][whole])
    assert "partial" in notes(data)


@pytest.mark.parametrize(
    ("index", "period", "sums"),
    [
        (pd.bdate_range("2021-01-04", periods=22), "W", [10] * 4),
        (pd.date_range("2021-03-27", periods=71, freq="h", tz="Europe/Berlin"), "D", [48, 46, 48]),
        (pd.date_range("2021-01-02", periods=9, freq="7D"), "4W", [8, 8]),
        (pd.date_range("2020-12-01", periods=8, freq="ME"), "Q", [6, 6]),
        (pd.period_range("2020-01", periods=24, freq="M"), "Y", [24, 24]),
        (pd.Index(range(1990, 2015), name="year"), "10Y", [20, 20]),
    ],
)
def test_every_on_other_calendars(index, period, sums):
    assert (
        read(pd.Series(2, index, name="n").to_csv(), every=period, timezone="Europe/Berlin").tolist() == sums
    )


def test_a_sum_with_a_gap_is_missing():
    series = read(pd.Series(2, pd.date_range("2021-01-04", periods=21).delete(9)).to_csv(), every="W")
    np.testing.assert_array_equal(series, [14, np.nan, 14])


@pytest.mark.parametrize(
    ("index", "options", "message"),
    [
        (pd.period_range("2021-01-04", periods=20, freq="W"), {"every": "M"}, "do not fit whole.*4weeks"),
        (pd.date_range("2021-01-04", periods=20, freq="7D"), {"every": "M"}, "do not fit whole"),
        (pd.Index(range(1900, 2000, 5), name="year"), {"every": "Y"}, "do not fit whole"),
        (DAYS, {"every": "h"}, "do not fit whole"),
        (DAYS, {"every": "m"}, "must be a period"),
        (DAYS, {"events": "h"}, "no time of day"),
        (DAYS, {"events": "D", "cumulative": True}, "--cumulative"),
    ],
)
def test_periods_that_cannot_be(index, options, message):
    with pytest.raises(OptionError, match=message):
        read(pd.Series(2, index).to_csv(), **options)
