import jax
import numpy as np
import pytest
from scipy import stats

from gpuinar.engine.devices import select_devices
from gpuinar.engine.scheduler import Job, padded, run_jobs
from gpuinar.engine.settings import own_settings
from gpuinar.questions.monitor import kernel
from gpuinar.questions.monitor.kernel import MEANS, RATES, WEIGHTS

MEAN = 1e10  # so large that the counts are Gaussian, and the model linear


def stretch(noise, alpha=0.0, covariance=(0.0, 0.0)):
    columns = np.zeros((276, 32))
    columns[:, 0], columns[:, 1] = 1, np.arange(-20, 256)
    return kernel.ReplayRows(
        np.int64(len(noise)),
        padded(MEAN + np.round(noise * MEAN**0.5), 256),
        np.full(256, kernel.COUNTED),
        np.full(256, np.log(MEAN)),
        np.full(256, 2 * MEAN),
        np.zeros(256, bool),
        columns,
        np.diag(padded(np.array(covariance) / MEAN, 32)),
        np.ones(20),
        padded(np.array([alpha]), 20),
        *map(np.float64, (1, 0, 1e12, 0.01)),
        np.int64(26),
        np.log(1e-4),
    )


def replayed(*stretches):
    return run_jobs([Job(kernel.replay, each, 256) for each in stretches], devices=select_devices(None))


def test_the_windows_are_the_score_tests_of_a_whole_regression():
    noise, alpha, covariance = np.random.default_rng(0).standard_normal(45) + 0.3, 0.4, (0.5, 0.001)
    (found,) = replayed(stretch(noise, alpha, covariance))
    for last in range(0, 45, 4):
        time = np.arange(last + 1)
        whiten = np.eye(last + 1) - alpha * np.eye(last + 1, k=-1)
        design = np.column_stack([np.full(last + 1, 1 - alpha), time - alpha * (time - 1)])
        precision = np.linalg.inv(np.eye(last + 1) + design @ np.diag(covariance) @ design.T)
        steps = [whiten @ (time > last - length) for length in range(1, min(last + 1, 32) + 1)]
        scores = [s @ precision @ whiten @ noise[time] / np.sqrt(s @ precision @ s) for s in steps]
        mean = min(1 / np.sum(WEIGHTS[: len(scores)] / stats.norm.sf(scores)), 1)
        expected = np.interp(np.log(mean), np.log(MEANS), np.log(RATES))
        expected = expected if scores[0] > 0 else 0
        assert found.log_p[last, 0] == pytest.approx(expected, abs=0.01)


def test_the_accelerator_s_form_agrees(as_accelerator):
    rng = np.random.default_rng(1)
    batch = [stretch(rng.standard_normal(n) + 6 * (np.arange(n) > 9), 0.2, (0.01, 0)) for n in (50, 20, 33)]
    alone = replayed(*batch)
    as_accelerator()
    for one, other in zip(alone, replayed(*batch), strict=True):
        np.testing.assert_allclose(one.threshold, other.threshold, atol=1, rtol=0)
        assert one.alarm.tolist() == other.alarm.tolist() and one.alarm.any()


def test_it_lowers_for_cuda_without_matrix_products():
    with own_settings():
        stack = jax.tree.map(lambda leaf: np.stack([leaf] * 2), stretch(np.zeros(3)))
        text = jax.jit(jax.vmap(kernel.replay)).trace(stack).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text and "dot_general" not in text
