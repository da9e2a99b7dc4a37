import json
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import gpuinar
from gpuinar import DataError, GpuinarWarning, OptionError, impact

quiet = pytest.mark.filterwarnings("ignore::gpuinar.GpuinarWarning")
T = np.arange(84)


def monthly(means, seed=0):
    counts = np.random.default_rng(seed).poisson(means)
    return pd.Series(counts, pd.period_range("2010-01", periods=len(counts), freq="M"), name="cases")


USUAL = 2000 * np.exp(0.004 * T + 0.2 * np.cos(2 * np.pi * T / 12))
FALLEN = monthly(USUAL * np.where(T < 60, 1, 0.8 * 0.99 ** (T - 60)))


@pytest.fixture(scope="module")
def found():
    return impact(FALLEN, "2015-01")


def test_the_total_the_step_and_the_slope_are_those_of_a_poisson_regression(found):
    waves = [wave(2 * np.pi * T / 12) for wave in (np.cos, np.sin)]
    design = np.column_stack([T >= 60, np.maximum(T - 60, 0), T**0, T, *waves])
    step, bend = np.exp(sm.GLM(FALLEN.to_numpy(), design, sm.families.Poisson()).fit().params[:2])
    assert found.step.ratio == pytest.approx(step, rel=0.015) and found.step.low < 0.8 < found.step.high
    assert found.slope_change.ratio == pytest.approx(bend, abs=1e-3) and found.slope_change.high < 1
    np.testing.assert_allclose(found.counterfactual, USUAL[60:], rtol=0.03)
    assert found.ratio == pytest.approx(FALLEN[60:].sum() / found.counterfactual.sum())
    assert found.difference_low < FALLEN[60:].sum() - USUAL[60:].sum() < found.difference_high < 0


def test_no_count_from_the_event_on_moves_the_counterfactual(found):
    other = impact(FALLEN.where(T < 60, 0), 60)
    np.testing.assert_allclose(other.counterfactual, found.counterfactual, rtol=1e-9)
    assert other.expected_low == pytest.approx(found.expected_low) and other.ratio == 0 < other.high < 0.01


def test_the_interval_ends_where_the_test_does():
    counts = monthly(USUAL * np.where(T < 60, 1, 0.96))
    edge = impact(counts, 60, level=1 - impact(counts, 60).p_value)
    assert (edge.high, edge.difference_high) == pytest.approx((1, 0), abs=1e-2)


def test_the_window():
    year = impact(FALLEN, "2015-01", transition=3, until="2015")
    assert year.window == (60, 63, 72) and year.observed == FALLEN[63:72].sum()
    assert year.to_frame().index.equals(FALLEN.index[63:72])
    assert impact(FALLEN, 60, transition="2015-04", until=71).ratio == year.ratio
    month = impact(FALLEN[:61], "2015-01")
    assert month.low < 0.8 < month.high < 1 and month.slope_change is None
    assert "At 2015-01 there" in month.summary()


def test_a_missing_count_is_left_out_of_both_totals(found):
    gappy = impact(FALLEN.where(T != 70), 60)
    assert gappy.expected == pytest.approx(found.expected - found.counterfactual[10], rel=1e-4)


def test_an_exposure_and_a_covariate_are_not_taken_for_the_event():
    heat, people = np.random.default_rng(1).normal(size=84) + (T >= 60), np.where(T < 66, 1, 2)
    same = impact(monthly(USUAL * people * np.exp(0.3 * heat)), 60, exposure=people, covariates=heat)
    assert 0.9 < same.low < 1 < same.high < 1.1


@quiet
@pytest.mark.parametrize("earlier", [1 + 9 * (T == 50), np.where(T < 30, 0.5, 1)], ids=["spike", "step"])
def test_what_happened_earlier_does_not_bend_it(earlier):
    np.testing.assert_allclose(impact(monthly(USUAL * earlier), 60).counterfactual, USUAL[60:], rtol=0.05)


@quiet
def test_a_course_that_has_bent_is_followed_but_may_bend_again(found):
    bent = impact(monthly(USUAL * np.exp(0.03 * np.minimum(T - 30, 0))), 60)
    np.testing.assert_allclose(bent.counterfactual, USUAL[60:], rtol=0.05)
    assert np.log(bent.high / bent.low) > 2 * np.log(found.high / found.low)


