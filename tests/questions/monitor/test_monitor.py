import json
import pickle
from concurrent.futures import ThreadPoolExecutor

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from pandas.testing import assert_frame_equal

import gpuinar
from gpuinar import DataError, GpuinarWarning, OptionError, monitor, monitor_many

pytestmark = pytest.mark.filterwarnings("ignore::gpuinar.GpuinarWarning")
WEEKS = pd.date_range("2019-01-07", periods=250, freq="W-MON")
TIME = np.arange(250)


def weekly(factor=1.0, seed=0, mean=50):
    means = mean * np.exp(0.4 * np.cos(2 * np.pi * TIME / 52.18)) * factor
    return pd.Series(np.random.default_rng(seed).poisson(means), WEEKS, float, "cases")


def clinic(n=300):
    """Daily visits with every term: closed Sundays, holidays, exposure, covariates, gaps and a rise."""
    rng, days, time = np.random.default_rng(3), pd.date_range("2023-05-01", periods=n), np.arange(n)
    ward = np.where(time < 228, rng.choice(["b", "c"], n), rng.choice(["a", "b", "c"], n))
    frame = pd.DataFrame({"people": 1e4 + 20 * time, "heat": rng.normal(size=n), "ward": ward}, days)
    frame["campaign"] = 3.0 * (time % 50 > 30) * (time > 100) * (time > 225)
    means = frame["people"] / 200 * np.exp(0.2 * frame["heat"] + 0.3 * (ward == "c")) * (days.day_of_week < 6)
    holidays = pd.to_datetime(
        ["2023-05-29", "2023-07-04", "2023-09-04", "2023-11-23", "2023-12-25", "2024-01-01"]
    )
    frame["visits"] = rng.poisson(
        means * np.where(days.isin(holidays), 0.4, 1) * np.where(time > 215, 1.4, 1)
    )
    frame.loc[days[[50, 208, 221]], "heat"] = np.nan
    return frame.drop(days[[17, 18, 211, 240]])


def test_a_burst_is_dated_sized_and_told_from_its_continuation():
    counts = weekly()
    counts.iloc[230:233] += [90, 200, 80]
    rows = monitor(counts, "2023-05", false_alarms=0.001).alarms()
    assert rows.index.equals(WEEKS[230:233]) and rows["status"].tolist() == [
        "new",
        "continuing",
        "continuing",
    ]
    assert set(rows["kind"]) == {"burst"} and set(rows["began"]) == {WEEKS[230]}
    np.testing.assert_allclose(rows["excess"], [90, 290, 370], atol=25)


def test_a_small_shift_is_caught_though_no_count_alone_would_alarm():
    counts = np.append(np.random.default_rng(0).poisson(100, 200), [112] * 20)
    first = monitor(counts, 200).alarms().iloc[0]
    assert first["kind"] == "shift" and abs(first["began"] - 200) <= 2 and first.name < 210
    assert first["ratio"] == pytest.approx(1.12, abs=0.03)


def test_a_shift_becomes_normal_only_after_it_has_been_reported():
    found = monitor(weekly(np.where(TIME >= 150, 2, 1)), 150)
    rows = found.to_frame()
    assert rows["alarm"].iloc[:26].all() and rows["alarm"].iloc[26:].sum() <= 3
    assert rows["new_normal"].to_numpy().nonzero()[0].tolist() == [25] and rows["kind"].iloc[25] == "shift"
    assert rows["count"].iloc[26:].sum() / rows["expected"].iloc[26:].sum() == pytest.approx(1, abs=0.05)
    assert "is the new normal after 2022-05-16" in found.summary()


@pytest.mark.parametrize("direction", ["up", "down", "both"])
def test_the_threshold_is_the_count_that_would_just_alarm(direction):
    counts = weekly(seed=4)[:240]
    row = monitor(counts, direction=direction).to_frame().iloc[0]
    sides = {"up": [("threshold", 1)], "down": [("threshold", -1)]}
    trials = [
        (pd.concat([counts[:-1], pd.Series(row[name] - sign * back, WEEKS[239:240])]), not back)
        for name, sign in sides.get(direction, [("threshold", 1), ("lower_threshold", -1)])
        for back in (0, 1)
    ]
    for (_, alarms), found in zip(
        trials, monitor_many([t for t, _ in trials], direction=direction), strict=True
    ):
        assert found.alarm == alarms == (found.to_frame()["p_value"].iloc[0] <= 0.01)


