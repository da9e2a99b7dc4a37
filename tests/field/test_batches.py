from functools import partial

import numpy as np

from gpuinar.field import batches, driver
from gpuinar.field.setting import first_job
from gpuinar.inputs import Given, prepare
from gpuinar.options import Options


def test_an_accelerators_form_of_the_kernel_gives_a_cpus_states(monkeypatch):
    rng, options = np.random.default_rng(0), Options(season=None)
    series = [rng.poisson(np.repeat(levels, 60)) for levels in ([5, 12], [9, 9, 9], [40, 20, 40, 90])]
    series[1][70:73] = 200
    jobs = [first_job(prepare(Given(None, counts), options).case, options) for counts in series]
    in_turn = batches.run(jobs, driver._STARTS, "cpu:0")
    monkeypatch.setattr(batches, "partial", lambda kernel, wide: partial(kernel, wide=True))
    for one, other in zip(in_turn, batches.run(jobs, driver._STARTS, "cpu:0"), strict=True):
        np.testing.assert_array_equal(one.cuts, other.cuts)
        np.testing.assert_array_equal(one.spikes, other.spikes)
        np.testing.assert_allclose(one.means, other.means, rtol=1e-6)
    assert [state.cuts.sum() for state in in_turn] == [1, 0, 3] and in_turn[1].spikes.sum() == 3
