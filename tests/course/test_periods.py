import numpy as np
import pytest

from gpuinar.data.periods import Exposed, found_periods
from gpuinar.model.series import CountSeries

TIME = np.arange(700)
STEPS = np.repeat([20, 45, 15, 1500], 175)


def periods_of(values, exposure):
    return found_periods([Exposed(CountSeries(values), exposure)])[0]


def counts(pattern, seed=0):
    return np.random.default_rng(seed).poisson(STEPS * pattern).astype(float)


@pytest.mark.parametrize("period", [2, 3, 12, 24, 52.1775, 17.3])
def test_a_wave_is_found_beside_steps_spikes_and_gaps(period):
    values = counts(np.exp(0.3 * np.cos(2 * np.pi * TIME / period)))
    values[[40, 300]], values[100:115] = 9000, np.nan
    # A hundredth of a cycle's drift over the whole series, for each step of the period.
    assert periods_of(values, None)[0] == pytest.approx(period, abs=0.05 * period**2 / 700)


def test_a_pattern_whose_harmonic_is_strongest_gets_its_own_period():
    assert periods_of(counts(np.array([2, 1, 1, 1.8, 1, 1, 1])[TIME % 7]), None)[0] == 7


def test_two_seasons():
    pattern = np.exp(0.3 * np.cos(2 * np.pi * TIME / 7) + 0.4 * np.sin(2 * np.pi * TIME / 30))
    assert sorted(periods_of(counts(pattern), None)[:2]) == [7, 30]


def test_a_season_of_the_exposure_is_not_one_of_the_rate():
    exposure = np.exp(0.5 * np.cos(2 * np.pi * TIME / 12))
    assert 12 not in periods_of(counts(exposure), exposure)


def test_noise_seldom_offers_a_period():
    assert sum(bool(periods_of(counts(1, seed), None)) for seed in range(100)) <= 15
    assert periods_of(np.full(100, 3.0), None) == periods_of(np.zeros(100), None) == []


def test_a_batch_changes_no_period():
    exposure = np.exp(0.5 * np.cos(2 * np.pi * TIME / 12))
    batch = [(counts(np.exp(0.3 * np.cos(TIME / p)), p), None) for p in range(2, 8)]
    batch += [(np.zeros(700), None), (counts(exposure), exposure), (batch[0][0][:650], None)]
    batch[1][0][10:15] = batch[2][0][500:505] = np.nan
    found = found_periods([Exposed(CountSeries(values), exposure) for values, exposure in batch])
    assert found == [periods_of(*pair) for pair in batch]
    assert [periods[0] for periods in found[:6]] == pytest.approx(2 * np.pi * np.arange(2, 8), rel=0.01)
