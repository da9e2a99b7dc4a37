import numpy as np

import gpuinar
from gpuinar.api.inputs import Given, prepare
from gpuinar.field import batches, driver
from gpuinar.field.setting import first_job
from gpuinar.options import Options


def test_two_orders_that_tie_do_not_take_turns():
    options = Options()
    counts = gpuinar.simulate("biinar1", 1000, replicates=147, seed=1).counts[139]
    job = first_job(prepare(Given(None, counts), options).case, options)
    *starts, finish = driver._STARTS
    even, odd = (
        batches.run([job], [*starts, finish._replace(most_rounds=most)], "cpu:0")[0] for most in (20, 21)
    )
    np.testing.assert_array_equal(even.means, odd.means)


def test_an_accelerators_form_of_the_kernel_gives_a_cpus_states(monkeypatch):
    rng, options = np.random.default_rng(0), Options(season=None)
    series = [rng.poisson(np.repeat(levels, 60)) for levels in ([5, 12], [9, 9, 9], [40, 20, 40, 90])]
    series[1][70:73] = 200
    jobs = [first_job(prepare(Given(None, counts), options).case, options) for counts in series]
    weekly, options = rng.poisson(np.resize([20, 20, 20, 20, 20, 8, 5], 200)), Options(season=7)
    jobs.append(first_job(prepare(Given(None, weekly), options).case, options))
    in_turn = batches.run(jobs, driver._STARTS, "cpu:0")
    monkeypatch.setattr(batches, "lane_scale", lambda devices: 2)
    for one, other in zip(in_turn, batches.run(jobs, driver._STARTS, "cpu:0"), strict=True):
        np.testing.assert_array_equal(one.cuts, other.cuts)
        np.testing.assert_array_equal(one.spikes, other.spikes)
        np.testing.assert_allclose(one.means, other.means, rtol=1e-6)
        np.testing.assert_allclose(one.coefficients, other.coefficients, atol=1e-8)
    assert [state.cuts.sum() for state in in_turn] == [1, 0, 3, 0] and in_turn[1].spikes.sum() == 3
