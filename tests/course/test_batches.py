import numpy as np

import gpuinar
from gpuinar.course import batches
from gpuinar.course.batches import first_jobs
from gpuinar.model.options import Options
from gpuinar.questions.inputs import Given, prepare


def job(counts, **options):
    checked = Options(**options)
    return first_jobs([prepare(Given(None, counts), checked).case], checked)[0]


def test_two_orders_that_tie_do_not_take_turns():
    tied = job(gpuinar.simulate("biinar1", 1000, replicates=147, seed=1).counts[139])
    *starts, finish = batches.SEARCH
    even, odd = (
        batches.run([tied], [*starts, finish._replace(most_rounds=most)], "cpu:0")[0][0] for most in (20, 21)
    )
    np.testing.assert_array_equal(even.means, odd.means)


def test_an_accelerators_form_of_the_kernel_gives_a_cpus_states(as_accelerator):
    rng = np.random.default_rng(0)
    means = [np.repeat(levels, 60) for levels in ([5, 12], [9, 9, 9], [40, 20, 40, 90])]
    series = [rng.poisson(own) for own in (*means, 400 * np.exp(-0.02 * np.abs(np.arange(-90, 110))))]
    series[1][70:73] = 200
    week = np.resize([2, 2, 2, 2, 2, 1, 1], 240)
    jobs = [job(counts * week[: len(counts)], season=7) for counts in series]
    in_turn = [state for state, _ in batches.run(jobs, batches.SEARCH, "cpu:0")]
    as_accelerator()
    for one, (other, _) in zip(in_turn, batches.run(jobs, batches.SEARCH, "cpu:0"), strict=True):
        np.testing.assert_array_equal(one.codes, other.codes)
        np.testing.assert_array_equal(one.spikes, other.spikes)
        np.testing.assert_allclose(one.means[:120], other.means[:120], rtol=1e-5)
    assert [np.count_nonzero(state.codes) - 1 for state in in_turn] == [1, 0, 3, 1]
    assert in_turn[1].spikes.sum() == 3
