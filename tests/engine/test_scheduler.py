from functools import partial

import jax.numpy as jnp
import numpy as np
import pytest

from gpuinar import OptionError
from gpuinar.common.loops import if_wanted
from gpuinar.engine.devices import hardware_of, select_devices
from gpuinar.engine.scheduler import Job, SubBatch, deal, padded, run_jobs


def total(data, factor, *, power):
    values, wanted = data
    return {"sum": if_wanted(wanted, lambda: factor * jnp.sum(values**power), lambda: jnp.zeros(()))}


@pytest.mark.parametrize("form", ["", "accelerator"])
def test_jobs_of_mixed_shapes_and_kernels_come_back_in_order(form, monkeypatch, launches):
    monkeypatch.setenv("GPUINAR_FORM", form)
    rng = np.random.default_rng(0)
    cases = [(rng.random(rng.integers(1, 17)), index % 3 > 0, 1 + index % 2) for index in range(150)]
    jobs = [
        Job(partial(total, power=power), (padded(values, 8 if len(values) <= 8 else 16), wanted), 16)
        for values, wanted, power in cases
    ]
    found = run_jobs([*jobs, jobs[1]._replace(rows=2**21)], 2.0, devices=select_devices(None))
    expected = [2 * wanted * np.sum(values**power) for values, wanted, power in [*cases, cases[1]]]
    assert [answer["sum"] for answer in found] == pytest.approx(expected)
    assert len(launches) == 5 or not form
    assert run_jobs([], 2.0, devices=select_devices(None)) == []


def test_a_sub_batch_is_dealt_to_its_devices_like_cards():
    sub_batch = SubBatch([4, 0, 2], 3, ("first", "second"))
    stack = sub_batch.stacked([np.array([10 + index]) for index in range(5)])
    assert stack.ravel().tolist() == [14, 12, 0, 10, 0, 0] and sub_batch.counts.tolist() == [2, 1]
    assert np.ravel(sub_batch.unstacked(stack)).tolist() == [14, 10, 12]


@pytest.mark.parametrize(("count", "calls"), [(1, 1), (3, 2), (64, 2), (65, 4)])
def test_groups_come_in_whole_waves(count, calls):
    groups = deal(range(count), 32, 2)
    assert len(groups) == calls and sorted(np.concatenate(groups)) == list(range(count))


def test_a_misspelt_form_is_refused(monkeypatch):
    monkeypatch.setenv("GPUINAR_FORM", "gpu")
    with pytest.raises(OptionError, match="GPUINAR_FORM must be 'accelerator'"):
        hardware_of(select_devices(None))
