import numpy as np
import pandas as pd
import pytest

import gpuinar
from gpuinar.model.options import Options
from gpuinar.questions.inputs import Given, each_given, prepare

N = 60
DAYS = pd.date_range("2022-01-03", periods=N)
COUNTS = pd.Series(np.random.default_rng(0).poisson(8, N) + 1, DAYS, name="cases")
PEOPLE = pd.Series(np.linspace(100, 200, N), DAYS)
NOISE = np.random.default_rng(1).normal(size=N)


def prepared(counts=COUNTS, exposure=None, covariates=None, **options):
    return prepare(Given(None, counts, exposure, covariates), Options(**options))


def changed(values, position, value):
    values = np.array(values, dtype=object if isinstance(value, str) else float)
    values[position] = value
    return values


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"exposure": changed(PEOPLE, [7, 9], -1)}, "position 7, -1, is negative"),
        ({"exposure": changed(PEOPLE, [5, 8], 0)}, "position 5 is zero, beside a count"),
        ({"exposure": changed(PEOPLE, 3, np.inf)}, "position 3 is inf"),
        ({"exposure": changed(PEOPLE, 4, "many")}, "position 4 is 'many', not a number"),
        ({"exposure": np.ones(N - 1)}, "has 59 values, and 60 are needed"),
        ({"exposure": np.ones((N, 2))}, "one column"),
        ({"exposure": PEOPLE.shift(2, "D")}, "it lacks '2022-01-03"),
        ({"exposure": pd.concat([PEOPLE, PEOPLE[:1]])}, "repeats '2022-01-03"),
        ({"exposure": np.full(N, np.nan)}, "missing at every observation"),
        ({"exposure": "people"}, "not in a DataFrame"),
        ({"covariates": ["heat"]}, "not in a DataFrame"),
        ({"covariates": np.ones((N + 1, 2))}, "'x1' has 61 values"),
        ({"covariates": {"a": NOISE, "b": np.full(N, 3.0)}}, "Covariate 'b' is constant"),
        ({"covariates": {"a": ["same"] * N}}, "Covariate 'a' is constant"),
        (
            {"covariates": {"a": NOISE, "b": NOISE**2, "c": 2 * NOISE + 1}},
            "'c' is collinear with covariate 'a',",
        ),
        ({"covariates": {"t": np.arange(N)}, "trend": True}, "'t' is collinear with the trend"),
        ({"covariates": {"day": DAYS.day_name()}, "season": 7}, "collinear with the season of 7"),
        ({"covariates": {"when": DAYS}}, "'when' holds times"),
        ({"covariates": {"id": [f"row {i}" for i in range(N)]}}, "too many for 60 observations"),
        ({"season": 52.18}, "season=52.18 is too long"),
        ({"season": [7, 1]}, "1 is not one"),
        ({"season": "weekly"}, "'weekly' is not one"),
        ({"changes": "level", "feedback": True}, "Leave one of them out"),
        ({"spikes": "yes"}, "spikes must be 'auto', True or False"),
    ],
)
def test_bad_terms_name_the_first_offender(terms, message):
    with pytest.raises(gpuinar.GpuinarError, match=message):
        gpuinar.fit(COUNTS, **terms)


def test_terms_follow_their_counts_through_sorting_and_gaps():
    shuffled = COUNTS.drop(DAYS[[10, 11]]).sample(frac=1, random_state=0)
    as_text = PEOPLE.set_axis(DAYS.strftime("%Y-%m-%d"))
    for exposure in (PEOPLE, PEOPLE[::-1], as_text, PEOPLE[shuffled.index].to_numpy()):
        data = prepared(shuffled, exposure)
        np.testing.assert_allclose(data.case.terms.exposure, PEOPLE)
        assert np.flatnonzero(np.isnan(data.series.counts)).tolist() == [10, 11]


