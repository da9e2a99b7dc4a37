from itertools import groupby

import jax
import numpy as np
import pytest
from scipy import stats

from gpuinar.course.kernel.noise import _runs, surprise


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


@pytest.mark.parametrize("wide", [False, True])
def test_runs_have_their_totals_and_lengths(wide):
    rng = np.random.default_rng(0)
    side, gain = np.repeat(rng.integers(-1, 2, 60), rng.integers(1, 12, 60))[:256] * 1.0, rng.random(256)
    total, length = map(np.asarray, jax.jit(_runs, static_argnums=2)(gain, side, wide))
    for sign, run in groupby(range(256), side.__getitem__):
        if sign and (run := list(run)):
            np.testing.assert_allclose(total[run], gain[run].sum())
            assert (length[run] == len(run)).all()


@pytest.mark.parametrize(("mean", "kappa"), [(3, 0), (40, 0), (5, 0.5), (300, 0.05)])
def test_surprise_is_near_the_true_tail(mean, kappa):
    law = stats.nbinom(1 / kappa, 1 / (1 + kappa * mean)) if kappa else stats.poisson(mean)
    count = law.isf(1e-5) + 1
    score = np.sqrt(2 * jax.jit(surprise)(count, float(mean), 1.0, float(kappa)))
    assert score == pytest.approx(stats.norm.isf(law.sf(count - 1)), abs=0.3)
