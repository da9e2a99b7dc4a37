from functools import partial

import numpy as np
import pandas as pd
import pytest
from reference import inar
from scipy.optimize import minimize

import gpuinar
from gpuinar.course import driver as courses
from gpuinar.course import refits
from gpuinar.model.options import Options
from gpuinar.questions.inputs import Given, prepare

pytestmark = pytest.mark.filterwarnings("ignore::gpuinar.GpuinarWarning")


def step(seed=0, levels=(5, 10), length=200):
    return np.random.default_rng(seed).poisson(np.repeat(levels, length))


@pytest.mark.card
def test_every_term_is_found_together(fitted):
    assert abs(fitted.change_points[0] - 300) <= 5 and len(fitted.change_points) == 1
    assert (fitted.spikes, fitted.seasons, fitted.level_only) == ((120,), (7.0,), True)
    assert fitted.kappa == pytest.approx(1 / 20, rel=0.4)
    assert fitted.segments[1].rate / fitted.segments[0].rate == pytest.approx(0.6, rel=0.1)
    effects = fitted.effects(0.999)
    for term, truth in {"heat": np.exp(0.03), "team=green": 1, "team=red": np.exp(0.3)}.items():
        assert effects.loc[term, "low"] < truth < effects.loc[term, "high"]
    ratio = effects.loc["week: Sunday", "rate_ratio"] / effects.loc["week: Monday", "rate_ratio"]
    assert ratio == pytest.approx(0.4 / 1.3, rel=0.1)
    assert fitted.model.startswith("an exposure, a weekly season and 2 covariates; only the level changes")


def test_the_published_fields_give_the_means_and_the_mdl(fitted):
    x, s, kappa, phi = fitted.counts, fitted.baseline, fitted.kappa, fitted.dispersion
    level, alpha = s * fitted.course, fitted.segments[0].alpha
    past, means = [np.mean(x[:10] / level[:10])] * 20, []
    for t in range(500):
        means.append(level[t] * (1 - alpha.sum() + alpha @ past[: -len(alpha) - 1 : -1]))
        past.append((means[-1] if t in fitted.spikes else x[t]) / level[t])
    kept, means = np.arange(500) != 120, np.array(means)
    np.testing.assert_allclose(fitted.diagnostics().fitted[kept], means[kept], rtol=1e-5)
    means[120] = x[120]
    likelihood = np.sum(x * np.log(means) - (x + 1 / kappa) * np.log1p(kappa * means))
    order, log_n, rows = fitted.orders[0], np.log(499), np.array([s.n for s in fitted.segments]) - [1, 0]
    segments = 2 * log_n + np.log(rows).sum() / 2 + np.log(order) + order * log_n / 2
    shared = (3 + 6 + 1) * log_n / 2 + np.log(2) + log_n + 2.5
    assert fitted.mdl == pytest.approx(segments + shared - likelihood / phi, abs=1e-3)
    chi_square = np.sum((x - means) ** 2 / (means * (1 + kappa * means)))
    assert phi == pytest.approx(chi_square / (499 - 2 - order - 9), rel=1e-3)


def test_terms_lags_and_levels_are_the_joint_optimum():
    rng = np.random.default_rng(2)
    z, x, last = rng.normal(size=400), np.zeros(400), 20
    for t in range(400):
        x[t] = rng.poisson(np.exp(0.3 * z[t]) * ((10 if t < 200 else 20) + 0.5 * last))
        last = x[t] / np.exp(0.3 * z[t])
    result = gpuinar.score(x, [200], [1, 1], covariates=z, changes="level")

    def loss(p):
        y = x / (level := np.exp(p[0] * z) * np.repeat(p[2:], 200))
        means = level * (1 - p[1] + p[1] * np.append(y[:10].mean(), y[:-1]))
        return np.sum(means - x - x * np.log(means / x))

    best = minimize(loss, [0.3, 0.5, 20, 40], method="Nelder-Mead", options={"xatol": 1e-6, "fatol": 1e-8})
    ours = [result.effects()["coefficient"].iloc[0], *result.segments[0].alpha]
    assert loss(np.array([*ours, *result.course[[0, -1]]])) == pytest.approx(best.fun, abs=2e-3)


