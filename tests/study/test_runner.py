"""Running, killing, resuming and distributing studies."""

import os
import subprocess
import sys
import time
from concurrent.futures import BrokenExecutor, Executor, ThreadPoolExecutor

import pandas as pd
import pytest

import gpuinar
from gpuinar.engine.clusters import open_executor
from gpuinar.study import (
    Covariate,
    Exposure,
    Method,
    Regime,
    Scenario,
    Season,
    Spike,
    load_study,
    read_settings,
    run_study,
)

# The exact search at one order compiles least, and each new process here has to compile.
TOML = """
scenarios = ["biinar1"]
sizes = [100]
replicates = 40
seed = 5
method = [{ name = "quick", method = "exact", max_order = 1, dispersion = 1 }]
"""


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    path = tmp_path_factory.mktemp("settings") / "study.toml"
    path.write_text(TOML)
    return path


@pytest.fixture(scope="module")
def serial(file):
    return run_study(**read_settings(file), chunk_size=8)


def assert_same(first, second):
    """Everything but the timings."""
    for table in (
        lambda study: study.runs().drop(columns="seconds"),
        lambda study: study.estimates(),
        lambda study: study.summary().query("quantity != 'seconds'"),
    ):
        pd.testing.assert_frame_equal(table(first), table(second), check_exact=True)


def saved_chunks(directory):
    return {path: path.read_bytes() for path in directory.glob("chunks/[0-9]*.json")}


def wait_for_chunks(directory, count, still_running):
    while len(saved_chunks(directory)) < count:
        assert still_running()
        time.sleep(0.005)


@pytest.mark.filterwarnings("ignore::gpuinar.GpuinarWarning")  # A study silences advice on single fits.
def test_every_method_fits_the_series_that_simulate_gives():
    small = gpuinar.GASettings(islands=4, population=8, max_migrations=1)
    methods = [
        "plain",
        Method("known", replicates=2, model="plain", method="exact", max_order=1, n_changes="known"),
        Method("penqlik-1", replicates=2, penalty="log"),
        Method("ga", replicates=1, ga=small),
    ]
    runs = run_study("biinar2", 100, methods, replicates=3, seed=2).runs()
    assert runs["replicate"].tolist() == [0, 1, 2, 0, 1, 0, 1, 0]
    direct = {
        "plain": lambda counts: gpuinar.fit(counts, model="plain"),
        "known": lambda counts: gpuinar.fit(counts, model="plain", method="exact", max_order=1, n_changes=2),
        "penqlik-1": lambda counts: gpuinar.penqlik(counts, penalty="log"),
        "ga": lambda counts: gpuinar.fit(counts, method="ga", dispersion=1, ga=small),
    }
    counts = gpuinar.simulate("biinar2", 100, replicates=3, seed=2).counts
    for run in runs.itertuples():
        result = direct[run.method](counts[run.replicate])
        assert (run.change_points, run.orders) == (result.change_points, result.orders)
        assert (run.mdl, run.annealing_wins) == (pytest.approx(result.mdl), result.search.annealing_wins)


def test_estimates_are_those_of_the_fit():
    scenario = Scenario([Regime([0.5], 1), Regime([0.3], 9)])
    options = {"model": "plain", "method": "exact", "max_order": 1, "n_changes": 1}
    rows = run_study(scenario, 100, Method("own", **options), replicates=2).estimates()
    last = gpuinar.fit(gpuinar.simulate(scenario, 100, replicates=2).counts[1], **options).segments[1]
    rows = rows.query("replicate == 1 and segment == 2").set_index("quantity")[["truth", "estimate", "se"]]
    assert rows.loc["alpha"].tolist() == pytest.approx([0.3, last.alpha[0], last.alpha_se[0]])
    assert rows.loc["gamma"].tolist() == pytest.approx([9, last.gamma, last.gamma_se])


def test_the_field_models_terms_reach_the_fit_and_are_measured():
    scenario = Scenario(
        [Regime([0.3], 4), Regime([0.3], 20)],
        seasons=Season(7, ratio=4),
        exposure=Exposure(1, 3),
        covariates=Covariate("heat", 1.4),
        kappa=0.05,
        spikes=Spike(100, position=20),
    )
    blind = Method("blind", exposure=False, covariates=False, replicates=1)
    study = run_study(scenario, 300, [Method("told", season="known"), blind], replicates=2)
    truth = gpuinar.simulate(scenario, 300, replicates=2)
    told = [
        gpuinar.fit(x, exposure=truth.exposure, covariates=truth.covariates, season=7) for x in truth.counts
    ]
    assert study.runs()["mdl"].tolist() == pytest.approx(
        [r.mdl for r in (*told, gpuinar.fit(truth.counts[0]))]
    )
    values = study.summary().query("method == 'told'").set_index(["quantity", "statistic"])["value"].to_dict()
    assert values["changes", "right"] == values["spikes", "found"] == 1
    assert values["spikes", "spurious"] == 0
    assert values["kappa", "bias"] == pytest.approx((told[0].kappa + told[1].kappa) / 2 - 0.05)


