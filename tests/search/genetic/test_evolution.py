import numpy as np
import pytest
from reference import inar

import gpuinar
from gpuinar import GASettings
from gpuinar.ga_settings import sized_for
from gpuinar.search.genetic import evolution as genetic

COUNTS = inar(np.random.default_rng(0), (120, [0.5], 0.5), (130, [0.2, 0.5], 2))
SMALL = {"islands": 4, "population": 8, "migrants": 1}


def run(method="ga", counts=COUNTS, seed=0, n_changes=None, **settings):
    ga = GASettings(**SMALL | settings)
    return gpuinar.fit(counts, method=method, dispersion=1, seed=seed, n_changes=n_changes, ga=ga)


@pytest.mark.parametrize("annealing", [True, False])
@pytest.mark.parametrize("method", ["ga", "hybrid"])
def test_the_best_mdl_never_rises_and_ends_at_the_result(method, annealing):
    for seed in range(3):
        result = run(method, seed=seed, annealing=annealing, max_migrations=4)
        search = result.search
        assert (np.diff(search.island_history, axis=0) <= 1e-9).all()
        np.testing.assert_array_equal(search.history, search.island_history.min(axis=1))
        assert search.history[-1] == pytest.approx(result.mdl, abs=1e-4)
        assert gpuinar.score(COUNTS, result.change_points, result.orders).mdl == pytest.approx(result.mdl)
        if method == "ga":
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


@pytest.mark.filterwarnings("ignore::gpuinar.GpuinarWarning")
def test_padding_does_not_cap_the_number_of_changes(monkeypatch):
    counts = np.random.default_rng(1).poisson(np.repeat([2, 90] * 4, 30))
    roomy = run(counts=counts, max_migrations=3)
    monkeypatch.setattr(genetic, "_FIRST_CAPACITY", 2)
    tight = run(counts=counts, max_migrations=3)
    assert len(tight.change_points) > 2
    assert tight.search.history[0] == roomy.search.history[0]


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
    assert tuple(genetic.rates_for(settings, 500)) == (0.02, 0.98, 0.7, 0.3, 0.3, 0.5)