def test_a_row_with_a_missing_term_is_a_missing_observation():
    counts = changed(COUNTS, 30, 0)
    exposure = changed(changed(PEOPLE, 30, 0), 4, np.nan)
    data = prepared(counts, exposure, {"a": changed(NOISE, 9, np.nan)}, missing="zero")
    assert np.flatnonzero(np.isnan(data.series.counts)).tolist() == [4, 9, 30]
    assert data.notes == (
        "Took 1 observation as missing, where the exposure is missing: 4.",
        "Took 1 observation as missing, where the exposure is zero: 30.",
        "Took 1 observation as missing, where the covariates are missing: 9.",
    )


def test_categories_become_indicators_against_the_first():
    size = pd.Categorical(np.resize(["large", "small", "mid"], N), ["small", "mid", "huge", "large"])
    terms = prepared(covariates=pd.DataFrame({"size": size, "open": NOISE > 0}, DAYS)).case.terms
    assert [label for source in terms.sources for label in source.labels] == [
        "size=mid",
        "size=large",
        "open",
    ]
    np.testing.assert_array_equal(terms.covariates, np.c_[size == "mid", size == "large", NOISE > 0])


def test_a_step_draws_a_warning_and_a_ramp_does_not():
    (warning,) = prepared(covariates={"law": (np.arange(N) >= 35) + 0.05 * NOISE}).warnings
    assert "'law' is nearly a step, at position 35" in warning
    assert prepared(covariates={"ramp": np.arange(N)}).warnings == ()


def test_columns_of_a_frame_by_name():
    frame = pd.DataFrame({"date": DAYS, "cases": COUNTS.array, "people": PEOPLE.array, "heat": NOISE})
    data = prepared(frame, "people", ["heat"])
    assert (data.name, data.case.periods["week"]) == ("cases", 7)
    np.testing.assert_allclose(data.case.terms.exposure, PEOPLE)
    long = pd.concat([frame.assign(site="a"), frame.assign(site="b", people=2 * frame["people"])])
    first, second = (prepare(given, Options()) for given in each_given(long, "people", "heat", group="site"))
    np.testing.assert_allclose(second.case.terms.exposure, 2 * first.case.terms.exposure)
    with pytest.raises(gpuinar.DataError, match="DataFrame of 2 series"):
        prepared(frame, "people")


def test_terms_for_each_series_or_for_all():
    rows, people = np.ones((2, N)), np.stack([PEOPLE, 2 * PEOPLE])
    assert [given.exposure[0] for given in each_given(rows, people, None)] == [100, 200]
    assert [given.exposure[0] for given in each_given(rows, list(people[0]), None)] == [100, 100]
    assert [given.covariates[0] for given in each_given(rows, None, people)] == [100, 200]
    assert [given.covariates.shape for given in each_given(rows, None, people.T)] == [(N, 2)] * 2
    first, second = each_given({"a": rows[0], "b": rows[1]}, {"a": people[1]}, None)
    assert first.exposure[0] == 200 and "no entry for 'b'" in second.error
    with pytest.raises(gpuinar.OptionError, match="3 entries, for 2 series"):
        gpuinar.fit_many(rows, exposure=np.ones((3, N)))


def test_a_forecast_continues_the_season_and_asks_for_future_terms(fitted):
    future = pd.DataFrame({"team": "blue", "heat": 15.0}, pd.date_range("2022-05-19", periods=21))
    mean = fitted.forecast(21, exposure=5e5, covariates=future).mean
    np.testing.assert_allclose(mean[14:], mean[7:14], rtol=1e-3)
    assert mean[11] / mean[10] == pytest.approx(1.3 / 0.4, rel=0.1)  # a Monday, after a Sunday
    np.testing.assert_allclose(fitted.forecast(21, exposure=1e6, covariates=future).mean, 2 * mean)
    for terms, message in [
        ({"covariates": future}, "needs the future exposure"),
        ({"exposure": 5e5}, "needs the future covariates"),
        ({"exposure": 5e5, "covariates": future[["heat"]]}, "lack 'team'"),
        ({"exposure": 5e5, "covariates": future.assign(team="pink")}, "'pink', which the fit never saw"),
    ]:
        with pytest.raises(gpuinar.GpuinarError, match=message):
            fitted.forecast(21, **terms)