@pytest.mark.parametrize("variance", ["poisson", "negative-binomial"])
def test_without_lags_or_changes_it_is_statsmodels_glm(clinic, terms, variance):
    sm = pytest.importorskip("statsmodels.api")
    options = {"season": 7, "trend": True, "variance": variance, "spikes": False}
    counts = clinic["visits"].clip(upper=150)
    result = gpuinar.fit(counts, **terms, **options, min_order=0, max_order=0, n_changes=0)
    design = pd.get_dummies(
        clinic[["heat", "team"]].assign(t=range(500), day=clinic.index.day_name()), drop_first=True
    )
    family = sm.families.NegativeBinomial(alpha=result.kappa) if result.kappa else sm.families.Poisson()
    glm = sm.GLM(
        counts, sm.add_constant(design.astype(float)), family, exposure=clinic["people"].to_numpy()
    ).fit(scale="X2")
    effects, names = result.effects().loc[["heat", "team=red", "trend"]], ["heat", "team_red", "t"]
    assert (result.kappa > 0) == (variance != "poisson")
    np.testing.assert_allclose(effects["coefficient"], glm.params[names], rtol=1e-3)
    np.testing.assert_allclose(effects["se"], glm.bse[names], rtol=2e-3)
    np.testing.assert_allclose(result.baseline * result.segments[0].gamma, glm.mu, rtol=1e-3)
    assert result.dispersion == pytest.approx(glm.scale, rel=1e-3)


@pytest.mark.parametrize("run", [[1000], [80, 90, 100], [60] * 4])
def test_a_spike_neither_hides_nor_makes_a_change(run):
    counts = step()
    counts[50 : 50 + len(run)] = run
    result = gpuinar.fit(counts)
    assert result.change_points == (200,) and result.spikes == tuple(range(50, 50 + len(run)))
    assert result.n == 400 and not gpuinar.fit(counts, spikes=False).spikes


def test_a_longer_run_is_a_segment():
    counts = step(levels=(5, 5))
    counts[50:64] = np.random.default_rng(1).poisson(60, 14)
    result = gpuinar.fit(counts)
    assert (result.change_points, result.spikes) == ((50, 64), ())
    assert gpuinar.fit(counts, min_span=20).spikes == tuple(range(50, 64))


def test_unreported_days_are_spikes_and_rare_events_are_not():
    counts = step(levels=(200, 200))
    counts[[30, 250]] = 0
    assert gpuinar.fit(counts).spikes == (30, 250)
    sparse = gpuinar.fit(step(levels=(0.02, 0.02), length=300))
    assert (sparse.spikes, sparse.change_points) == ((), ())


def test_a_constant_rate_over_a_growing_population_has_no_change():
    people = np.geomspace(1e8, 2e9, 400)
    result = gpuinar.fit(np.random.default_rng(0).poisson(people * 1e-7), exposure=people)
    assert result.change_points == () and result.segments[0].rate == pytest.approx(1e-7, rel=0.02)
    np.testing.assert_allclose(result.baseline, people)


def test_small_steps_are_found_beside_a_far_higher_level():
    for seed in range(6):
        result = gpuinar.fit(step(seed, (6, 11, 6, 600), 130))
        np.testing.assert_allclose(result.change_points, (130, 260, 390), atol=8)


def test_a_noiseless_step_is_found():
    assert gpuinar.fit([5] * 150 + [9] * 150).change_points == (150,)


def test_a_change_of_lags_alone_gives_each_segment_its_own():
    counts = inar(np.random.default_rng(0), (400, [0.8], 1), (400, [0.0, 0.0, 0.2], 4))
    result = gpuinar.fit(counts)
    assert not result.level_only and abs(result.change_points[0] - 400) < 20
    assert gpuinar.fit(counts, changes="level").level_only


