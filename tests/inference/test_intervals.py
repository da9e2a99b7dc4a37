from dataclasses import replace

import numpy as np
import pytest

import gpuinar
from gpuinar.inference.diagnostics import leftover_dependence
from gpuinar.inference.intervals import Profile, Refitter, intervals, refine, thresholds, with_marginal_lags


def half_deviance(counts):
    return np.sum(counts * np.log(np.maximum(counts, 1) / counts.mean()))


def independent(counts, at):
    """A result whose options allow no lags, so that its profile has a closed form."""
    result = gpuinar.score(counts, [at], [0, 0])
    return replace(result, options=replace(result.options, max_order=0))


def profile_of(model):
    return Profile(model, 0, model.spans, 0.95, leftover_dependence(model))


def threshold_of(model):
    """The mean of the thresholds next to the change."""
    return thresholds(model, 0, model.bounds[1] + np.arange(-1, 2), 0.95, 1)[::2].mean()


@pytest.mark.parametrize("seed", range(4))
def test_the_interval_is_that_of_a_refit_at_every_location(seed):
    counts = np.random.default_rng(seed).poisson(np.repeat([3, 4.2], 150)).astype(float)
    places = np.arange(10, 291)
    exact = np.array([half_deviance(counts[:at]) + half_deviance(counts[at:]) for at in places])
    result = independent(counts, places[exact.argmin()])
    inside = places[exact - exact.min() <= profile_of(result._model).thresholds]
    assert result.intervals() == ((inside[0], inside[-1]),)


def test_with_lags_the_profile_bounds_the_refitted_loss_and_gives_its_interval(inar):
    counts = inar(1, (80, [0.5], 1), (80, [0.3, 0.3], 1.5))
    model = gpuinar.score(counts, [80], [1, 2])._model
    profile = profile_of(model)
    refine([profile], model, Refitter(model))
    mdl = np.array([gpuinar.score(counts, [at], [1, 2]).mdl for at in profile.rows])
    exact = mdl - np.log(profile.rows) - 1.5 * np.log(160 - profile.rows)
    excess = profile.values - (exact - exact[profile.rows == 80])
    assert excess.min() > -1e-4
    inside = profile.rows[exact <= exact.min() + profile.thresholds]
    assert profile.interval() == (inside[0], inside[-1])


def test_a_dropped_lag_is_restored_within_the_highest_order(inar):
    counts = inar(1, (200, [0.1, 0.6], 1), (200, [0.1, 0.1, 0.1, 0.5], 1.5))
    model = gpuinar.score(counts, [200], [1, 2])._model
    trials = [(first, second) for first in (1, 2, 3) for second in (2, 3, 4)]
    models = [gpuinar.score(counts, [200], orders)._model for orders in trials]
    weights = model.by_row(1 / model.stack.dispersions)
    aic = [weights @ (fit.means - counts * np.log(fit.means)) + fit.orders.sum() for fit in models]
    restored = with_marginal_lags(model, np.arange(2), Refitter(model))
    assert restored.theta == pytest.approx(models[np.argmin(aic)].theta)
    assert restored.orders[1] == 4
    capped = replace(model, options=replace(model.options, max_order=2))
    assert with_marginal_lags(capped, np.arange(2), Refitter(capped)).orders.tolist() == [2, 2]


def test_short_segments_raise_the_threshold():
    rng = np.random.default_rng(0)
    models = [gpuinar.score(rng.poisson(np.repeat([20, 23], n)), [n], [1, 1])._model for n in (12, 2000)]
    short, long = (threshold_of(model) / model.stack.dispersions.mean() for model in models)
    assert short > 1.3 * long


@pytest.mark.parametrize("dispersion", [1, 4])
def test_a_faint_change_gets_the_brownian_threshold(dispersion):
    # The lead is then the larger of two exponential variables of mean phi (Siegmund 1988).
    rng, means = np.random.default_rng(0), np.repeat([50, 50.5], 4000)
    counts = rng.poisson(means) if dispersion == 1 else rng.negative_binomial(means / 3, 1 / 4)
    threshold = threshold_of(gpuinar.score(counts, [4000], [0, 0])._model)
    assert threshold == pytest.approx(-dispersion * np.log(1 - np.sqrt(0.95)), rel=0.1)


def test_intervals_cover_an_overdispersed_change_at_their_level():
    means = np.repeat([4, 7], 100)
    series = np.random.default_rng(0).negative_binomial(means / 2, 1 / 3, (100, 200))
    covered = []
    for counts in series:
        at = 10 + np.argmin(
            [half_deviance(counts[:at]) + half_deviance(counts[at:]) for at in range(10, 191)]
        )
        ((low, high),) = independent(counts, at).intervals(0.8)
        covered.append(low <= 100 <= high)
    assert 0.78 <= np.mean(covered) <= 0.96


