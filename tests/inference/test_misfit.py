import numpy as np
import pytest

import gpuinar
from gpuinar.inference.misfit import find_misfit


def misfit_of(counts, order=1):
    return find_misfit(gpuinar.score(counts, [], [order])._model)


@pytest.mark.parametrize("period", [2, 7, 12, 52.18])
def test_a_season_is_found_with_its_period_despite_gaps(period):
    rng = np.random.default_rng(0)
    counts = rng.poisson(10 + 4 * np.cos(2 * np.pi * np.arange(520) / period)).astype(float)
    counts[rng.random(520) < 0.1] = np.nan
    assert misfit_of(counts).cycle[0] == pytest.approx(period, rel=0.03)


def test_a_yearly_spike_is_found_at_its_lag():
    counts = np.random.default_rng(0).poisson(np.where(np.arange(1560) % 52, 10, 25))
    misfit = misfit_of(counts)
    assert misfit.cycle is None
    assert misfit.echo[0] == 52


def test_growth_is_at_the_stationarity_bound():
    counts = np.random.default_rng(0).poisson(20 * 1.08 ** np.arange(60))
    assert misfit_of(counts).not_stationary == (0,)


def test_series_that_fit_raise_almost_no_alarm(inar):
    rng = np.random.default_rng(1)
    series = [inar(seed, (200, [0.5], 1)) for seed in range(100)]
    series += [*rng.poisson(0.02, (100, 300)), *rng.negative_binomial(0.05, 0.01, (100, 300))]
    assert sum(any(misfit_of(counts)) for counts in series) <= 3


@pytest.mark.parametrize("counts", [[0] * 80, [9] * 80, [10**12] * 80, [0] * 30 + [50] + [0] * 49])
def test_flat_series_raise_none(counts):
    assert not any(misfit_of(counts))


def test_lags_that_soak_up_a_step_or_waves_wander():
    waves = np.random.default_rng(0).poisson(60 + 55 * np.sin(np.arange(600) / 30))
    for counts in ([5] * 100 + [9] * 100, waves):
        assert misfit_of(counts).wandering == (0,)


@pytest.mark.parametrize(("step", "pinned"), [(194, (0,)), (190, ()), (170, ())])
def test_a_change_that_the_span_holds_back_is_pinned(step, pinned):
    counts = np.random.default_rng(0).poisson(np.where(np.arange(200) < step, 4, 30))
    assert find_misfit(gpuinar.fit(counts, model="plain", max_order=1)._model).pinned == pinned


def test_a_series_may_have_no_room_for_a_change():
    counts = np.random.default_rng(0).poisson(4, 50)
    found = [find_misfit(gpuinar.fit(counts, model="plain", min_span=span)._model) for span in (25, 26)]
    assert [misfit.no_room for misfit in found] == [0, 52]
