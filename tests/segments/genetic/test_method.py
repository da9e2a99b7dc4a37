import pickle
from dataclasses import replace

import numpy as np
import pytest
from reference import inar

import gpuinar
from gpuinar import GASettings, OptionError
from gpuinar.common.progress import Progress
from gpuinar.model.deviance import half_deviances
from gpuinar.model.options import Options
from gpuinar.model.options.genetic import RELEASED_OPERATORS, sized_for
from gpuinar.model.series import CountSeries
from gpuinar.segments import driver
from gpuinar.segments.genetic import method as plans
from gpuinar.segments.problem import Problem, Segmentation, criterion_for

COUNTS = inar(np.random.default_rng(0), (120, [0.5], 0.5), (130, [0.2, 0.5], 2))
SMALL = {"islands": 4, "population": 8, "migrants": 1}


def run(counts=COUNTS, seed=0, n_changes=None, **settings):
    ga = GASettings(**SMALL | settings)
    return gpuinar.fit(counts, method="ga", dispersion=1, seed=seed, n_changes=n_changes, ga=ga)


@pytest.mark.parametrize("annealing", [True, False])
def test_the_best_mdl_never_rises_and_ends_at_the_result(annealing):
    for seed in range(3):
        result = run(seed=seed, annealing=annealing, max_migrations=4)
        search = result.search
        assert (np.diff(search.island_history, axis=0) <= 1e-9).all()
        np.testing.assert_array_equal(search.history, search.island_history.min(axis=1))
        assert search.history[-1] == pytest.approx(result.mdl, abs=1e-4)
        assert gpuinar.score(COUNTS, result.change_points, result.orders).mdl == pytest.approx(result.mdl)
        assert (search.annealing_wins > 0) == annealing


def test_one_seed_gives_one_answer():
    first, again, other = (run(seed=seed, max_migrations=3).search.island_history for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)


def test_stopping_rules():
    capped, stalled = run(max_migrations=2).search, run(patience=2, max_migrations=200).search
    assert (capped.stop_reason, len(capped.history)) == ("completed 2 migrations", 11)
    assert stalled.stop_reason == "settled: the best MDL held for 2 migrations"
    assert np.ptp(stalled.history[-11:]) < 1e-5 < np.ptp(stalled.history[-16:])


@pytest.mark.filterwarnings("ignore:The minimum span holds")
@pytest.mark.parametrize("n_changes", [0, 3, 24])
def test_a_known_number_of_changes_is_kept(n_changes):
    assert len(run(n_changes=n_changes, max_migrations=2).change_points) == n_changes


def test_defaults_are_the_papers():
    settings = sized_for("ga", None)
    assert (settings.islands, settings.population, settings.migration_interval, settings.migrants) == (
        40,
        40,
        5,
        2,
    )
    assert tuple(plans.rates_for(settings, 500)) == (0.02, 0.98, 0.7, 0.3, 0.3, 0.5)


@pytest.mark.parametrize(
    ("n_changes", "changes", "orders", "history"),
    [(None, (), (2,), -36618.072), (3, (64, 85, 118), (2, 1, 1, 2), -35914.808)],
)
def test_the_released_operators_repeat_the_runs_of_the_release(n_changes, changes, orders, history):
    result = run(n_changes=n_changes, max_migrations=3, **RELEASED_OPERATORS)
    assert (result.change_points, result.orders) == (changes, orders)
    assert result.search.island_history.sum() == pytest.approx(history, abs=1e-2)


def test_settings_pickled_by_the_release_keep_its_operators():
    old = GASettings(patience=2)
    for name in RELEASED_OPERATORS:
        del vars(old)[name]
    assert pickle.loads(pickle.dumps(old)) == GASettings(patience=2, **RELEASED_OPERATORS)
    assert pickle.loads(pickle.dumps(GASettings())) == GASettings()
    with pytest.raises(OptionError, match="'starts', 'genes'"):
        GASettings(mutation="start")


def search(problems):
    options = Options(method="ga", ga=GASettings(**SMALL, max_migrations=2))
    return driver.search(problems, options, Progress())


def problem(**terms):
    criterion = replace(criterion_for(len(COUNTS), Options(min_order=0)), dispersion=1.3)
    return Problem(CountSeries(COUNTS.astype(float), **terms), criterion)


def test_the_objective_honours_every_term_of_a_series_whatever_the_batch():
    baseline = 1 + 0.5 * np.sin(np.arange(len(COUNTS)))
    terms = [{"baseline": baseline}, {"kappa": 0.2}, {"beta": 0.5}]
    problems = [problem(**term) for term in terms]
    for one, (outcome, fits, *_) in zip(problems, search(problems), strict=True):
        (series, criterion, *_), (bounds, orders, objective, _) = one, outcome.best
        deviance = half_deviances(
            series.response, series.fitted_means(bounds, fits.theta), series.kappa
        ).sum()
        length = criterion.penalty(np.diff(bounds), orders).sum() + criterion.change_penalty(len(orders) - 1)
        assert objective == pytest.approx(length + deviance / 1.3, abs=1e-3)
        np.testing.assert_array_equal(search([one])[0].outcome.island_history, outcome.island_history)


def test_a_previous_answer_joins_the_first_generation():
    truth = problem()._replace(previous=Segmentation(np.array([0, 120, 250]), np.array([1, 2]), np.nan))
    given = driver.given([truth], Options())[0].fits.deviance
    objective = truth.criterion.cost([120, 130], [1, 2], given).sum()
    assert search([truth])[0].outcome.history[0] == pytest.approx(objective, abs=1e-3)