@pytest.mark.parametrize("before", [1, 3, 6])
def test_a_change_just_before_the_date_is_told(before):
    with pytest.warns(GpuinarWarning, match="just before the start"):
        late = impact(monthly(USUAL * np.where(60 - before > T, 1, 2)), 60)
    assert before == 1 or late.low < 1 < late.high


@quiet
def test_the_control_that_matters_is_named_and_explains_a_shared_fall():
    rng = np.random.default_rng(2)
    shared = np.exp(rng.normal(0, 0.05, 84).cumsum()) * np.where(T < 60, 1, 0.6)
    frame = pd.DataFrame({f"other {j}": monthly(np.full(84, 500), j + 5) for j in range(6)})
    frame["other twin"], frame["cases"] = monthly(3000 * shared, 3), monthly(2000 * shared, 4)
    helped = impact(frame, "2015-01", controls="other *")
    assert 0.8 < helped.low < 1 < helped.high < 1.25
    assert helped.controls[0].name == "other twin" and "other twin" in helped.summary()
    assert impact(frame["cases"], 60, controls=frame.iloc[::-1, :-1]).ratio == pytest.approx(helped.ratio)


@pytest.mark.parametrize("opens", [False, True])
def test_days_that_were_closed_are_expected_to_stay_so(opens):
    days = pd.date_range("2021-01-04", periods=238)
    is_open = (days.day_of_week < 6) | (opens & (np.arange(238) >= 210))
    shop = impact(pd.Series(np.random.default_rng(0).poisson(400 * is_open), days), 210)
    assert shop.low < (7 / 6 if opens else 1) < shop.high < 1.25 and not shop.counterfactual[6::7].any()
    assert np.isfinite(shop.to_frame().to_numpy(float)).all()


def test_each_of_a_frame_gets_its_own_answer(found):
    frame = pd.DataFrame({"a": FALLEN, "b": FALLEN * (T >= 60), "c": FALLEN})
    first, failed, last = impact(frame, "2015-01")
    assert first.low == last.low == found.low and not failed.ok and "is zero" in failed.error


@quiet
def test_intervals_cover_a_known_ratio_under_lags():
    rng, counts, last = np.random.default_rng(3), np.empty((80, 72)), 1
    for t, mean in enumerate(USUAL[:72] / 20):
        counts[:, t] = rng.poisson(mean * (0.5 + 0.5 * last), 80)
        last = counts[:, t] / mean
    counts[:, 60:] = rng.binomial(counts[:, 60:].astype(int), 0.7)
    answers = impact(counts, 60, season=12)
    assert np.mean([each.low < 0.7 < each.high for each in answers]) > 0.9
    assert np.mean([each.high < 1 for each in answers]) > 0.8


@quiet
def test_sicily_s_published_step(shared_data):
    data = pd.read_csv(shared_data / "interventions/sicily_coronary.csv", index_col="date", parse_dates=True)
    step = impact(data["count"], "2005-01", exposure=data["exposure"]).step
    assert step.ratio == pytest.approx(0.885, abs=0.02) and step.low < 0.839 and step.high > 0.933


def test_the_reports_agree_and_keep_names_as_text():
    named = pickle.loads(pickle.dumps(impact(FALLEN.rename("<b>x</b>"), 60)))
    assert f"From 2015-01 to 2016-12 there were {-named.difference:,.0f} fewer than" in named.summary()
    assert "<b>x" not in named._repr_html_() and "&lt;b&gt;x" in named._repr_html_()
    last = json.loads(json.dumps(named.to_dict(), allow_nan=False))["periods"][-1]
    assert last["label"] == "2016-12"
    assert (last["running_difference"], last["running_low"]) == pytest.approx(
        (named.difference, named.difference_low)
    )


@pytest.mark.parametrize(
    ("given", "error", "words"),
    [
        ({"start": "2010-06"}, DataError, "too little history"),
        ({"start": "2020-01"}, OptionError, "outside the series"),
        ({"start": 84}, OptionError, "outside the series"),
        ({"start": [60, 70]}, OptionError, "one date"),
        ({"until": "2014-01"}, OptionError, "before the start"),
        ({"transition": 24}, OptionError, "nothing to count"),
        ({"controls": FALLEN}, DataError, "the series itself"),
        ({"controls": -USUAL}, DataError, "counts or rates"),
        ({"controls": USUAL[:70]}, DataError, "one for each"),
        ({"controls": "north"}, OptionError, "names a column"),
        ({"covariates": T >= 60}, DataError, "before the start"),
        ({"counts": np.ones(900), "start": 12}, DataError, "cannot foretell"),
    ],
)
def test_a_question_that_has_no_answer_is_refused(given, error, words):
    with pytest.raises(error, match=words):
        impact(**{"counts": FALLEN, "start": 60} | given)