@pytest.mark.parametrize("options", [{"model": "plain"}, {"dispersion": 2}])
def test_the_plain_model_chooses_nothing_but_takes_what_is_given(clinic, options):
    result = gpuinar.fit(clinic["visits"], max_order=2, **options)
    assert (result.seasons, result.spikes, result.kappa, result.level_only) == ((), (), 0, False)
    assert (result.baseline == 1).all() and result.effects().empty
    given = gpuinar.fit(clinic["visits"], max_order=2, season=7, **options)
    assert (given.seasons, given.spikes, given.kappa, given.level_only) == ((7.0,), (), 0, False)


def test_the_methods_agree_on_the_papers_segments(clinic, terms):
    fit = partial(gpuinar.fit, clinic["visits"], **terms, changes="all", max_order=2)
    hybrid, exact = fit(), fit(method="exact")
    genetic = fit(method="ga", ga=gpuinar.GASettings(islands=4, population=16, max_migrations=6))
    assert exact.proven_optimal and not (hybrid.level_only or genetic.level_only)
    assert exact.change_points == genetic.change_points == hybrid.change_points != ()
    assert exact.mdl == pytest.approx(hybrid.mdl, rel=1e-5) == genetic.mdl


def test_a_course_that_beats_the_exact_search_is_not_called_proven(clinic, terms):
    exact = gpuinar.fit(clinic["visits"], **terms, method="exact", max_order=2)
    assert not exact.proven_optimal and "not proven optimal" in " ".join(exact.summary().split())


def test_a_given_number_of_changes_and_the_path(clinic, terms, fitted):
    for changes in (0, 2):
        result = gpuinar.fit(clinic["visits"], **terms, n_changes=changes)
        assert len(result.change_points) == changes and result.seasons == (7.0,)
    path = gpuinar.path(clinic["visits"], **terms, max_changes=2)
    assert [len(entry.change_points) for entry in path] == [0, 1, 2]
    assert min(entry.mdl for entry in path) == path[1].mdl == fitted.mdl
    assert len({(entry.dispersion, entry.kappa, entry.spikes) for entry in path}) == 1


def test_spikes_give_way_when_they_leave_no_room_for_the_changes():
    counts = step(levels=(5,), length=30)
    counts[14] = 90
    assert gpuinar.fit(counts, n_changes=2, min_span=10).change_points == (10, 20)


def test_gaps_keep_the_season_in_step(clinic, terms):
    counts = clinic["visits"].drop(clinic.index[[*range(200, 211), *range(3, 500, 17)]])
    result = gpuinar.fit(counts, **terms)
    assert abs(result.change_points[0] - 300) <= 5 and result.seasons == (7.0,)


@pytest.mark.card
def test_a_result_does_not_depend_on_its_batch(clinic, terms, fitted):
    other = step(length=250)
    exposures, covariates = [None, terms["exposure"]], [None, terms["covariates"]]
    first, second = gpuinar.fit_many([other, clinic["visits"]], exposure=exposures, covariates=covariates)
    assert (first.mdl, second.mdl) == (gpuinar.fit(other).mdl, fitted.mdl)


@pytest.mark.parametrize("level", [0.3, 1e4, 1e11])
def test_any_size_of_count(level):
    rng = np.random.default_rng(3)
    result = gpuinar.fit(rng.poisson(level * np.repeat([1, 3], 200) * rng.gamma(20, 1 / 20, 400)))
    assert len(result.change_points) == 1 and abs(result.change_points[0] - 200) <= 10
    assert np.isfinite(result.to_frame()[["gamma", "gamma_se", "rate"]].to_numpy()).all()


def test_false_alarms_are_rare_on_lognormal_noise():
    rng = np.random.default_rng(4)
    results = gpuinar.fit_many(rng.poisson(20 * rng.lognormal(0, 0.6, (40, 400))), max_order=4)
    assert sum(bool(result.change_points or result.seasons) for result in results) <= 2


@pytest.mark.parametrize(
    ("name", "event", "within"),
    [
        ("seatbelts", 169, 3),
        ("boston_youth_homicide", 53, 3),
        ("nyc_weekly_deaths", 165, 3),
        ("nrw_ehec", 541, 3),
        ("germany_salmonella_newport", 408, 1),
    ],
)
def test_documented_events(shared_data, name, event, within):
    frame = pd.read_csv(shared_data / "events" / f"{name}.csv", index_col=0, parse_dates=True)
    result = gpuinar.fit(frame["count"], exposure=frame.get("exposure"))
    assert min(abs(at - event) for at in (*result.change_points, *result.spikes)) <= within
    assert within > 1 or all(abs(at - event) > 20 for at in result.change_points)


