import jax
import numpy as np
import pytest
from scipy import stats

from gpuinar.model.loss import log_tail
from gpuinar.questions.monitor.kernel import WEIGHTS, log_p_value


@pytest.fixture(autouse=True)
def in_float64():
    with jax.enable_x64(True):
        yield


@pytest.mark.parametrize("side", [1, -1])
def test_tails_are_scipy_s_mid_p_values(side):
    cases = []
    for mean in (0.02, 0.3, 4, 60, 1e4, 1e6):
        for dispersion in (1, 1.5, 10):
            law = (
                stats.nbinom(mean / (dispersion - 1), 1 / dispersion)
                if dispersion > 1
                else stats.poisson(mean)
            )
            for chance in (0.02, 1e-3, 1e-6):
                count = law.isf(chance) + 1 if side > 0 else law.ppf(chance)
                tail = (law.sf(count) if side > 0 else law.cdf(count - 1)) + law.pmf(count) / 2
                cases += [(count, mean, dispersion * mean, tail)] if count else []
    count, mean, variance, expected = np.array(cases).T
    np.testing.assert_allclose(
        jax.jit(log_tail)(count, mean, variance, side, 1e12), np.log(expected), rtol=0.06
    )


def test_a_variance_from_few_counts_gives_student_s_tail():
    scores = np.array([1.0, 2.5, 4, 8])
    found = jax.jit(log_tail)(1e8 + 1e4 * scores, np.full(4, 1e8), np.full(4, 1e8), 1, 12.0)
    np.testing.assert_allclose(found, stats.t(12).logsf(scores), rtol=0.01)


@pytest.mark.parametrize("rate", [0.004, 0.05])
def test_gaussian_noise_alarms_at_the_stated_rate(rate):
    lengths, combine = np.arange(1, len(WEIGHTS) + 1), jax.jit(log_p_value)
    sums, unspent, alarms = np.zeros((1500, len(WEIGHTS))), np.zeros((1500, 1)), []
    for noise in np.random.default_rng(5).standard_normal((140, 1500, 1)):
        sums, unspent = np.pad(sums[:, :-1], ((0, 0), (1, 0))) + noise, unspent + 1
        evidence = np.where(lengths <= unspent, np.log(WEIGHTS / stats.norm.sf(sums / lengths**0.5)), -np.inf)
        alarms.append((np.asarray(combine(evidence)) <= np.log(rate)) & (noise[:, 0] > 0))
        unspent[alarms[-1]] = 0
    assert np.mean(alarms[40:]) == pytest.approx(rate, rel=0.12)
