"""Simulated feedback, baselines, noise and spikes, against the model's own equations."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from gpuinar.common.errors import OptionError
from gpuinar.study import Covariate, Exposure, Regime, Scenario, Season, Spike, simulate

REGIMES = [Regime([0.3, 0.1], 2, beta=0.4), Regime([0.5], 8)]
WEEK = [1, 1, 1, 1, 1, 0.5, 0.1]
FIELD = Scenario(
    REGIMES,
    seasons=[Season(7, factors=WEEK), Season(52.18, ratio=4, peak=10)],
    exposure=Exposure(0.5, 3),
    covariates=[Covariate("heat", 1.3, correlation=0.8), Covariate("holiday", 0.4, share=0.1)],
    trend=-0.001,
)
ONE = [Regime([], 5)]


def conditional_means(truth):
    """From position 100 on, by when the recursion has forgotten its start."""
    rates, means = truth.counts / truth.baseline, np.ones(truth.counts.shape)
    for t in range(2, means.shape[1]):
        regime = truth.scenario.regimes[t >= truth.change_points[0]]
        lagged = sum(alpha * rates[:, t - 1 - lag] for lag, alpha in enumerate(regime.alpha))
        means[:, t] = regime.gamma + lagged + regime.beta * means[:, t - 1]
    return (means * truth.baseline)[:, 100:]


@pytest.mark.parametrize("kappa", [0, 0.3])
def test_a_count_given_its_past_is_poisson_or_negative_binomial(kappa):
    truth = simulate(replace(FIELD, kappa=kappa), 600, replicates=64)
    counts, means = truth.counts[:, 100:], conditional_means(truth)
    law = stats.nbinom(1 / kappa, 1 / (1 + kappa * means)) if kappa else stats.poisson(means)
    uniform = law.cdf(counts) - np.random.default_rng(0).random(counts.shape) * law.pmf(counts)
    assert stats.kstest(uniform.ravel(), "uniform").pvalue > 1e-3
    assert (truth.beta, truth.kappa) == ((0.4, 0), kappa)


def test_other_thinnings_and_innovations_keep_the_mean():
    regimes = [replace(regime, thinning="negative-binomial", innovation="geometric") for regime in REGIMES]
    truth = simulate(replace(FIELD, regimes=regimes), 600, replicates=64)
    errors = truth.counts[:, 100:] / conditional_means(truth) - 1
    assert abs(errors.mean()) < 4.5 * stats.sem(errors.ravel())


def test_ingarch_has_its_known_variance_and_autocorrelation():
    alpha, beta, regime = 0.25, 0.6, Regime([0.25], 1.5, beta=0.6)
    centred = simulate(Scenario([regime]), 800, replicates=64).counts - 10
    variance = 10 * (1 - (alpha + beta) ** 2 + alpha**2) / (1 - (alpha + beta) ** 2)
    first = 10 * alpha * (1 - beta * (alpha + beta)) / (1 - (alpha + beta) ** 2)
    assert regime.mean == pytest.approx(10)
    for lag, expected in {0: variance, 1: first, 3: first * (alpha + beta) ** 2}.items():
        products = (centred[:, lag:] * centred[:, : 800 - lag]).mean(axis=1)
        assert abs(products.mean() - expected) < 4.5 * stats.sem(products)


def test_the_baseline_is_the_product_of_its_terms():
    truth, t = simulate(FIELD, 4000, replicates=2, seed=1), np.arange(4000)
    heat, holiday = truth.covariates["heat"], truth.covariates["holiday"]
    seasons = np.array(WEEK)[t % 7] / stats.gmean(WEEK) * 2 ** np.cos(2 * np.pi * (t - 10) / 52.18)
    np.testing.assert_allclose(truth.exposure, 0.5 * 6 ** (t / 3999))
    np.testing.assert_allclose(
        truth.baseline, truth.exposure * seasons * 1.3**heat * 0.4**holiday * np.exp(-0.001 * t)
    )
    assert (heat.std(), heat.autocorr(), holiday.mean()) == pytest.approx((1, 0.8, 0.1), rel=0.15)
    assert not simulate(FIELD, 4000, replicates=2, seed=2).covariates.equals(truth.covariates)


def test_given_terms_come_back_as_given():
    wet = Covariate("wet", 2, values=pd.Series([True, False, True, True]))
    truth = simulate(Scenario(ONE, exposure=np.array([1, 2, 3, 4]), covariates=wet), 3, replicates=2)
    assert (truth.exposure.tolist(), truth.covariates["wet"].tolist()) == ([1, 2, 3], [1, 0, 1])
    assert truth.baseline == pytest.approx([2, 2, 6])
    plain = simulate("biinar1", 3, replicates=2)
    assert (plain.exposure, plain.covariates, plain.spikes, plain.baseline.tolist()) == (
        None,
        None,
        (),
        [1] * 3,
    )


def test_spikes_replace_counts_and_leave_no_echo():
    spiked = replace(FIELD, spikes=[Spike(50, location=0.75, length=2), Spike(0, position=0)])
    truth, clean = simulate(spiked, 200, replicates=40), simulate(FIELD, 200, replicates=40)
    assert truth.spikes == (0, 150, 151) and not truth.counts[:, 0].any()
    assert truth.counts[:, 150].mean() == pytest.approx(50 * 16 * truth.baseline[150], rel=0.05)
    np.testing.assert_array_equal(*(np.delete(each.counts, truth.spikes, 1) for each in (truth, clean)))
    np.testing.assert_array_equal(simulate(spiked, 200, replicates=3).counts, truth.counts[:3])


def test_the_users_jax_settings_change_nothing_and_the_cpu_draws(launches):
    expected = simulate(FIELD, 100, replicates=2).counts
    with (
        jax.threefry_partitionable(False),
        jax.numpy_dtype_promotion("strict"),
        jax.default_prng_impl("rbg"),
        jax.debug_nans(True),
        jax.default_device("gpu"),  # Injected: a simulation that followed it would fail without a card.
    ):
        np.testing.assert_array_equal(simulate(FIELD, 100, replicates=2).counts, expected)
    assert {device.platform for program in launches for device in program.devices} == {"cpu"}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Regime([0.5], 1, beta=0.5), "not stationary"),
        (lambda: Regime([0.5], 1, beta=-0.1), "beta must be"),
        (lambda: Regime([], 1, beta=0.5), "needs an alpha"),
        (lambda: Season(7), "either a ratio"),
        (lambda: Season(7, factors=[1, 2]), "as many factors"),
        (lambda: Covariate("x", 2, values=[1, np.nan]), r"values\[1\] must be"),
        (lambda: Covariate("x", 2, values=[1], share=0.5), "drawn values"),
        (lambda: Spike(5), "location or a position"),
        (lambda: Scenario(ONE, seasons=7), "takes gpuinar.study.Season"),
        (lambda: Scenario(ONE, seasons={"ratio": 2}), "period is missing"),
        (lambda: Scenario(ONE, exposure=[1, 0]), r"exposure\[1\] must be"),
        (lambda: Scenario(ONE, kappa=-1), "kappa must be"),
        (lambda: Scenario(ONE, covariates=[Covariate("x", 2)] * 2), "'x' is taken"),
        (lambda: simulate(Scenario(ONE, exposure=[1, 2]), 3), "too few for n=3"),
        (lambda: simulate(Scenario(ONE, spikes=Spike(5, position=9, length=2)), 10), "past the end"),
        (lambda: simulate(Scenario(ONE, trend=1), 1000), "slope is for each step"),
    ],
)
def test_impossible_terms_are_refused(call, message):
    with pytest.raises(OptionError, match=message):
        call()
