"""Real threads, pools and Dask clusters on this machine. Tests whose fault is injected say so."""

import multiprocessing
import os
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import closing, contextmanager
from functools import partial
from itertools import count, islice

import pytest

import gpuinar
from gpuinar import GpuinarError, OptionError
from gpuinar.common.errors import whole_number
from gpuinar.engine import clusters as opening
from gpuinar.engine.clusters import map_chunks, open_executor

positive = partial(whole_number, "chunk", lowest=1)


@contextmanager
def dask_cluster(folder, **options):
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        **{"n_workers": 1, "threads_per_worker": 1} | options,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "allowed_failures": 0},
        local_directory=str(folder),
        silence_logs=100,
    ) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with (
        dask_cluster(tmp_path_factory.mktemp("dask")) as cluster,
        open_executor(scheduler=cluster.scheduler_address) as client,
    ):
        yield client


@pytest.fixture(params=["here", "threads", "pool", "dask", "dask's executor"])
def executor(request):
    if request.param.startswith("dask"):
        client = request.getfixturevalue("client")
        yield client if request.param == "dask" else client.get_executor()
    elif request.param == "threads":
        with ThreadPoolExecutor(2) as threads:
            yield threads
    else:
        with open_executor(workers=2 if request.param == "pool" else 1, device="cpu") as pool:
            yield pool


def test_an_endless_stream_is_answered_in_order_and_errors_come_through(executor):
    numbers = count(1)
    with closing(map_chunks(positive, numbers, executor)) as answers:
        assert list(islice(answers, 30)) == [(number, number) for number in range(1, 31)]
    assert next(numbers) <= 31 + 8
    assert sorted(map_chunks(abs, [-1, -2], executor, in_order=False)) == [(-2, 2), (-1, 1)]
    with pytest.raises(OptionError, match="chunk must be"):
        list(map_chunks(positive, [1, 0, 2], executor))


def test_a_slow_chunk_holds_back_others_only_when_order_is_wanted():
    with ThreadPoolExecutor(2) as threads:
        assert [chunk for chunk, _ in map_chunks(time.sleep, [0.1, 0], threads)] == [0.1, 0]
        slow, quick = threading.Event(), threading.Event()
        quick.set()
        answers = map_chunks(lambda event: event.wait(60), [slow, quick], threads, in_order=False)
        assert next(answers)[0] is quick
        slow.set()
        assert list(answers) == [(slow, True)]


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_forking_pool_is_refused_at_once():
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
    with pool, pytest.raises(OptionError, match=r"by fork.*'spawn'"):
        map_chunks(abs, [1], pool)


def test_a_pool_whose_worker_dies_and_one_that_is_shut_down():
    with open_executor(workers=2, device="cpu") as pool, pytest.raises(GpuinarError, match="A worker died"):
        list(map_chunks(os._exit, [1], pool))
    with ThreadPoolExecutor(1) as threads:
        pass
    with pytest.raises(GpuinarError, match="takes no work"):
        list(map_chunks(abs, [1], threads))


def test_work_that_cannot_be_sent(client):
    with pytest.raises(OptionError, match="cannot be sent"):
        list(map_chunks(id, [threading.Lock()], client))


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("import gpuinar; gpuinar._version.__version__ = '0.0.1'", r"has gpuinar 0\.0\.1"),
        ("sys.modules['gpuinar'] = None", "has no gpuinar"),
        ("import gpuinar.common.errors as e; del e.whole_number", "another build of gpuinar"),
    ],
)
def test_a_worker_with_another_gpuinar_injected(client, fault, message):
    forget = "import sys; [sys.modules.pop(name) for name in list(sys.modules) if name.startswith('gpuinar')]"
    client.run(exec, f"{forget}; {fault}", {})
    try:
        with pytest.raises(GpuinarError, match=f"{message}.*Install gpuinar {gpuinar.__version__}"):
            list(map_chunks(positive, [1], client))
    finally:
        client.run(exec, forget, {})


def test_a_chunk_that_kills_its_dask_worker(client):
    with pytest.raises(GpuinarError, match=r"died, the last at tcp://127\.0\.0\.1"):
        list(map_chunks(os._exit, [1], client))
    assert list(map_chunks(abs, [-1], client)) == [(-1, 1)]


@pytest.mark.parametrize("closed", ["cluster", "client"])
def test_a_cluster_that_closes_during_the_work_and_before_it(tmp_path, closed, monkeypatch):
    monkeypatch.setattr(opening, "_CONNECT_SECONDS", 2)
    with (
        dask_cluster(tmp_path, n_workers=0) as cluster,
        open_executor(scheduler=cluster.scheduler_address) as client,
    ):
        closer = threading.Timer(0.3, {"cluster": cluster, "client": client}[closed].close)
        closer.start()
        for _ in range(2):
            with pytest.raises(GpuinarError, match="cluster has closed"):
                list(map_chunks(abs, [1], client))
            closer.join()


def test_a_scheduler_that_does_not_answer_is_named(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(opening, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        with pytest.raises(OptionError, match="Cannot reach"), open_executor(scheduler=address):
            pass


def test_a_missing_extra_is_named_injected(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(OptionError, match="dask extra"), open_executor(scheduler="unused"):
        pass


def test_a_worker_gets_its_environment_before_jax_is_imported():
    script = "import sys, gpuinar.engine.clusters, gpuinar.engine.clusters; sys.exit('jax' in sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)
