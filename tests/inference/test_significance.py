import numpy as np
import pytest
from scipy import stats

import gpuinar
from gpuinar.inference import evidence as significance
from gpuinar.inference.evidence import p_values


def test_a_forced_change_gets_a_nearly_uniform_p_value(inar):
    results = gpuinar.fit_many(
        [inar(seed, (60, [0.4], 3)) for seed in range(30)], n_changes=1, max_order=1, model="plain"
    )
    found = np.ravel([p_values(result._model, 19) for result in results])
    assert stats.kstest(found - 0.025, "uniform").pvalue > 0.02
    assert np.mean(found <= 0.1) <= 0.2


def test_a_real_change_is_told_from_one_placed_beside_it(inar):
    counts = inar(0, (100, [0.3], 2), (100, [0.3], 5))
    counts[[20, 21, 150]] = np.nan
    real, idle = p_values(gpuinar.score(counts, [100, 150], [1, 1, 1])._model, 39)
    assert real == 1 / 40
    assert idle > 0.3
    assert p_values(gpuinar.score(counts, [12], [1, 1])._model, 39)[0] > 0.05


def test_an_exposure_that_steps_is_no_change():
    exposure = np.repeat([1.0, 4.0], 100)
    counts = np.random.default_rng(0).poisson(5 * exposure)
    assert p_values(gpuinar.score(counts, [100], [1, 1], exposure=exposure)._model, 39)[0] > 0.3


def test_feedback_is_simulated(ingarch):
    counts = ingarch(0, (400, 1, 0.3, 0.6), (400, 20, 0.3, 0.3))
    model = gpuinar.score(counts, [200, 400], [1, 1, 1], feedback=True)._model
    idle, real = p_values(model, 19)
    assert (idle > 0.1, real) == (True, 0.05)


def test_p_values_repeat_and_do_not_depend_on_batches(inar, monkeypatch):
    model = gpuinar.fit(inar(3, (100, [0.4], 3)), n_changes=1, max_order=1, model="plain")._model
    whole = p_values(model, 39)
    monkeypatch.setattr(significance, "_SEARCHED_AT_ONCE", 1000)
    assert p_values(model, 39) == whole


@pytest.mark.parametrize(("counts", "expected"), [([0] * 40, 1), ([0] * 20 + [10**12] * 20, 0.05)])
def test_degenerate_series(counts, expected):
    assert p_values(gpuinar.score(counts, [20], [0, 0])._model, 19) == (expected,)


@pytest.mark.parametrize("replicates", [0, 18, 10**6, 99.5, None])
def test_bad_replicates_are_refused(replicates):
    with pytest.raises(gpuinar.OptionError, match="replicates"):
        p_values(gpuinar.score([1, 2] * 10, [], [1])._model, replicates)
