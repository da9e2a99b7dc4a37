"""What recurs is no news, and our calendar agrees with the holidays package."""

from datetime import date

import holidays
import numpy as np
import pandas as pd
import pytest

import gpuinar
from gpuinar.data.day_columns import holiday_table, holidays_in

DAYS = pd.date_range("2021-07-01", "2024-06-01")
HOURS = pd.date_range("2024-05-06", periods=6 * 168, freq="h")
pytestmark = pytest.mark.filterwarnings("ignore:Dependence is left")


def drawn(means, index):
    return pd.Series(np.random.default_rng(0).poisson(means), index)


def until_eid(index):
    listed = holidays.PK(years=range(2020, 2029), language="en_US")
    firsts = pd.Series(pd.to_datetime(listed.get_named("Fitr"))).sort_values()
    firsts = pd.DatetimeIndex(firsts[firsts.diff().dt.days != 1])
    return (firsts[firsts.searchsorted(index)] - index).days.to_numpy()


def test_a_month_of_fasting_is_no_change_no_effect_and_no_alarm():
    counts = drawn(np.where((until_eid(DAYS) > 0) & (until_eid(DAYS) <= 30), 120, 200), DAYS)
    assert gpuinar.fit(counts, holidays="PK").change_points == ()
    effect = gpuinar.impact(counts[:"2024-04-05"], "2024-03-11", holidays="PK")
    assert effect.ratio == pytest.approx(1, abs=0.05)
    watched = gpuinar.monitor(counts, since="2024-03-01", holidays="PK", direction="down")
    assert watched.to_frame()["alarm"].sum() <= 2


def test_a_dip_before_one_easter_is_still_a_change():
    counts = drawn(np.where((DAYS >= "2023-03-10") & (DAYS < "2023-04-07"), 120, 200), DAYS)
    assert gpuinar.fit(counts, holidays="DE").change_labels[0] == pd.Timestamp("2023-03-10")


def test_an_unconfirmed_date_is_the_same_holiday():
    days = pd.date_range("2024-01-01", "2027-03-01")
    eids = pd.to_datetime(holidays.PK(years=range(2024, 2028), language="en_US").get_named("Fitr"))
    result = gpuinar.fit(drawn(np.where(days.isin(eids), 60, 200), days), holidays="PK")
    ahead = result.forecast(20).to_frame()["mean"]
    assert ahead[until_eid(ahead.index) == 0].item() == pytest.approx(60, rel=0.25)


@pytest.mark.parametrize(
    ("index", "is_job"),
    [
        (HOURS, HOURS.hour == 6),
        (HOURS, (HOURS.hour == 6) & (HOURS.day_of_week == 0)),
        (HOURS, (HOURS.hour == 6) & (HOURS.day_of_week < 5)),
        (DAYS, DAYS.isin(pd.date_range("2021", "2025", freq="BMS"))),
        (DAYS, DAYS.isin(pd.date_range("2021", "2025", freq="WOM-2TUE"))),
    ],
)
def test_a_job_that_recurs_is_expected(index, is_job):
    counts = drawn(np.where(is_job, 400, 20), index)
    rows = gpuinar.monitor(counts, since=-168).to_frame()[is_job[-168:]]
    assert not rows["alarm"].any() and np.allclose(rows["expected"], 400, rtol=0.15)


def test_months_follow_their_working_days():
    months = pd.period_range("2010-01", periods=120, freq="M")
    working = np.busday_count(*(each.start_time.to_numpy("M8[D]") for each in (months, months + 1)))
    result = gpuinar.fit(drawn(300 * working, months))
    assert result.effects().loc["the month's extra working days", "rate_ratio"] == pytest.approx(
        1.047, abs=0.005
    )
    assert not any("season is left" in note for note in result.notes)


def test_days_off_are_those_of_the_package():
    assert holidays_in("CO", 2024, 2024).dates["Epiphany"] == [date(2024, 1, 8)]
    assert holidays_in("GB-ENG", 2021, 2021).observed["Christmas Day"] == [date(2021, 12, 27)]
    assert not any("substituted" in name for name in holidays_in("CN", 2024, 2024).dates)
    assert holidays_in("IN", 1999, 2002).uncovered == (1999, 2000)
    assert date(2024, 2, 13) in holidays_in("BR", 2024, 2024).optional["Carnival"]


@pytest.mark.parametrize("place", ["CN", "AE", "CO", "RU", "JP"])
def test_working_days_are_those_of_the_package(place):
    months = pd.period_range("2021-01", periods=24, freq="M")
    kinds = {"public", "government", "bank"} & set(holidays.country_holidays(place).supported_categories)
    listed = holidays.country_holidays(place, years=range(2020, 2024), categories=kinds)
    each_month = [pd.date_range(month.start_time, month.end_time) for month in months]
    expected = [sum(listed.is_working_day(day) and day not in listed for day in days) for days in each_month]
    assert (holiday_table(months, 12, place).columns["working days"] + 21).tolist() == expected


def test_business_quarters_and_small_letters():
    tables = [holiday_table(pd.date_range("2015", "2024", freq=end), 4, "US") for end in ("BQE", "QS")]
    assert tables[0].columns["working days"].tolist() == tables[1].columns["working days"][:-1].tolist()
    counts = drawn(np.full(len(DAYS), 20), DAYS)
    assert gpuinar.fit(counts, holidays="de-by").options.holidays == "DE-BY"
    assert any("GB-ENG" in note for note in gpuinar.fit(counts, holidays="GB").notes)
