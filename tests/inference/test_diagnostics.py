import pickle

import numpy as np
import pytest
from scipy import stats

import gpuinar


def test_means_residuals_and_dispersions_follow_their_definitions(inar):
    counts = inar(0, (60, [0.4], 2), (60, [0.2, 0.4], 5))
    counts[[30, 61]] = np.nan
    result = gpuinar.score(counts, [60], [1, 2])
    past, means = [counts[:10].mean()] * 2, []
    for position, count in enumerate(counts):
        segment = result.segments[int(position >= 60)]
        means.append(segment.gamma + sum(a * past[-k] for k, a in enumerate(segment.alpha, 1)) + 0 * count)
        past.append(past[-1] if np.isnan(count) else count)
    residuals, found = (counts - means) / np.sqrt(means), result.diagnostics()
    np.testing.assert_allclose(found.fitted, means)
    np.testing.assert_allclose(found.residuals, residuals)
    squares = np.nansum(residuals.reshape(2, 60) ** 2, axis=1)
    assert found.dispersions == pytest.approx(squares / [59 - 2, 59 - 3])


def test_ljung_box_is_the_textbook_statistic(inar):
    found = gpuinar.score(inar(1, (300, [0.3, 0.3], 2)), [], [1]).diagnostics(lags=8)
    centred = found.residuals - found.residuals.mean()
    correlation = np.array([centred[k:] @ centred[:-k] for k in range(1, 9)]) / (centred @ centred)
    statistic = 300 * 302 * np.sum(correlation**2 / (300 - np.arange(1, 9)))
    assert found.autocorrelation == pytest.approx(correlation)
    assert (found.ljung_box, found.ljung_box_df) == (pytest.approx(statistic), 7)
    assert found.ljung_box_p == pytest.approx(stats.chi2.sf(statistic, 7))
    assert found.ljung_box_p < 0.01


def test_gaps_do_not_shift_the_lags():
    rng = np.random.default_rng(2)
    counts = rng.poisson(np.resize([12, 3, 3, 3, 3, 3, 3], 700)).astype(float)
    counts[rng.random(700) < 0.3] = np.nan
    assert gpuinar.score(counts, [], [0]).diagnostics(lags=10).autocorrelation.argmax() + 1 == 7


def test_lags_without_any_pair_are_not_tested():
    counts = np.random.default_rng(2).poisson(5, 400).astype(float)
    counts[1::2] = np.nan
    found = gpuinar.score(counts, [], [0]).diagnostics(lags=10)
    assert found.ljung_box_df == 5
    assert not found.autocorrelation[::2].any()


def test_the_pit_is_the_mean_of_randomised_ones():
    rng = np.random.default_rng(3)
    counts = rng.poisson(rng.choice([0.5, 8], 400))
    found = gpuinar.score(counts, [], [0]).diagnostics(bins=5)
    (dispersion,) = found.dispersions
    law = stats.nbinom(counts.mean() / (dispersion - 1), 1 / dispersion)
    randomised = rng.uniform(law.cdf(counts - 1), law.cdf(counts), (2000, 400))
    assert found.pit == pytest.approx(np.histogram(randomised, 5, (0, 1), density=True)[0], abs=0.01)
    assert np.ptp(found.pit) > 0.5


def test_the_pit_is_flat_for_sparse_counts_that_fit():
    counts = np.random.default_rng(4).negative_binomial(0.4, 0.5, 5000)
    assert gpuinar.score(counts, [], [1]).diagnostics().pit == pytest.approx(np.ones(10), abs=0.12)


@pytest.mark.parametrize("value", [0, 5, 10**12])
def test_a_constant_series_has_finite_diagnostics(value):
    found = gpuinar.score([value] * 10, [], [1]).diagnostics()
    assert (found.ljung_box, found.ljung_box_p) == (0, 1)
    assert found.pit.mean() == pytest.approx(1)


def test_diagnostics_are_immutable_and_check_their_options():
    result = gpuinar.score(gpuinar.example("coal"), [], [3])
    with pytest.raises(ValueError, match="read-only"):
        pickle.loads(pickle.dumps(result.diagnostics())).fitted[0] = 0
    for name, value in [("lags", 3), ("lags", 112), ("lags", 2.5), ("bins", 1)]:
        with pytest.raises(gpuinar.OptionError, match=name):
            result.diagnostics(**{name: value})


def test_ljung_box_charges_only_the_lags_that_are_free(inar):
    result = gpuinar.score(inar(0, (600, [0] * 11 + [0.6], 2)), [], [12])
    free = np.count_nonzero(result.segments[0].alpha > 1e-9)
    assert free < 12
    assert result.diagnostics(lags=30).ljung_box_df == 30 - free


@pytest.mark.parametrize("alpha", [0, 0.5])
def test_ljung_box_is_calibrated_with_many_short_segments_and_keeps_its_power(inar, alpha):
    def checks(seed, lags):
        return gpuinar.score(inar(seed, (1500, lags, 2)), range(30, 1500, 30), [1] * 50).diagnostics()

    # The textbook statistic is about 30 too high here.
    assert abs(np.mean([(c := checks(seed, [alpha])).ljung_box - c.ljung_box_df for seed in range(20)])) < 4
    assert checks(0, [alpha, 0, 0, 0, 0, 0, 0.2]).ljung_box_p < 0.01


def test_residuals_and_the_pit_follow_a_baseline_and_a_growing_variance():
    exposure = np.exp(2 * np.sin(np.arange(1000) / 40))
    counts = np.random.default_rng(0).negative_binomial(4, 4 / (4 + 20 * exposure))
    result = gpuinar.score(counts, [], [0], exposure=exposure, variance="negative-binomial")
    found, means = result.diagnostics(), result.segments[0].gamma * exposure
    assert found.residuals == pytest.approx((counts - means) / np.sqrt(means * (1 + result.kappa * means)))
    assert found.pit == pytest.approx(np.ones(10), abs=0.25)
