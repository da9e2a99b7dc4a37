import threading
import time

import jax
import pytest

from gpuinar import OptionError
from gpuinar.engine.threads import cores, side_by_side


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


def threads_used():
    def own(_):
        time.sleep(0.01)
        return threading.get_ident()

    return len(set(side_by_side(own, range(24))))


@pytest.mark.parametrize(("ours", "general", "expected"), [("3", "1", 3), ("1", "", 1), ("", "1", 1)])
def test_the_environment_caps_the_threads(monkeypatch, ours, general, expected):
    monkeypatch.setenv("GPUINAR_THREADS", ours)
    monkeypatch.setenv("OMP_NUM_THREADS", general)
    assert threads_used() == expected


def test_a_cap_that_is_no_number_is_refused(monkeypatch):
    monkeypatch.setenv("GPUINAR_THREADS", "all")
    with pytest.raises(OptionError, match="GPUINAR_THREADS must be a whole number"):
        threads_used()


def test_a_task_of_dask_s_keeps_to_its_thread(monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.delenv("GPUINAR_THREADS", raising=False)
    with distributed.Client(processes=False, threads_per_worker=1, dashboard_address=None) as client:
        assert client.submit(cores).result() == 1


def test_a_thread_that_outlives_the_main_one_can_fit(in_new_process):
    code = """
        import threading, gpuinar

        def late():
            threading.main_thread().join()
            coal = gpuinar.example("coal")
            print([len(result.change_points) for result in gpuinar.fit_many([coal, coal])])

        threading.Thread(target=late).start()
    """
    assert in_new_process(code, GPUINAR_THREADS=2) == [1, 1]