def test_the_belt_law_is_found_without_dates(shared_data):
    result = gpuinar.fit(pd.read_csv(shared_data / "series" / "tcpd_seatbelts.csv")["count"].to_numpy())
    assert result.seasons == (12.0,) and abs(result.change_points[-1] - 169) <= 1


def test_a_surge_that_no_level_fits_does_not_pass_for_noise():
    for width, height in ((2, 10), (3, 6), (4, 1)):
        means = 1000 * (1 + height * np.exp(-(((np.arange(300) - 155) / width) ** 2)))
        result = gpuinar.fit(np.random.default_rng(0).poisson(means))
        reported = np.array([*result.change_points, *result.spikes])
        assert reported.min() < 155 < reported.max() and np.abs(reported - 155).max() < 25


def test_a_few_epidemic_waves_are_not_a_yearly_season(shared_data):
    file = shared_data / "files" / "ssi_test_pos_over_time.csv"
    assert gpuinar.fit(gpuinar.read_counts(file, column="NewPositive", quiet=True)[:1024]).seasons == (7.0,)


@pytest.mark.parametrize("open_days", [1, 5])
def test_closed_days_do_not_dilute_the_noise(open_days):
    rng, time = np.random.default_rng(0), np.arange(600)
    means = np.where(time < 350, 200, 120) * (time % 7 < open_days)
    counts = pd.Series(rng.poisson(rng.gamma(means / 2, 2)), pd.date_range("2020-01-06", periods=600))
    result = gpuinar.fit(counts)
    assert (result.spikes, len(result.change_points)) == ((), 1) and "closed times" in result.model
    assert abs(result.change_points[0] - 350) <= 7
    assert result.dispersion * (1 + result.kappa * 160) == pytest.approx(3, rel=0.35)


def test_a_long_series_with_gaps_has_short_and_long_segments():
    places = (3000, 12_290, 14_400, 24_570, 24_600)
    counts = np.random.default_rng(0).poisson(
        np.repeat([9, 14, 20, 12, 40, 8], np.diff([0, *places, 30_000]))
    )
    counts = np.where(np.arange(30_000) % 11 == 5, np.nan, counts)
    options = Options(season=None)
    case = prepare(Given(None, counts), options).case
    (setting,) = courses.searched([case], options)
    np.testing.assert_allclose(setting.course.starts[1:], places, atol=8)


def many_steps(steps, length):
    rng = np.random.default_rng(0)
    return rng.poisson(np.exp(2 + rng.normal(0, 0.7, steps).repeat(length)))


def test_a_long_series_of_steps_has_no_slopes_and_keeps_its_clear_steps():
    counts = many_steps(100, 200)
    result = gpuinar.fit(counts, season=None, changes="level")
    assert not any(segment.slope for segment in result.segments)
    roots = 2 * np.sqrt(counts.reshape(100, 200).mean(axis=1))  # a count's root has a variance of a quarter
    clear = 200 * (1 + np.flatnonzero(np.abs(np.diff(roots)) > 1))
    assert len(clear) > 60
    assert np.abs(np.subtract.outer(clear, result.change_points)).min(axis=1).max() <= 20


def test_a_change_weighed_on_an_excerpt_is_worth_what_it_is_in_the_whole_series(monkeypatch):
    options = Options(season=None, changes="level")
    case = prepare(Given(None, many_steps(60, 150)), options).case
    (answer,) = courses.answers_of(courses.searched([case], options))
    changes = [(answer.fitted, change) for change in refits.doubtful(answer.fitted).tolist()]
    on_excerpts = refits.evidence_for(changes, options)
    monkeypatch.setattr(refits, "_LONGEST_WHOLE", 9000)
    assert len(changes) >= 3
    np.testing.assert_allclose(on_excerpts, refits.evidence_for(changes, options), atol=0.5, rtol=0.1)
