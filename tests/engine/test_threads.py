import time

import jax
import pytest

from gpuinar.engine.threads import side_by_side


def test_nested_work_keeps_its_order_and_does_not_wait_for_itself():
    table = side_by_side(lambda i: side_by_side(lambda j: i * j, range(3)), range(40))
    assert table == [[0, i, 2 * i] for i in range(40)]


def test_threads_see_the_callers_default_device():
    device = jax.devices("cpu")[0]
    with jax.default_device(device):
        assert side_by_side(lambda _: jax.default_device.value, range(4)) == [device] * 4
    assert side_by_side(lambda _: jax.default_device.value, range(4)) == [None] * 4


def test_an_error_cancels_the_rest_and_leaves_nothing_running():
    begun, ended = [], []

    def work(item):
        if item == 0:
            raise KeyError(item)
        begun.append(item)
        time.sleep(0.05)
        ended.append(item)

    with pytest.raises(KeyError):
        side_by_side(work, range(2000))
    assert sorted(begun) == sorted(ended) and len(ended) < 1999
