import numpy as np
import pytest

import gpuinar
from gpuinar.inference.diagnostics import find_misfit, find_misfits
from gpuinar.inference.estimates import covariances
from gpuinar.inference.fitted import FittedModel, FittedStack
from gpuinar.model.options import Options
from gpuinar.model.series import CountSeries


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


@pytest.mark.parametrize("level_only", [False, True])
def test_a_stack_gives_each_model_its_own_errors_and_misfits(level_only):
    rng, models = np.random.default_rng(0), []
    for number, length in enumerate((300, 280, 511, 400)):
        time = np.arange(length)
        jagged = rng.uniform(0.6, 1.4, 29)[time % 29]
        pattern = [1, 1 + 0.5 * np.sin(time), jagged, 1 + 3 * (time < 4)][number]
        counts = rng.poisson(20 * pattern, length).astype(float)
        counts[100 : 100 + number % 3] = np.nan
        series, theta = CountSeries(counts), np.zeros((2, 21))
        theta[:, :3] = [[14 + 30 * (number == 3), 0.1, 0.1], [16, 0.1, 0.1]]
        bounds = np.array([0, 12 if number == 3 else 150, series.n])
        models.append(
            FittedModel(
                series, bounds, np.full(2, 2), theta, Options(min_span=10), 1.0, np.zeros(2), level_only
            )
        )
    stack = FittedStack(models)
    found = find_misfits(models, stack)
    assert found == list(map(find_misfit, models))
    assert not any(found[0]) and found[1].cycle and found[2].echo[0] == 29 and found[3].pinned == (0,)
    together = stack.split(covariances(stack, small_sample=True).own)
    for model, own in zip(models, together, strict=True):
        assert np.array_equal(own, covariances(model.stack, small_sample=True).own)