def test_later_counts_and_since_alter_no_row_with_every_term():
    frame, terms = clinic(), {"exposure": "people", "covariates": ["heat", "ward", "campaign"]}
    options = {**terms, "holidays": "US", "direction": "both", "exclude": ("2023-08-01", "2023-08-10")}
    whole = monitor(frame, 200, **options).to_frame()
    assert {"closed", "missing", "new", "continuing", "quiet"} == set(whole["status"])
    assert whole.loc["2023-11-23", "expected"] < 0.6 * whole.loc["2023-11-22", "expected"]
    for since, stop in ((200, 236), (219, 245), (228, 270), (None, 233), (None, 241)):
        part = monitor(frame[:stop], since, **options).to_frame()
        assert_frame_equal(part, whole.loc[part.index], check_freq=False, rtol=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_each_week_s_job_prints_the_replay_s_row(seed):
    rng = np.random.default_rng(seed)
    counts = weekly(np.where(rng.integers(35, 60) < TIME % 70, 1.5, 1), seed, mean=[0.4, 8, 90][seed])[:120]
    counts[rng.random(120) < 0.05] = np.nan
    whole = monitor(counts, 20, false_alarms=0.1, direction="both").to_frame()
    jobs = monitor_many([counts[:stop] for stop in range(30, 120, 2)], false_alarms=0.1, direction="both")
    rows = pd.concat([each.to_frame() for each in jobs])
    assert rows["alarm"].any()
    assert_frame_equal(rows, whole.loc[rows.index], check_freq=False, rtol=1e-9)


@pytest.mark.parametrize(("step", "later"), [("B", ["2023-06-24", "2023-06-26"]), ("W-MON", ["2025-06-05"])])
def test_a_date_that_changes_the_calendar_alters_no_row(step, later):
    dates = pd.date_range("2023-01-02", periods=125, freq=step).tolist()
    counts = pd.Series(np.random.default_rng(0).poisson(30, 125), dates).drop(dates[119])
    before = monitor(counts, dates[110]).to_frame().dropna(subset="count")
    longer = pd.concat([counts, pd.Series(30, pd.to_datetime(later))])
    assert_frame_equal(monitor(longer, dates[110]).to_frame().loc[before.index], before, check_freq=False)


@pytest.mark.parametrize(("mean", "alpha", "size"), [(2, 0, 1e9), (40, 0.6, 30)])
def test_false_alarms_come_at_the_stated_rate(mean, alpha, size):
    rng, counts = np.random.default_rng(7), np.full((250, 40), mean)
    for time in range(1, 250):
        counts[time] = rng.poisson((mean + alpha * (counts[time - 1] - mean)) * rng.gamma(size, 1 / size, 40))
    rows = monitor_many(counts.T, 200, false_alarms=0.05).to_frame()
    assert 0.028 < rows["alarm"].mean() < 0.072


def test_excluded_counts_are_judged_but_touch_no_other_row():
    quiet, pandemic = weekly(), weekly()
    pandemic["2020-03":"2021-06"] *= 5
    spans = [("2020-03", "2021-06"), "2019-02-04"]
    first, second = (each.to_frame() for each in monitor_many([quiet, pandemic], "2021", exclude=spans))
    assert second["alarm"][:"2021-04"].all()  # Later, so short a history knows too little of the season.
    assert_frame_equal(first["2021-07-12":], second["2021-07-12":])


@pytest.mark.parametrize(
    "exclude",
    ["2020", ("2020-01-01", "2020-12-31"), slice(52, 104), [(52, 60), ("2020-02", 103)], WEEKS.year == 2020],
)
def test_ways_to_exclude(exclude):
    assert monitor(weekly(), exclude=exclude).excluded.tolist() == (WEEKS.year == 2020).tolist()


def test_doubt_widens_the_threshold_and_sparse_series_work():
    counts = np.random.default_rng(0).poisson(40, 240)
    long, short = (monitor(own).to_frame().iloc[0] for own in (counts, counts[-14:]))
    assert short["threshold"] - short["expected"] > 1.15 * (long["threshold"] - long["expected"])
    rows = monitor([0] * 100 + [np.nan] * 30 + [0, 3], 90, direction="both").to_frame()
    assert rows["alarm"].tolist() == [False] * 41 + [True] and rows["lower_threshold"].isna().all()
    assert rows["threshold"].max() <= 2 and rows["status"].iloc[20] == "missing"


@pytest.mark.parametrize(
    "options",
    [
        {"model": "plain"},
        {"trend": True},
        {"trend": False, "season": 52.18, "min_order": 0},
        {"dispersion": 1, "season": 52.18},
    ],
)
def test_other_models_expect_what_was_simulated(options):
    counts = weekly(np.exp(-0.4 * np.cos(2 * np.pi * TIME / 52.18)) if "model" in options else 1.0)
    counts.iloc[-1] *= 3
    found = monitor(counts, -20, **options)
    rows = found.to_frame()[:-1]
    assert found.alarm and rows["expected"].sum() == pytest.approx(rows["count"].sum(), rel=0.08)


def test_a_last_period_that_looks_incomplete_is_named_but_a_fall_is_not():
    counts = weekly()
    counts.iloc[-1] = 12
    with pytest.warns(GpuinarWarning, match="2023-10-16, looks incomplete"):
        assert monitor(counts).incomplete
    counts.iloc[-6:] = 12
    assert not monitor(counts).incomplete and not monitor(weekly()).incomplete


def test_many_equal_each_alone_are_ranked_and_survive_a_failure():
    series = {name: weekly(seed=seed) for seed, name in enumerate("abcdefgh")} | {"<bad>": [1, -2]}
    limit = monitor(series["c"]).to_frame()["threshold"].iloc[0]
    series["b"].iloc[-1], series["c"].iloc[-1], series["e"].iloc[-1] = 120, limit, 200
    with ThreadPoolExecutor(1) as pool:
        found = monitor_many(series, chunk_size=4, executor=pool)
    assert_frame_equal(found["b"].to_frame(), monitor(series["b"]).to_frame(), check_exact=True)
    assert found.alarms()["name"].tolist() == ["e", "b", "c"] and "negative" in found["<bad>"].error
    assert "3 with alarms, 5 without, 1 failed" in found.summary() and "&lt;bad&gt;" in found._repr_html_()
    rows = found.to_frame().sort_values("p_value")
    stepped = np.minimum.accumulate((rows["p_value"] * 8 / np.arange(1, 9))[::-1])[::-1]
    np.testing.assert_allclose(rows["q_value"], stepped)
    held = pickle.loads(pickle.dumps(monitor_many(series, false_discoveries=0.005)))
    assert held.alarms()["name"].tolist() == ["e", "b"]
    assert json.loads(json.dumps(held.to_dict(), allow_nan=False))["alarms"][0]["began"] == "2023-10-16"


def test_a_watchlist_of_failures_has_no_alarms():
    found = monitor_many([[1, 2]])
    assert found.alarms().empty and "1 failed" in found.summary() and found.to_dict()["alarms"] == []


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"since": "2030"}, OptionError, "after the last period, 2023-10-16"),
        ({"since": 2022}, OptionError, "year in quotes"),
        ({"since": "soon"}, OptionError, "since: 'soon' is not a date"),
        ({"since": 4}, DataError, "4 come before 2019-02-04.*start from 2019-03-18"),
        ({"since": 30, "season": 52}, OptionError, "fitted to the counts up to .*season=52 is too long"),
        ({"false_alarms": 1}, OptionError, "such as 0.01"),
        ({"direction": "high"}, OptionError, "'up', 'down', 'both'"),
        ({"exclude": ("2021", "2019")}, OptionError, "runs backward"),
        ({"exclude": "2020-03-04"}, OptionError, "neighbours, 2020-03-02 or 2020-03-09"),
        ({"exclude": [True, False]}, OptionError, "mask of 2 values"),
        ({"exclude": (None, None)}, DataError, "too little history"),
    ],
)
def test_mistakes_are_named(arguments, error, words):
    with pytest.raises(error, match=words):
        monitor(weekly(), **arguments)


def test_the_plot_shows_the_frame():
    matplotlib.use("agg")
    found = monitor(weekly(np.where(TIME == 240, 3, 1)), 230, direction="both", exclude="2023-01")
    rows, axes = found.to_frame(), gpuinar.plot.monitor(found)
    lines = {line.get_label(): line.get_ydata() for line in axes.lines}
    np.testing.assert_array_equal(lines["Threshold"], rows["threshold"])
    marks = next(each for each in axes.collections if each.get_label() == "Burst")
    assert rows["count"].iloc[10] in marks.get_offsets()[:, 1]
    pyplot.close(axes.figure)


def test_new_york_s_surge(shared_data):
    deaths = pd.read_csv(shared_data / "events" / "nyc_weekly_deaths.csv", index_col=0)["count"]
    rows = monitor(deaths[:171], "2020-02").alarms()
    assert str(rows.index[0].date()) == "2020-03-21" and rows["status"].iloc[1:].eq("continuing").all()
