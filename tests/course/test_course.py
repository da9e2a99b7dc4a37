"""The course: its fits against statsmodels and enumeration, its options, and series whose story is known."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import gpuinar
from gpuinar.study import Regime, Scenario

pytestmark = pytest.mark.filterwarnings("ignore::gpuinar.GpuinarWarning")
STEPS = np.arange(240)
BARE = {"min_order": 0, "max_order": 0, "variance": "poisson", "spikes": False, "season": None}


def drawn(logs, seed=0, level=200):
    return np.random.default_rng(seed).poisson(level * np.exp(logs))


def poisson_glm(counts, *columns):
    sm = pytest.importorskip("statsmodels.api")
    return sm.GLM(counts, np.column_stack([np.ones(len(counts)), *columns]), sm.families.Poisson()).fit()


def read(shared_data, name):
    return pd.read_csv(shared_data / f"{name}.csv", index_col=0)["count"]


def test_every_kind_of_change_is_found_and_fitted_as_statsmodels_does():
    def columns(a, b, c):
        return np.clip(STEPS, a, c) - a, b <= STEPS

    rise, step = columns(50, 110, 170)
    counts = drawn(0.012 * rise - 0.5 * step, level=2000)
    result = gpuinar.fit(counts, **BARE)
    changes = result.changes_frame()
    np.testing.assert_allclose(result.change_points, (50, 110, 170), atol=4)
    assert changes["kind"].tolist() == ["bend", "step", "bend"]
    glm = poisson_glm(counts, *columns(*result.change_points))
    np.testing.assert_allclose(result.course, glm.mu, rtol=1e-4)
    np.testing.assert_allclose(changes["ratio"], [1, np.exp(glm.params[2]), 1], rtol=1e-4)
    np.testing.assert_allclose(changes["slope_after"], [glm.params[1], glm.params[1], 0], rtol=1e-3)
    assert (changes["low"] <= [50, 110, 170]).all() and (changes["high"] >= [50, 110, 170]).all()
    assert changes["ratio_low"][1] < np.exp(-0.5) < changes["ratio_high"][1]


@pytest.mark.parametrize("seed", range(4))
def test_two_bends_are_where_enumeration_puts_them(seed):
    steps = STEPS[:26]
    counts = drawn(
        0.05 * steps - 0.1 * np.maximum(steps - 8, 0) + 0.07 * np.maximum(steps - 17, 0), seed, 900
    )
    pairs = [pair for pair in combinations(range(3, 24), 2) if pair[1] - pair[0] >= 3]
    deviances = {
        pair: poisson_glm(counts, steps, *(np.maximum(steps - at, 0) for at in pair)).deviance
        for pair in pairs
    }
    result = gpuinar.fit(counts, trend="bends", n_changes=2, **BARE)
    assert deviances[result.change_points] <= min(deviances.values()) + 0.1
    assert [size.ratio for size in result.sizes()] == [1, 1]


def test_growth_is_no_change_and_says_that_it_grows():
    counts = pd.Series(drawn(np.log(1.06) / 12 * STEPS), pd.period_range("2000-01", periods=240, freq="M"))
    result = gpuinar.fit(counts, season=None)
    row, glm = result.trends().iloc[0], poisson_glm(counts.to_numpy(), STEPS)
    assert result.change_points == () and row["per"] == "year" and row["low"] < 6 < row["high"]
    assert np.log1p(row["high"] / 100) - np.log1p(row["low"] / 100) == pytest.approx(47 * glm.bse[1], rel=0.2)
    assert f"but growth of {row['percent_change']:.1f}% a year" in result.summary().splitlines()[0]
    ahead = result.forecast(24)
    assert ahead.mean[-1] == pytest.approx(200 * 1.06 ** (263 / 12), rel=0.03)
    assert (ahead.low < ahead.mean).all() and (ahead.mean < ahead.high).all()
    assert len(gpuinar.fit(counts, season=None, changes="level", max_order=0, trend=False).change_points) > 3


def test_a_simulated_course_is_recovered():
    regimes = [Regime([0.8], 60), Regime([0.8], 60), Regime([0.8], 180)]
    truth = gpuinar.simulate(Scenario(regimes, slopes=[0.01, -0.01, 0]), 240, replicates=32)
    np.testing.assert_allclose(truth.course[[0, 80, 159, 160]], 300 * np.exp([0, 0.8, 0.01, np.log(3)]))
    np.testing.assert_allclose(truth.counts.mean(axis=0), truth.course, rtol=0.07)
    assert (
        sum(160 in r.change_points and not r.spikes for r in gpuinar.fit_many(truth.counts[:8], season=None))
        >= 7
    )


def test_min_change_leaves_out_small_changes_of_either_model():
    counts = drawn(np.log(np.repeat([1, 1.06, 1.7], 80)), level=2000)
    for options in ({"season": None}, {"model": "plain"}):
        assert len(gpuinar.fit(counts, **options).change_points) == 2
        assert gpuinar.fit(counts, min_change=0.1, **options).change_points == (160,)
    with pytest.raises(gpuinar.OptionError, match="Give one"):
        gpuinar.fit(counts, min_change=0.1, n_changes=1)


def test_no_unasked_change_has_negative_evidence():
    rng = np.random.default_rng(1)
    walks = [
        rng.poisson(level * np.exp(rng.normal(0, 0.12, n).cumsum()))
        for level in (1, 8, 300)
        for n in (20, 45, 130, 250) * 2
    ]
    results = gpuinar.fit_many([[1] * 10 + [0] * 20, *walks], season=None)
    assert results[0].change_points == (10,) and sum(len(result.change_points) for result in results) > 8
    assert min(value for result in results for value in result.evidence()) >= 0


def test_evidence_is_the_gap_in_the_path():
    counts = drawn(0.004 * np.abs(STEPS - 130), level=40)
    result, path = gpuinar.fit(counts, **BARE), gpuinar.path(counts, max_changes=2, **BARE)
    assert result.evidence()[0] == pytest.approx(path[0].mdl - path[1].mdl, abs=0.1)
    assert result.p_values(19) == (0.05,) and path[2].mdl > path[1].mdl
    assert gpuinar.score(counts, result.change_points, dispersion="auto", season=None).sizes()[0].ratio == 1


def test_a_surge_is_named_beside_no_change():
    counts = drawn(0 * STEPS)
    counts[100:104] *= 6
    headline = gpuinar.fit(counts, season=None).summary().splitlines()[0]
    assert "No change" in headline and "a surge from position 100 to position 103 (" in headline
    assert float(headline.split(" times")[0].rpartition("(")[2]) == pytest.approx(6, rel=0.1)


def test_the_answers_that_were_wrong(shared_data):
    def fit(name, **options):
        return gpuinar.fit(read(shared_data, f"answers/{name}"), **options)

    step = fit("step_dated_late")
    assert (step.change_points, step.spikes) == ((100,), ()) and step.evidence()[0] > 20
    ramp = fit("ramp_told_as_step").changes_frame(None)
    np.testing.assert_allclose(ramp["position"][:3], (200, 214, 245), atol=4)
    assert (ramp["ratio"] == 1).all()
    bend = fit("bend_told_as_halving")
    assert bend.change_points == (20,) and bend.sizes()[0].ratio == 1
    np.testing.assert_allclose(bend.trends()["percent_change"][:2], (3, -4), atol=0.2)
    assert "one slope does not fit" in fit("bend_told_as_halving", trend=True).summary().splitlines()[0]
    assert fit("trend_with_wrong_sign", trend=True).trends()["low"].min() > 0
    vaccine = fit("vaccine_decline_is_no_change").course
    assert vaccine.max() > 250 * vaccine.min()
    assert any("rival reading" in note for note in fit("steps_or_season").notes)


@pytest.mark.parametrize(
    ("sample", "joins", "changes"),
    [
        ("both", (1985, 1995, 1998), (0.81, -1.82, 1.6, -2.5)),
        ("male", (1986, 1995, 1998), (1.11, -2.15, 1.44, -2.91)),
    ],
)
def test_joinpoints_samples(shared_data, sample, joins, changes):
    frame = pd.read_csv(shared_data / "courses" / f"joinpoint_sample_{sample}.csv", index_col=0)
    result = gpuinar.fit(frame["count"], exposure=frame["exposure"], trend="bends", n_changes=3)
    assert result.change_labels == joins and "Rate per 100,000" in result.summary()
    np.testing.assert_allclose(result.trends()["percent_change"][:4], changes, atol=0.15)


@pytest.mark.parametrize(
    ("name", "event"),
    [
        ("courses/england_ae_attendances", "2020-03"),
        ("courses/iwm_london_visits", "2013-01"),
    ],
)
def test_real_falls_are_steps(shared_data, name, event):
    changes = gpuinar.fit(read(shared_data, name)).changes_frame(None)
    assert changes.set_index(changes["label"].astype(str).str[:7]).loc[event, "ratio"] < 0.8
    assert len(changes) <= 6


def test_a_step_is_not_lost_to_a_shared_slope_wherever_it_falls():
    means = [np.where(np.arange(112) < at, 8, 18) for at in range(36, 76, 2)]
    results = gpuinar.fit_many(np.random.default_rng(0).poisson(means), trend=True)
    assert sum(len(result.change_points) == 1 for result in results) >= 19


def test_a_course_keeps_the_report_of_the_search_that_it_beat():
    settings = gpuinar.GASettings(islands=4, population=10, max_migrations=2)
    result = gpuinar.fit(gpuinar.example("coal"), method="ga", ga=settings)
    assert result.level_only and result.search.island_history.shape == (11, 4)
    assert np.all(np.diff(result.search.history) <= 0) and result.search.history[-1] == pytest.approx(
        result.mdl
    )


def test_a_step_between_flat_segments_is_tested_against_a_constant():
    assert gpuinar.fit(gpuinar.example("coal")).p_values(replicates=39) == (1 / 40,)


@pytest.mark.filterwarnings("ignore::gpuinar.GpuinarWarning")
def test_strong_lags_that_keep_to_their_level_still_beat_the_course():
    results = gpuinar.fit_many(gpuinar.simulate("biinar3", 1000, replicates=40, seed=77).counts)
    assert max(sum(segment.alpha) for result in results for segment in result.segments) > 0.9
    assert not any(result.level_only for result in results)


@pytest.mark.filterwarnings("ignore::gpuinar.GpuinarWarning")
def test_faint_staircases_are_mostly_found_or_named_as_a_rival():
    levels = np.repeat([10, 14, 19, 14, 10, 14, 10, 7.5], [80, 170, 80, 170, 80, 140, 180, 100])
    results = gpuinar.fit_many(np.random.default_rng(0).poisson(levels, (20, 1000)))
    named = [any("Steps are a rival" in note for note in result.notes) for result in results]
    found = [len(result.change_points) == 7 for result in results]
    assert sum(found) >= 12 and sum(np.logical_or(found, named)) >= 16
    assert not np.logical_and(found, named).any()
