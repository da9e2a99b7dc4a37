import numpy as np
import pandas as pd
import pytest

from gpuinar.data.calendars.spans import calendar_periods

HOURLY = {"day": 24, "week": 168, "year": 8766}
PERIODS = {
    "15min": {"day": 96, "week": 672, "year": 35064},
    "h": HOURLY,
    "bh": {"day": 8, "week": 40, "year": 2087.1},
    "D": {"week": 7, "year": 365.25},
    "B": {"week": 5, "year": 260.8875},
    "W-SAT": {"year": 52.1775},
    "4W": {"year": 13.044375},
    "MS": {"year": 12},
    "ME": {"year": 12},
    "QS": {"year": 4},
    "YE": {},
}


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
@pytest.mark.parametrize("frequency", PERIODS)
def test_dates_with_and_without_a_declared_frequency(frequency, zone):
    index = pd.date_range("2001-03-21", periods=200, freq=frequency, tz=zone)
    assert calendar_periods(index) == pytest.approx(PERIODS[frequency])
    assert calendar_periods(pd.DatetimeIndex(index, freq=None)) == pytest.approx(PERIODS[frequency])


@pytest.mark.parametrize(
    ("index", "expected"),
    [
        (pd.period_range("2020-01-06", periods=60, freq="W"), {"year": 52.1775}),
        (pd.period_range("2020-01", periods=60, freq="M"), {"year": 12}),
        (pd.timedelta_range(0, periods=60, freq="h"), HOURLY),
        (pd.Index(np.arange(1850, 1900)), {}),
        (pd.Index(np.arange(60), name="month"), {"year": 12}),
        (pd.Index(2015 + np.arange(60) / 12), {"year": 12}),
        (pd.RangeIndex(60), None),
        (pd.Index(list("abc")), None),
        (pd.to_datetime([0, 5, 6, 20, 22, 50], unit="D"), None),
        (None, None),
    ],
)
def test_other_labels(index, expected):
    assert calendar_periods(index) == expected


def test_dropped_holidays_leave_no_fixed_week():
    index = pd.bdate_range("2021-01-04", periods=520, freq="C", holidays=["2021-04-02", "2021-12-24"])
    assert calendar_periods(index) == pytest.approx({"year": 260}, abs=1)