def test_the_plot_shows_the_counterfactual_and_the_running_difference(found):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    above, below = gpuinar.plot.impact(found)
    np.testing.assert_allclose(above.lines[1].get_ydata(), found.counterfactual)
    assert below.lines[0].get_ydata()[-1] == pytest.approx(found.difference)
    pyplot.close()


def warnings_of(answer):
    return " ".join(note for note in answer.notes if note.startswith("Warning"))


def test_a_calm_history_shows_a_fall_of_a_fifth():
    weeks, rng = pd.date_range("2019-01-07", periods=208, freq="W-MON"), np.random.default_rng(1)
    series = [pd.Series(rng.poisson(np.where(np.arange(208) < 156, 20, 16)), weeks) for _ in range(20)]
    with warnings.catch_warnings(action="ignore"):
        assert sum(each.high < 1 for each in impact(series, 156)) >= 15


@quiet
def test_excluded_counts_touch_nothing():
    upset = FALLEN * np.where((T >= 24) & (T < 36), 3, 1)
    assert impact(upset, 60, exclude="2012").ratio == impact(FALLEN.mask((T >= 24) & (T < 36)), 60).ratio


@quiet
def test_each_series_may_have_its_own_start(found):
    first, second, third = impact(dict.fromkeys("abc", FALLEN), {"a": "2015-01", "b": 50})
    assert first.ratio == found.ratio and second.window.start == 50 and "no entry for 'c'" in third.error


@pytest.mark.parametrize(("later", "words"), [(1, "within chance of"), (0.7, "still off")])
def test_it_says_whether_the_level_came_back(found, later, words):
    answer = impact(monthly(USUAL * np.select([T < 60, T < 72], [1, 0.7], later)), 60, until="2015")
    assert answer.afterwards.low < later < answer.afterwards.high and words in " ".join(
        answer.summary().split()
    )
    assert found.afterwards is None


@quiet
@pytest.mark.parametrize(("fault", "periods"), [(0, slice(70, 74)), (0, slice(20, 32)), (8, slice(65, 67))])
def test_a_control_s_outage_or_spike_is_no_effect(fault, periods):
    means = USUAL * np.exp(0.05 * np.random.default_rng(2).normal(size=84).cumsum())
    counts, control = monthly(means), monthly(means, 1)
    clean = impact(counts, 60, controls={"other": control})
    control.iloc[periods] *= fault
    answer = impact(counts, 60, controls={"other": control})
    assert answer.ratio == pytest.approx(clean.ratio, abs=0.05)
    assert "spikes and outages" in answer.notes[0] and not any("outages" in note for note in clean.notes)


@quiet
def test_controls_that_rise_with_the_series_are_told():
    risen = np.where(T < 60, 200, 320)
    together = impact(monthly(risen), 60, controls=[monthly(risen, seed).to_numpy() for seed in (1, 2, 3)])
    alone = impact(monthly(risen), 60, controls=[monthly(200 + 0 * T, seed).to_numpy() for seed in (1, 2, 3)])
    assert together.p_value > 0.05 or "controls moved too" in warnings_of(together)
    assert alone.low > 1.3 and not warnings_of(alone)


@quiet
def test_a_counterfactual_that_rests_on_nothing_is_told():
    revived = impact(monthly(np.select([T < 12, T < 72], [30, 0], 50)), 72)
    assert revived.high == np.inf and "stretch of zeros" in warnings_of(revived)
    assert "a rise from next to nothing" in " ".join(revived.summary().split())
    heat = np.random.default_rng(0).normal(size=84)
    assert "far outside" in warnings_of(impact(FALLEN, 60, covariates={"heat": heat + 500 * (T > 70)}))
    assert "far outside" not in warnings_of(impact(FALLEN, 60, covariates={"heat": heat}))


def test_a_mistyped_name_among_the_controls_is_refused():
    with pytest.raises(OptionError, match="'nort', but no such series"):
        impact({"north": FALLEN, "south": FALLEN}, 60, controls={"nort": monthly(USUAL, 1).to_frame()})
