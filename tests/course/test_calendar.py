"""Holidays, closed times, patterns that change, and calendars of every kind."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import gpuinar
from gpuinar.data.calendars.spans import calendar_periods
from gpuinar.data.calendars.time_index import future_index, regular_series
from gpuinar.model.options import Options
from gpuinar.questions.inputs import Given, prepare

holidays = pytest.importorskip("holidays")
pytestmark = pytest.mark.filterwarnings("ignore::gpuinar.GpuinarWarning")
DAYS = pd.date_range("2017-01-01", "2018-12-20")
WEEK = np.array([1.2, 1.1, 1.1, 1.1, 1, 0.7, 0.6])[DAYS.day_of_week]


def drawn(means, index=DAYS, seed=0):
    return pd.Series(np.random.default_rng(seed).poisson(means), index)


def terms_of(counts, **options):
    return prepare(Given(None, counts), Options(**options), searches=True).case.terms


def on(name, index=DAYS):
    known = holidays.country_holidays("DE", subdiv="BY", years=range(2005, 2021), language="en_US")
    return np.array([name in known.get(day.date(), "") for day in index])


def reopened(result, tmp_path):
    result.save(tmp_path / "result.json")
    again = gpuinar.load(tmp_path / "result.json")
    assert again.summary() == result.summary()
    for view in ({}, {"adjusted": True}):
        gpuinar.plot.series(again, ax=Figure().subplots(), **view)
    return again


def test_each_holiday_has_its_effect_and_the_forecast_knows_the_next(tmp_path):
    means = 900 * WEEK * np.where(on("Easter Monday"), 0.4, 1) * np.where(on("Christmas"), 0.7, 1)
    counts = drawn(means * np.where(DAYS < "2018-02-14", 1, 0.85) * ~on("New Year"))
    result = reopened(gpuinar.fit(counts, holidays="DE-BY"), tmp_path)
    assert not result.spikes and abs(result.change_points[0] - 409) <= 2 and len(result.change_points) == 1
    effects = result.effects(0.999)
    for name, truth in {"Easter Monday": 0.4, "Christmas Day": 0.7, "Labor Day": 1}.items():
        assert effects.loc[name, "low"] < truth < effects.loc[name, "high"]
    ahead = result.forecast(130).to_frame()
    assert ahead.loc["2019-04-22", "mean"] == pytest.approx(900 * 0.85 * 1.2 * 0.4, rel=0.1)
    assert ahead.loc["2019-01-01"].tolist() == [0, 0, 0]


def test_a_list_of_dates_and_the_hint_without_one():
    dates = [f"{year}-{day}" for year in (2017, 2018) for day in ("03-08", "06-13", "10-18")]
    counts = drawn(400 * np.where(DAYS.isin(pd.to_datetime(dates)), 0.5, 1))
    assert any("holidays=" in note for note in gpuinar.fit(counts).notes)
    result = gpuinar.fit(counts, holidays=dates)
    assert not result.spikes and result.effects().loc["other holidays", "rate_ratio"] == pytest.approx(
        0.5, rel=0.1
    )


def test_weeks_and_months_feel_their_holidays_and_working_days():
    days = pd.date_range("2008-01-07", "2017-12-31")
    daily = drawn(300.0 * (days.day_of_week < 5) * ~on("Easter", days) * ~on("Good Friday", days), days)
    weekly = terms_of(daily.resample("W-SUN").sum(), holidays="DE-BY")
    assert any(
        "Easter" in day.name and day.guess == pytest.approx(np.log(0.8), abs=0.05) for day in weekly.days
    )
    monthly = terms_of(daily.resample("MS").sum()[1:], holidays=["2012-04-09"])
    assert {day.name: day.guess for day in monthly.days}["working days"] == pytest.approx(1 / 21.5, rel=0.25)


def test_what_holidays_cannot_be_used_for_is_said():
    with pytest.raises(gpuinar.OptionError, match="not known"):
        terms_of(drawn(9 * WEEK), holidays="XQ")
    with pytest.raises(gpuinar.OptionError, match="dated"):
        terms_of(np.arange(50), holidays="US")
    early = drawn(9 * WEEK, pd.date_range("1900-01-01", periods=len(DAYS)))
    assert "all for DE in 1900, 1901" in prepare(Given(None, early), Options(holidays="DE")).warnings[0]


@pytest.mark.parametrize("form", ["zeros", "absent hours", "no dates"])
def test_closed_times_have_no_rate(form, tmp_path):
    hours = pd.date_range("2021-03-01", periods=24 * 35, freq="h")
    index, is_open = (
        (hours, (hours.hour >= 9) & (hours.hour < 17)) if form == "absent hours" else (DAYS, WEEK > 0.9)
    )
    shape = np.exp(0.4 * np.sin(np.pi * index.hour.to_numpy() / 4)) if form == "absent hours" else 1
    counts = drawn(np.where(np.arange(len(index)) < 344, 40, 80) * shape * is_open, index)
    given = {"zeros": counts, "absent hours": counts[is_open], "no dates": counts.to_numpy()}[form]
    result = reopened(gpuinar.fit(given), tmp_path)
    (size,) = result.sizes()
    assert 1.85 < size.low < 2 < size.high < 2.15 and not result.spikes and result.n_missing == 0
    assert [segment.rate for segment in result.segments] == pytest.approx([40, 80], rel=0.04)
    assert np.array_equal(
        result.baseline == 0, ~is_open[np.argmax(is_open) * (form == "absent hours") :][: len(result.counts)]
    )
    assert 0 < np.count_nonzero(result.forecast(24).high) < 24


def test_chance_zeros_and_steps_of_level_are_neither_closures_nor_patterns():
    for seed in range(30):
        level = np.where(np.arange(len(DAYS)) < 300, 1, 0.2) * [0.05, 1, 30][seed % 3]
        found = terms_of(drawn(level * WEEK, seed=seed))
        assert not found.patterns and not found.days


@pytest.mark.parametrize(("weekend", "total"), [(0.4, 1 - 0.6 * 1.3 / 6.8), (0, 5.5 / 6.8)])
def test_a_pattern_that_changes_is_a_change(weekend, total, tmp_path):
    counts = drawn(300 * WEEK * np.where((DAYS >= "2018-03-03") & (WEEK < 0.9), weekend, 1))
    result = reopened(gpuinar.fit(counts), tmp_path)
    (change,) = result.changes_frame(0.999).itertuples()
    assert (change.kind, str(change.label)[:10], result.spikes) == ("pattern", "2018-03-03", ())
    assert change.ratio_low < total < change.ratio_high and result.p_values(19) == (0.05,)
    assert "weekly pattern changed: Saturday, Sunday" in " ".join(result.summary().split())
    assert result.forecast(3).mean[1] == pytest.approx(300 * 0.7 * weekend, rel=0.1)


def test_pay_days_and_the_length_of_a_month_are_effects():
    result = gpuinar.fit(drawn(200 * WEEK * np.where(DAYS.day == 15, 2, 1)))
    assert (result.change_points, result.spikes) == ((), ())
    assert result.effects().loc["day 15 of the month", "rate_ratio"] == pytest.approx(2, rel=0.05)
    months = pd.date_range("2010-01-01", periods=96, freq="MS")
    (length,) = terms_of(drawn(900.0 * months.days_in_month.to_numpy(), months)).days
    assert length.guess == pytest.approx(1, abs=0.15)


def test_an_hourly_pattern_follows_the_wall_clock():
    hours = pd.date_range("2021-03-08", periods=24 * 41, freq="h", tz="Europe/Berlin")
    shape = np.exp(np.cos(np.pi * np.arange(24) / 12) + 0.4 * np.cos(np.pi * np.arange(24) / 6))
    result = gpuinar.fit(drawn(100 * shape[hours.hour], hours))
    assert (result.change_points, result.spikes) == ((), ()) and result.dispersion < 1.2
    ahead = result.forecast(24)
    np.testing.assert_allclose(ahead.mean, 100 * shape[ahead.index.hour], rtol=0.06)


@pytest.mark.parametrize(
    ("days", "following"), [((1, 15), "2014-01-01"), ((1, 11, 21), "2014-01-01"), ((15, 31), "2014-01-15")]
)
def test_parts_of_months_carry_their_own_year(days, following):
    every = pd.date_range("2010-01-01", "2013-12-31")
    index = every[every.day.isin(days) | (every.is_month_end & (31 in days))]
    whole, _ = regular_series(pd.Series(1, index.delete([7, 30])))
    assert whole.index.equals(index) and calendar_periods(index) == {"year": 12 * len(days)}
    assert future_index(index, 1)[0] == pd.Timestamp(following)


@pytest.mark.parametrize("zone", ["America/Santiago", "Africa/Cairo", "America/Havana"])
def test_a_day_that_starts_at_one_keeps_its_week(zone):
    days = pd.date_range("2023-01-01", periods=400).tz_localize(
        zone, ambiguous=True, nonexistent="shift_forward"
    )
    assert days.hour.any() and calendar_periods(days) == {"week": 7, "year": 365.25}
    for known in (days[:50], days[: np.argmax(days.hour) + 1], pd.date_range(days[0], periods=50)):
        assert future_index(known, 400 - len(known)).equals(days[len(known) :])


@pytest.mark.parametrize("hours", [2, 3])
def test_steps_of_a_few_hours_may_follow_the_wall_clock(hours):
    wall = pd.date_range("2021-03-20 01:00", periods=200, freq=f"{hours}h")
    index = wall.tz_localize("Europe/Berlin")
    assert calendar_periods(index)["day"] == 24 / hours and future_index(index[:150], 50).equals(index[150:])


@pytest.mark.parametrize(("mean", "is_warned"), [(0.8, True), (40, False)])
def test_zeros_that_were_left_out_are_suspected(mean, is_warned):
    counts = drawn(np.full(len(DAYS), mean))
    counts = counts[(counts > 0) & (np.random.default_rng(1).random(len(DAYS)) < 0.9)]
    with pytest.warns(gpuinar.GpuinarWarning, match="missing='zero'") if is_warned else nullcontext():
        assert any("missing='zero'" in note for note in gpuinar.fit(counts).notes) == is_warned


def test_a_spike_in_the_last_position_is_warned_of():
    with pytest.warns(gpuinar.GpuinarWarning, match="touches an end"):
        gpuinar.fit([*np.random.default_rng(0).poisson(9, 120), 90])


def test_the_answers_that_were_wrong(shared_data):
    def fit(name):
        return gpuinar.fit(pd.read_csv(shared_data / "answers" / f"{name}.csv", index_col=0)["count"])

    weekly, twice = fit("daily_reports_become_weekly"), fit("twice_a_month")
    (change,) = weekly.changes_frame().itertuples()
    assert (change.position, change.kind) == (154, "pattern") and change.ratio == pytest.approx(1, abs=0.05)
    assert fit("weekends_alone_fall").changes_frame()[["position", "kind"]].values.tolist() == [
        [439, "pattern"]
    ]
    assert twice.seasons == (24,) and twice.change_points == pytest.approx((130,), abs=2)
    assert [segment.rate for segment in fit("rate_with_closed_days").segments] == pytest.approx(
        [60, 75], rel=0.04
    )
    assert any("missing='zero'" in note for note in fit("zero_days_left_out").notes)
