import numpy as np
import pytest
from scipy import stats

from gpuinar.common.loops import inverse_root
from gpuinar.engine.devices import select_devices
from gpuinar.engine.launch import launch
from gpuinar.inference.drift.kernel import Drifts, FilterDesign, FilterRows, Origins, Priors, look_ahead
from gpuinar.inference.drift.laws import Predictive


def one_outlook(design):
    return look_ahead(design, ahead=5)


@pytest.mark.card
def test_the_filter_is_a_gaussian_process_s_prediction():
    rng, t, before = np.random.default_rng(0), np.arange(25), 20
    response, noise, columns = rng.normal(size=25), rng.uniform(0.5, 2, 25), np.column_stack([t**0, t / 20])
    lasting, memory, level, slope, vague = 0.4, 0.7, 0.2, 0.01, 1e8
    design = FilterDesign(
        FilterRows(response, noise, columns, np.ones(25), np.zeros(25)),
        Priors(np.full(2, vague), np.zeros(2, bool), np.zeros(2), np.zeros(2, int), np.zeros(2)),
        Origins(np.array([before]), np.array([3])),
        Drifts(*np.array([[lasting], [memory], [level], [slope]])),
        1.0,
        1e-3,
    )
    outlook = launch(one_outlook, design, devices=select_devices(None))
    since = t[:, None] - t[1:]
    steps, bends = 1.0 * (since >= 0), np.maximum(since, 0)
    covariance = level * steps @ steps.T + slope * bends @ bends.T + vague * columns @ columns.T
    covariance += lasting * memory ** np.abs(t[:, None] - t) + np.diag((1 - lasting) * noise)
    weights = np.linalg.solve(covariance[:before, :before], covariance[:before, before:])
    np.testing.assert_allclose(outlook.log_rate[0], response[:before] @ weights, atol=1e-5)


def test_the_inverse_root_is_numpy_s():
    matrix = np.cov(np.random.default_rng(0).normal(size=(32, 50)))
    root = launch(inverse_root, matrix, np.zeros(32), devices=select_devices(None))
    np.testing.assert_allclose(root, np.linalg.inv(np.linalg.cholesky(matrix)), atol=1e-10)


@pytest.mark.parametrize("count", [2, 9, 20])
def test_with_a_known_mean_the_test_is_poisson_s_mid_p(count):
    below = stats.poisson.cdf(count, 6) - stats.poisson.pmf(count, 6) / 2
    found = Predictive(6.0, 1.0, 0.0, 0.0, 1e6).p_value(count)
    assert found == pytest.approx(2 * min(below, 1 - below), rel=0.2)
