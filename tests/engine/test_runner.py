import json
import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from reference import inar

import gpuinar
from gpuinar.engine import runner
from gpuinar.engine.devices import compile_batched
from gpuinar.engine.fitting import WIDTHS, fitter, pack
from gpuinar.fitter.retry import lbfgs_fit

COUNTS = inar(np.random.default_rng(0), (120, [0.5], 0.5), (130, [0.2, 0.5], 2))


@pytest.fixture
def launches(monkeypatch):
    seen, execute = [], runner._execute
    monkeypatch.setattr(runner, "_execute", lambda launch: seen.append(launch) or execute(launch))
    return seen


def signature(launch):
    return launch.kernel, tuple((np.shape(a), a.dtype.name) for a in jax.tree.leaves(launch[2:]))


def test_four_devices_give_the_answer_of_one():
    code = """if True:
        import json, jax, numpy as np, gpuinar
        from gpuinar.engine import runner
        sharded, execute = set(), runner._execute
        runner._execute = lambda l: (len(l.devices) == 4 and sharded.add(l.kernel)) or execute(l)
        series = np.random.default_rng(0).poisson(np.repeat([2, 6, 3], 50), (5, 150))
        fits = [gpuinar.fit_many(series, device=device, max_order=1) for device in ("cpu", "cpu:2")]
        print(json.dumps([len(sharded), *[[(r.change_points, r.mdl) for r in results] for results in fits]]))
    """
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4"}
    output = subprocess.run([sys.executable, "-c", code], env=environment, check=True, stdout=subprocess.PIPE)
    kernels, four, one = json.loads(output.stdout)
    assert kernels == 4 and four == one and all(len(changes) == 2 for changes, _ in one)


def test_float32_search_is_rescored_in_float64(launches):
    result = gpuinar.fit(COUNTS, precision="float32", dispersion=1)
    assert {launch.shared[0].dtype.name for launch in launches if launch.shared} == {"float32", "float64"}
    assert result.mdl == gpuinar.score(COUNTS, result.change_points, result.orders).mdl
    assert result.mdl == pytest.approx(gpuinar.fit(COUNTS, dispersion=1).mdl)


def test_every_kernel_lowers_for_cuda(launches):
    small = gpuinar.GASettings(islands=4, population=8, max_migrations=1)
    for options in ({"n_changes": 1}, {"precision": "float32"}, {"method": "ga", "ga": small}):
        gpuinar.fit(COUNTS, **options)
    calls = [
        (launch.kernel, launch.shared, launch.items)
        for launch in {signature(x): x for x in launches}.values()
    ]
    assert {getattr(kernel, "func", kernel).__name__ for kernel, _, _ in calls} == {
        "fit_queue",
        "scan",
        "initialise",
        "step",
        "anneal",
    }
    # An accelerator gets wider fitters than the CPU that ran above.
    jobs = list(pack(np.array([(0, 60, width - 1) for width in WIDTHS]), np.ones((4, 1)), "gpu", 1))
    assert [job.kernel for job in jobs] == [fitter(width, "gpu")[0] for width in WIDTHS[::-1]]
    calls += [(job.kernel, launches[0].shared, (job.queues,)) for job in jobs]
    with jax.enable_x64(True):
        for kernel, shared, items in calls:
            batched = jax.jit(compile_batched(kernel, tuple(jax.devices()[:1])).__wrapped__)
            module = jax.export.export(batched, platforms=["cuda"])(shared, items).mlir_module()
            assert all("HIGHEST" in line for line in module.splitlines() if "dot_general " in line)
        rows = np.ones(64), np.ones((64, 21)), np.ones(64, bool), np.ones(21, bool)
        assert jax.export.export(lbfgs_fit, platforms=["cuda"])(*rows).platforms == ("cuda",)


def test_fifty_lengths_share_their_compiled_kernels(launches, compilations):
    rng = np.random.default_rng(1)
    gpuinar.fit(COUNTS)
    compilations.clear()
    for n in np.linspace(500, 1000, 50).astype(int):
        gpuinar.fit(rng.poisson(3, n), dispersion=1)
    assert len(compilations) <= 3
    assert len(set(map(signature, launches))) == len({launch.kernel for launch in launches}) <= 7


def test_series_share_device_batches(launches):
    series = np.random.default_rng(2).poisson(np.repeat([2, 6], 100), (16, 200))
    results = gpuinar.fit_many(series)
    assert len(launches) < sum(result.search.round_trips for result in results) / 2
