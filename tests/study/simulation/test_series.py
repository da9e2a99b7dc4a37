"""Simulated paths against the moments that theory gives."""

import dataclasses

import numpy as np
import pytest
from scipy import linalg, stats

from gpuinar.common.errors import OptionError
from gpuinar.study import Regime, Scenario, dirichlet_alpha, simulate


def autocovariances(regime, lags):
    """From the AR form of the process, whose noise variance is thinning's plus the innovation's."""
    alpha = np.array(regime.alpha)
    sign = -1 if regime.thinning == "binomial" else 1
    size = {"poisson": np.inf, "geometric": 1}.get(regime.innovation, regime.size)
    noise = np.zeros((len(alpha),) * 2)
    noise[0, 0] = regime.mean * np.sum(alpha * (1 + sign * alpha)) + regime.gamma + regime.gamma**2 / size
    companion = np.vstack([alpha, np.eye(len(alpha))[:-1]])
    state = linalg.solve_discrete_lyapunov(companion, noise)
    return [(np.linalg.matrix_power(companion, lag) @ state)[0, 0] for lag in range(lags)]


def assert_mean(values, expected):
    """``values`` are independent, one a replicate."""
    assert abs(values.mean() - expected) < 4.5 * stats.sem(values)


@pytest.mark.parametrize("gamma", [0.7, 40, 1e10])
@pytest.mark.parametrize("thinning", ["binomial", "negative-binomial"])
@pytest.mark.parametrize("innovation", ["poisson", "geometric", "negative-binomial"])
def test_mean_variance_and_autocovariances(thinning, innovation, gamma):
    size = 0.6 if innovation == "negative-binomial" else None
    regime = Regime([0.4, 0.0, 0.25], gamma, thinning=thinning, innovation=innovation, size=size)
    centred = simulate(Scenario([regime]), 800, replicates=64).counts - regime.mean
    assert_mean(centred.mean(axis=1), 0)
    for lag, expected in enumerate(autocovariances(regime, 5)):
        assert_mean((centred[:, lag:] * centred[:, : 800 - lag]).mean(axis=1), expected)


def test_a_persistent_series_is_stationary_from_its_first_count():
    first = simulate(Scenario([Regime([0.999], 1.0)]), 1, replicates=128).counts[:, 0]
    assert_mean((first - 1000.0) ** 2, 1000)


def test_lags_run_on_across_a_change_and_thinning_may_change():
    regimes = [Regime([], 1000), Regime([0.0, 0.5], 1, thinning="negative-binomial"), Regime([0.9], 1)]
    counts = simulate(Scenario(regimes, change_points=[10, 13]), 14, replicates=256).counts
    for time, expected in {9: 1000, 10: 501, 11: 501, 12: 251.5, 13: 227.35}.items():
        assert_mean(counts[:, time], expected)
    assert_mean((counts[:, 10] - 1 - 0.5 * counts[:, 8]) ** 2, 1000 * 0.5 * 1.5 + 1)
    assert_mean((counts[:, 13] - 1 - 0.9 * counts[:, 12]) ** 2, 251.5 * 0.9 * 0.1 + 1)


@pytest.mark.parametrize("name", ["biinar3", "nbinar3"])
def test_a_replicate_depends_only_on_the_seed_and_its_number(name):
    many = simulate(name, 700, replicates=40, seed=3).counts
    np.testing.assert_array_equal(simulate(name, 700, replicates=33, seed=3).counts, many[:33])
    np.testing.assert_array_equal(simulate(name, 700, seed=3).counts, many[0])
    assert len(np.unique(many, axis=0)) == 40
    assert (simulate(name, 700, seed=2**70 + 3).counts != many[0]).any()


def test_new_lengths_and_regimes_compile_nothing(compilations):
    simulate("biinar1", 50)
    compilations.clear()
    truth = simulate(Scenario([Regime([0.3], 1 + 20 * (j % 2)) for j in range(200)]), 20_000)
    assert compilations == []
    assert truth.change_points == tuple(range(100, 20_000, 100))
    np.testing.assert_allclose(truth.counts.reshape(-1, 2, 100).mean(axis=(0, 2)), [1 / 0.7, 30], rtol=0.15)


def test_the_truth_comes_with_the_counts_and_is_immutable():
    truth = simulate("NBINAR2", 500)
    assert (truth.change_points, truth.orders, truth.gamma) == ((200, 400), (1, 3, 1), (0.5, 1, 2))
    assert truth.alpha[1] == (0.1264, 0.1052, 0.5684)
    assert truth.counts.dtype == np.int64
    with pytest.raises(ValueError, match="read-only"):
        truth.counts[0] = 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        truth.seed = 1


def test_locations_are_not_lost_to_rounding():
    for percent in range(1, 100):
        assert Scenario([Regime([], 1)] * 2, locations=[percent / 100]).change_points_at(100) == (percent,)


def test_dirichlet_coefficients_have_the_beta_margin():
    alpha = np.array([dirichlet_alpha(3, 0.8, seed=seed) for seed in range(500)])
    np.testing.assert_allclose(alpha.sum(axis=1), 0.8)
    assert stats.kstest(alpha[:, 1] / 0.8, stats.beta(1, 2).cdf).pvalue > 1e-3


TWO = [Regime([0.5], 1)] * 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Regime([0.6, 0.4], 1), "not stationary"),
        (lambda: Regime([-0.1], 1), "at least 0"),
        (lambda: Regime([np.nan], 1), "at least 0"),
        (lambda: Regime([0.5], 0), "gamma must be"),
        (lambda: Regime([0.5], np.inf), "within 1e12"),
        (lambda: Regime([0.5], 1, thinning="poisson"), "thinning must be"),
        (lambda: Regime([0.5], 1, innovation="negative-binomial"), "need a size"),
        (lambda: Regime([0.5], 1, size=2), "only to"),
        (lambda: Scenario([]), "at least one"),
        (lambda: Scenario(TWO, locations=[400]), "give change_points"),
        (lambda: Scenario(TWO, locations=[0.2, 0.4]), "one entry fewer"),
        (lambda: Scenario([*TWO, TWO[0]], change_points=[9, 9]), "must increase"),
        (lambda: Scenario(TWO, locations=[0.5], change_points=[5]), "not both"),
        (lambda: simulate(Scenario(TWO, change_points=[50]), 50), "larger n"),
        (lambda: simulate("binar1", 50), "Choose from biinar1"),
        (lambda: simulate("biinar1", 50, replicates=0), "replicates must be"),
        (lambda: simulate("biinar1", 10**12), "fewer, or shorter"),
        (lambda: dirichlet_alpha(2, 1), "stationary"),
    ],
)
def test_impossible_settings_are_refused(call, message):
    with pytest.raises(OptionError, match=message):
        call()