def test_beta_is_measured():
    scenario = Scenario([Regime([0.3], 1, beta=0.6)])
    options = {"model": "plain", "max_order": 1, "n_changes": 0}
    methods = [Method("with", feedback=True, **options), Method("without", **options)]
    study = run_study(scenario, 1000, methods, replicates=1)
    (segment,) = gpuinar.fit(gpuinar.simulate(scenario, 1000).counts, feedback=True, **options).segments
    rows = study.estimates().query("quantity == 'beta'")[["truth", "estimate", "se"]].fillna(-1)
    assert rows.values.ravel().tolist() == pytest.approx([0.6, segment.beta, segment.beta_se, 0.6, 0, -1])
    assert segment.beta == pytest.approx(0.6, abs=0.15)
    assert study.summary().query("statistic == 'chosen'")["value"].tolist() == [1, 0]


def test_the_studys_device_is_every_methods(launches):
    method = Method("own", method="exact", max_order=1, dispersion=1, device="gpu:7")
    assert run_study("biinar1", 100, method, replicates=2, device="cpu").complete
    assert {device.platform for program in launches for device in program.devices} == {"cpu"}


def test_lost_workers_come_with_the_way_to_resume_injected():
    class Lost(Executor):
        def submit(self, *_):
            raise BrokenExecutor

    with pytest.raises(gpuinar.GpuinarError, match=r"A worker died.*resumes when run again"):
        run_study("biinar1", 100, executor=Lost())


def test_failed_fits_are_counted_and_kept(tmp_path):
    with pytest.warns(gpuinar.GpuinarWarning, match="leave out: 4"):
        study = run_study(
            "biinar1", 30, [Method("many", n_changes=15), "penqlik-1"], replicates=2, directory=tmp_path
        )
    assert study.runs()["error"].notna().all() and study.estimates().empty
    assert study.summary().query("quantity == 'failed'")["value"].tolist() == [1, 1]
    with pytest.warns(gpuinar.GpuinarWarning):
        assert_same(load_study(tmp_path), study)


def test_a_killed_study_resumes_to_the_same_result(file, serial, tmp_path):
    script = "import sys; from gpuinar.study import *; "
    script += "run_study(**read_settings(sys.argv[1]), directory=sys.argv[2], chunk_size=2)"
    with subprocess.Popen([sys.executable, "-c", script, file, tmp_path]) as process:
        try:
            wait_for_chunks(tmp_path, 2, lambda: process.poll() is None)
        finally:
            process.kill()
    assert not load_study(tmp_path).complete
    min(saved_chunks(tmp_path)).unlink()  # A gap, as when chunks finish out of order.
    (tmp_path / "chunks" / ".0000-000000.json.draft.tmp").write_text('{"study": "')
    before = saved_chunks(tmp_path)
    assert_same(run_study(**read_settings(file), directory=tmp_path, chunk_size=5), serial)
    assert before.items() < saved_chunks(tmp_path).items()
    assert_same(load_study(tmp_path), serial)


def test_threads_give_the_serial_result(file, serial):
    with ThreadPoolExecutor(2) as threads:
        assert_same(run_study(**read_settings(file), executor=threads), serial)


def test_local_processes_give_the_serial_result(file, serial):
    with open_executor(workers=2) as pool:
        assert_same(run_study(**read_settings(file), executor=pool), serial)


def test_dask_gives_the_serial_result_when_a_worker_is_killed(file, serial, tmp_path):
    distributed = pytest.importorskip("distributed")
    import psutil

    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        local_directory=str(file.parent / "dask"),
    )
    with (
        cluster,
        open_executor(scheduler=cluster.scheduler_address) as client,
        ThreadPoolExecutor(1) as thread,
    ):
        pids = client.run(os.getpid)
        running = thread.submit(
            run_study, **read_settings(file), directory=tmp_path, executor=client, chunk_size=1
        )
        wait_for_chunks(tmp_path, 1, lambda: not running.done())
        busy = max(client.processing().items(), key=lambda item: len(item[1]))
        psutil.Process(pids[busy[0]]).kill()
        assert busy[1] and len(saved_chunks(tmp_path)) < 40
        assert_same(running.result(timeout=300), serial)
        assert busy[0] not in client.nthreads()
    assert_same(load_study(tmp_path), serial)