def test_intervals_are_nested_repeatable_and_hold_their_change():
    coal = gpuinar.example("coal")
    result = gpuinar.score(coal, [39, 97], [1, 1, 1])
    narrow, wide = np.array(result.intervals(0.5)), np.array(result.intervals(0.99))
    assert np.all(np.diff([wide[:, 0], narrow[:, 0], [39, 97], narrow[:, 1], wide[:, 1]], axis=0) >= 0)
    assert np.diff(wide).sum() > np.diff(narrow).sum()
    assert result.intervals() == gpuinar.score(coal, [39, 97], [1, 1, 1]).intervals()
    assert type(result.intervals()[0][0]) is int


def test_a_sharp_change_is_certain_except_within_a_gap():
    counts = np.random.default_rng(0).poisson(np.repeat([2, 300], 60)).astype(float)
    assert gpuinar.score(counts, [60], [0, 0]).intervals() == ((60, 60),)
    counts[[3, 4, 56, 57, 58, 59, 60, 61]] = np.nan
    assert gpuinar.score(counts, [62], [0, 0]).intervals() == ((56, 62),)
    assert gpuinar.score(counts, [58], [0, 0]).intervals() == ((56, 62),)


@pytest.mark.parametrize(
    "counts", [[0] * 30 + [5] * 30, [10**12] * 30 + [0] * 30, [7] * 30 + [10**9, 10**9 + 10**7] * 15]
)
def test_degenerate_segments(counts):
    assert gpuinar.score(counts, [30], [0, 0]).intervals() == ((30, 30),)


def test_a_change_that_is_not_there_could_be_anywhere():
    assert gpuinar.score([0] * 60, [30], [1, 1]).intervals() == ((10, 50),)
    assert gpuinar.score([0] * 20, [10], [1, 1]).intervals() == ((10, 10),)
    assert gpuinar.score([0] * 60, [], [1]).intervals() == ()


@pytest.mark.parametrize("level", [0, 1, 95, -0.5, np.nan, "0.95", None, True])
def test_a_bad_level_is_refused(level):
    with pytest.raises(gpuinar.OptionError, match="level must be"):
        gpuinar.score([1, 2] * 10, [], [1]).intervals(level)


@pytest.mark.parametrize("seed", range(3))
def test_a_bursts_noise_does_not_spread_to_the_calm_rows_beside_it(seed):
    counts = np.random.default_rng(seed).poisson(3, 400)
    counts[200:203] = 80, 90, 100
    rise, fall = gpuinar.fit(counts, model="plain").intervals()
    assert 180 <= rise[0] <= 200 <= rise[1] <= 203
    assert 200 <= fall[0] <= 203 <= fall[1] <= 225


def test_the_start_of_a_pandemic_is_placed_within_weeks(shared_data):
    counts = gpuinar.read_counts(shared_data / "series" / "influenza.csv")
    low, high = gpuinar.score(counts, [445, 463, 473], [1] * 4, dispersion=29.3).intervals()[0]
    assert 420 <= low <= 445 <= high <= 463


@pytest.mark.parametrize("step", [6, 194])
def test_an_interval_reaches_past_the_minimum_span(step):
    counts = np.random.default_rng(0).poisson(np.where(np.arange(200) < step, 4, 30))
    ((low, high),) = gpuinar.score(counts, [np.clip(step, 10, 190)], [0, 0]).intervals()
    assert low <= step <= high
    assert high - low < 20


def test_dependence_that_the_fit_misses_widens_the_interval(inar):
    covered = []
    for seed in range(60):
        counts = inar(seed, (150, [0.7], 3), (150, [0.7], 3))
        counts[150:] += 4
        losses = [half_deviance(counts[:at]) + half_deviance(counts[at:]) for at in range(10, 291)]
        ((low, high),) = independent(counts, 10 + np.argmin(losses)).intervals()
        covered.append(low <= 150 <= high)
    assert np.mean(covered) >= 0.9


@pytest.mark.parametrize(
    "options", [{"changes": "level"}, {"variance": "negative-binomial"}, {"feedback": True}]
)
def test_an_exposure_that_steps_elsewhere_does_not_draw_the_interval(ingarch, options):
    exposure = np.repeat([1.0, 3.0], [260, 340])
    counts = ingarch(0, (300, 2, 0.3, 0.5), (300, 12, 0.3, 0.3), baseline=exposure)
    ((low, high),) = gpuinar.score(counts, [300], [1, 1], exposure=exposure, **options).intervals()
    assert 285 <= low <= 300 <= high <= 315


def test_some_intervals_are_those_of_all():
    counts = np.random.default_rng(0).poisson(np.repeat([3, 5, 3, 6], 50))
    whole, part = (gpuinar.score(counts, [50, 100, 150], [1] * 4)._model for _ in range(2))
    assert intervals(part, 0.9, [2, 0]) == intervals(whole, 0.9)[::-2]
