import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gpuinar


def test_means_follow_the_last_segments_recursion(inar):
    counts = inar(0, (80, [0.2], 9), (120, [0.3, 0.4], 2))
    result = gpuinar.score(counts, [80], [1, 2])
    last, path = result.segments[-1], list(counts)
    for _ in range(60):
        path.append(last.gamma + last.alpha[0] * path[-1] + last.alpha[1] * path[-2])
    forecast = result.forecast(60)
    assert forecast.mean == pytest.approx(path[200:])
    assert forecast.low.dtype == forecast.high.dtype == np.int64
    assert np.all((forecast.low <= forecast.mean) & (forecast.mean <= forecast.high))
    assert (forecast.index, forecast.positions[0]) == (None, 200)
    assert forecast.to_frame().equals(result.forecast(60).to_frame())


@pytest.mark.parametrize(
    ("law", "name"), [(stats.nbinom(10, 0.2), "negative binomial"), (stats.binom(100, 0.6), "binomial")]
)
def test_intervals_of_independent_counts_are_their_quantiles(law, name):
    forecast = gpuinar.score(law.rvs(6000, random_state=0), [], [0]).forecast(2, 0.9)
    assert [forecast.low[1], forecast.high[1]] == pytest.approx(law.ppf([0.05, 0.95]), abs=1)
    assert forecast.distribution == name


def test_intervals_allow_for_the_error_of_a_short_segments_estimates():
    # Large counts are nearly normal, so this is the t interval; plugging in would be a sixth narrower.
    counts = np.random.default_rng(1).negative_binomial(2500, 0.2, 10)
    forecast = gpuinar.score(counts, [], [0]).forecast(1)
    width = 2 * stats.t.ppf(0.975, 9) * counts.std(ddof=1) * np.sqrt(1.1)
    assert forecast.high[0] - forecast.low[0] == pytest.approx(width, rel=0.05)


def test_intervals_cover_simulated_futures(inar):
    covered = []
    for seed in range(100):
        counts = inar(seed, (155, [0.6], 20))
        forecast = gpuinar.score(counts[:150], [], [1]).forecast(5, 0.8)
        covered.append((forecast.low <= counts[150:]) & (counts[150:] <= forecast.high))
    assert 0.76 <= np.mean(covered) <= 0.89


def test_missing_values_at_the_end_are_forecast_across(inar):
    counts = inar(2, (100, [0.7], 5))
    whole = gpuinar.score(counts, [], [1]).forecast(5).to_frame()
    after_gap = gpuinar.score(np.append(counts, [np.nan] * 3), [], [1]).forecast(2).to_frame()
    pd.testing.assert_frame_equal(after_gap, whole.iloc[3:])


def test_future_dates_continue_the_calendar():
    series = pd.Series([3, 1, 4, 1] * 6, pd.date_range("2020-01-31", periods=24, freq="ME"))
    frame = gpuinar.score(series, [], [1]).forecast(2).to_frame()
    assert frame.index.strftime("%F").tolist() == ["2022-01-31", "2022-02-28"]
    labelled = gpuinar.score(series.set_axis(list("abcdefghijklmnopqrstuvwx")), [], [1]).forecast(2)
    assert labelled.to_frame().index.tolist() == [24, 25]


@pytest.mark.parametrize("counts", [[0] * 30, [5] * 30, [10**12] * 30, list(range(30))])
def test_degenerate_series_forecast_themselves(counts):
    forecast = gpuinar.score(counts, [], [2]).forecast(3)
    assert forecast.mean[0] == pytest.approx(2 * counts[-1] - counts[-2], abs=0.5, rel=1e-6)
    assert 0 <= forecast.low[0] <= counts[-1] <= forecast.high[0] <= 1.3 * counts[-1] + 4


@pytest.mark.parametrize("arguments", [(0,), (2.5,), (10**7,), (3, 1), (3, 95)])
def test_bad_options_are_refused(arguments):
    with pytest.raises(gpuinar.OptionError, match=r"horizon|level"):
        gpuinar.score([1, 2] * 10, [], [1]).forecast(*arguments)


def test_intervals_stay_centred_on_a_strong_season():
    season = 10_000 + 4000 * np.sin(np.arange(120) * np.pi / 6)
    counts = np.random.default_rng(0).negative_binomial(season / 9, 0.1)
    forecast = gpuinar.score(counts, [], [12]).forecast(24)
    assert np.abs((forecast.mean - forecast.low) / (forecast.high - forecast.low) - 0.5).max() < 0.12


def test_a_horizon_beyond_the_calendar_is_refused():
    series = pd.Series([1, 2] * 10, pd.date_range("2240", periods=20, freq="YS", unit="ns"))
    with pytest.raises(gpuinar.OptionError, match="past the last date"):
        gpuinar.score(series, [], [1]).forecast(5)


def test_means_continue_the_feedback_under_a_future_exposure(ingarch):
    exposure, future = 100 + 50 * np.sin(np.arange(800)), np.array([30.0, 300, 100])
    counts = ingarch(0, (800, 0.01, 0.3, 0.6), baseline=exposure)
    result = gpuinar.score(counts, [], [1], exposure=exposure, feedback=True)
    (segment,), last = result.segments, result.diagnostics().fitted[-1] / exposure[-1]
    rates = [segment.gamma + segment.alpha[0] * counts[-1] / exposure[-1] + segment.beta * last]
    for _ in range(2):
        rates.append(segment.gamma + (segment.alpha[0] + segment.beta) * rates[-1])
    assert segment.beta > 0
    assert result.forecast(3, exposure=future).mean == pytest.approx(future * rates)


def test_intervals_follow_a_growing_variance():
    exposure, future = np.exp(2 * np.sin(np.arange(1000) / 40)), np.array([0.5, 7])
    counts = np.random.default_rng(0).negative_binomial(4, 4 / (4 + 20 * exposure))
    result = gpuinar.score(counts, [], [0], exposure=exposure, variance="negative-binomial")
    forecast = result.forecast(2, 0.9, exposure=future)
    assert forecast.high == pytest.approx(stats.nbinom.ppf(0.95, 4, 4 / (4 + 20 * future)), rel=0.1)


def test_intervals_widen_as_an_estimated_trend_is_carried_further():
    counts = np.random.default_rng(0).poisson(1e4, 300)
    forecast = gpuinar.score(counts, [], [0], trend=True).forecast(600)
    widths, time = forecast.high - forecast.low, np.array([300, 899]) - 149.5
    expected = np.sqrt(1 + 1 / 300 + time**2 / np.sum((np.arange(300) - 149.5) ** 2))
    assert widths[-1] / widths[0] == pytest.approx(expected[1] / expected[0], rel=0.04)
