"""A monitor that is left alone sees an epidemic build, and gives no false all-clear."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import gpuinar
from gpuinar import OptionError, monitor, monitor_many

pytestmark = pytest.mark.filterwarnings("ignore::gpuinar.GpuinarWarning")
CORPUS = Path(__file__).resolve().parents[4] / "shared" / "data" / "corpus" / "surveillance.jsonl"
WEEKS = pd.date_range("2016-01-04", periods=400, freq="W-MON")


def flat(mean=50, seed=0):
    return pd.Series(np.random.default_rng(seed).poisson(mean, 400), WEEKS, float)


def epidemic():
    """Strong lags, and then a rise that is too gradual to be sudden."""
    rng, counts = np.random.default_rng(1), np.full(400, 100.0)
    for time in range(1, 400):
        growth = 1.12 if 340 <= time < 365 else 1
        counts[time] = rng.poisson((20 + 0.8 * counts[time - 1]) * rng.gamma(30, growth / 30) * growth)
    return pd.Series(counts, WEEKS)


def real(name):
    if not CORPUS.exists():
        pytest.skip("the corpus is not here")
    (facts,) = (
        each for each in map(json.loads, CORPUS.read_text("utf-8").splitlines()) if each["name"] == name
    )
    return pd.Series(
        facts["counts"],
        pd.date_range(facts["start"], periods=len(facts["counts"]), freq=facts["freq"]),
        float,
    )


def test_singapore_s_record_year_is_high_and_never_the_normal():
    rows = monitor(real("singapore/Dengue Fever"), "2020").to_frame()
    peak = rows.loc["2020"].query("count > 1100")
    assert len(peak) > 10 and peak["alarm"].all() and "high" in set(peak["kind"])
    assert rows["normal"].max() < 400 and not rows.loc["2021", "alarm"].any()


@pytest.mark.parametrize("exclude", [None, ("2020-03", "2022-06")])
def test_bavaria_s_expectation_stays_within_its_history(exclude):
    counts = real("german_influenza/Bayern 60+")
    assert monitor(counts, 140, exclude=exclude).to_frame()["expected"].max() <= 2 * (counts.max() + 1)
    planted = [counts[:stop].mask(np.arange(stop) == stop - 1, 20_000) for stop in range(200, 338, 9)]
    assert all(each.alarm for each in monitor_many(planted, exclude=exclude))


@pytest.mark.parametrize("direction", ["up", "both"])
def test_a_row_alarms_exactly_when_its_threshold_and_p_value_say(direction):
    rows = monitor(epidemic(), 300, direction=direction).to_frame()
    is_beyond = (rows["count"] >= rows["threshold"]) | (rows["count"] <= rows.get("lower_threshold", -1))
    assert rows["alarm"].equals(is_beyond) and rows["alarm"].equals(rows["p_value"] <= 0.01)
    assert (
        rows["alarm"][rows["count"] > rows["normal_high"]].all()
        and rows["count"].gt(rows["normal_high"]).sum() > 5
    )


def test_an_epidemic_s_rows_do_not_change_as_it_goes_on():
    whole = monitor(counts := epidemic(), 340).to_frame()
    weekly = monitor_many([counts[:stop] for stop in range(341, 401)])
    assert_frame_equal(pd.concat(each.to_frame() for each in weekly), whole, check_freq=False)


@pytest.mark.parametrize("mean", [3, 500])
@pytest.mark.parametrize("direction", ["down", "both"])
def test_a_dead_series_never_becomes_the_normal(mean, direction):
    rows = monitor(flat(mean).mask(np.arange(400) >= 150, 0), 150, direction=direction).to_frame()
    assert not rows["new_normal"].any() and rows["expected"].min() > mean / 3
    assert rows["alarm"].rolling(1 if mean > 100 else 8).max().min() == 1


def test_a_return_after_years_of_zeros_is_a_rise():
    counts = flat().mask(np.arange(400) >= 150, 0)
    assert monitor(counts.mask(np.arange(400) == 399, 12)).alarm


@pytest.mark.parametrize("shift", [1.5, 4])
def test_a_tenfold_count_in_an_open_episode_is_new(shift):
    counts = flat() * np.where(np.arange(400) >= 385, shift, 1) // 1
    rows = monitor(counts.mask(np.arange(400) == 399, 500), 385).alarms()
    assert rows["status"].iloc[-2] == "continuing"
    assert rows.iloc[-1][["status", "kind", "began"]].tolist() == ["new", "burst", WEEKS[-1]]


def test_the_latest_open_period_is_judged():
    days = pd.date_range("2024-01-01", periods=210)
    counts = pd.Series(np.random.default_rng(0).poisson(30, 210) * (days.day_of_week < 5), days)
    counts.iloc[-3] = 300
    assert monitor(counts).to_frame()["status"].tolist() == ["new", "closed", "closed"]
    assert "0 with alarms, 0 without, 1 not judged" in monitor_many([counts], -1).summary()


@pytest.mark.parametrize("index", [WEEKS, WEEKS.to_period("W"), pd.Index(range(1600, 2000), name="year")])
def test_series_are_judged_on_their_table_s_calendar(index):
    counts = flat().set_axis(index)
    table = {"open": counts, "stopped": counts[:350].mask(np.arange(350) == 349, 500)}
    long = pd.concat(table, names=["site"]).rename("count").reset_index(0)
    for answers in (monitor_many(table), monitor_many(long, group="site"), monitor_many(pd.DataFrame(table))):
        assert [each.stale for each in answers] == [False, True] and answers.alarms().empty
    zeros = monitor_many(table, missing="zero", direction="down")
    assert zeros.alarms()[["name", "label"]].values.tolist() == [["stopped", index[-1]]]


def test_until_cuts_a_series_short_or_finds_it_stale():
    counts = flat()
    assert_frame_equal(monitor(counts, -5, until=WEEKS[300]).to_frame(), monitor(counts[:301], -5).to_frame())
    late = monitor(counts, until="2025", exposure=np.full(400, 2.5))
    assert late.stale and late.to_frame()["status"].tolist() == ["missing"] and late.index[-1].month == 12
    assert monitor(counts.to_numpy(), until=402, missing="zero", direction="down").alarm
    for until in ("2001", "9000", "soon"):
        with pytest.raises(OptionError, match="until"):
            monitor(counts, until=until)


def test_min_count_silences_a_few_events():
    counts = flat(0.1).mask(np.arange(400) == 399, 4)
    assert [monitor(counts, min_count=least).alarm for least in (0, 4, 5)] == [True, True, False]
    assert monitor(counts, min_count=9).to_frame()["threshold"].item() == 9
    stopped = flat(12).mask(np.arange(400) == 399, 0)
    assert [monitor(stopped, direction="down", min_count=least).alarm for least in (5, 20)] == [True, False]


@pytest.mark.parametrize("share", [0.96, 0.4])
def test_nothing_exceeds_the_trials(share):
    trials = np.full(200, 50 if share > 0.5 else 4)
    passes = np.random.default_rng(0).binomial(trials, share)
    rows = monitor(passes, 100, exposure=trials, direction="both").to_frame()
    assert not rows[["threshold", "expected", "normal_high"]].gt(trials[0]).any(axis=None)
    assert rows["alarm"].mean() <= 0.03 and rows["expected"].mean() == pytest.approx(
        share * trials[0], rel=0.15
    )
    assert gpuinar.fit(passes, exposure=trials).forecast(5, 0.99, exposure=trials[:5]).high.max() <= trials[0]


def test_a_fall_from_48_passes_in_50_to_41_alarms():
    passes = np.append(np.random.default_rng(0).binomial(50, 0.96, 150), 41)
    row = monitor(passes, exposure=np.full(151, 50), direction="down").to_frame().iloc[0]
    assert row["alarm"] and row["direction"] == "down" and row["excess"] == pytest.approx(-7, abs=0.5)


def test_a_fall_that_is_not_watched_hides_no_rise():
    counts = flat(500).mask(np.arange(400) >= 385, flat(5))
    assert not monitor(counts, 385).alarms().size and monitor(counts.mask(np.arange(400) == 399, 150)).alarm
