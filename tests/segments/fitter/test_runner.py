import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from reference import inar

import gpuinar

COUNTS = inar(np.random.default_rng(0), (120, [0.5], 0.5), (130, [0.2, 0.5], 2))


def test_four_devices_give_the_answer_of_one():
    code = """if True:
        import json, jax, numpy as np, gpuinar
        from watching import watching
        events = []
        series = np.random.default_rng(0).poisson(np.repeat([2, 6, 3], 50), (5, 150))
        with watching(events.append):
            fits = [gpuinar.fit_many(series, device=device, model="plain") for device in ("cpu", "cpu:0")]
            fits.append(gpuinar.fit_many(series, device="cpu", model="plain", method="exact"))
        sharded = {e.program.kernel.func.__name__ for e in events if e.program and e.program.split}
        print(json.dumps([sorted(sharded), *[[(r.change_points, r.mdl) for r in part] for part in fits]]))
    """
    environment = os.environ | {
        "JAX_NUM_CPU_DEVICES": "4",
        "PYTHONPATH": str(Path(__file__).parents[2] / "support"),
    }
    output = subprocess.run([sys.executable, "-c", code], env=environment, check=True, stdout=subprocess.PIPE)
    kernels, four, one, exact = json.loads(output.stdout)
    assert kernels == ["each_series", "fit_share"] and four == one
    assert all(len(a[0]) == 2 and a[0] == b[0] for a, b in zip(one, exact, strict=True))


def test_float32_search_is_rescored_in_float64(launches):
    result = gpuinar.fit(COUNTS, precision="float32", dispersion=1)
    assert launches[0].kernel.keywords["kernel"].keywords["shape"].precision == "float32"
    assert result.mdl == gpuinar.score(COUNTS, result.change_points, result.orders).mdl
    assert result.mdl == pytest.approx(gpuinar.fit(COUNTS, dispersion=1).mdl)


def test_fifty_lengths_share_one_program(launches):
    rng = np.random.default_rng(1)
    for n in np.linspace(257, 1024, 50).astype(int):
        gpuinar.fit(rng.poisson(3, n), dispersion=1)
    assert len(launches) == 50 and len({repr((one.kernel, one.shapes)) for one in launches}) == 1


def test_series_share_launches(launches):
    series = np.random.default_rng(2).poisson(np.repeat([2, 6], 100), (256, 200))
    results = gpuinar.fit_many(series, dispersion=1.1, chunk_size=256)
    assert len(launches) <= 32 and {result.search.round_trips for result in results} == {1}


def test_summaries_share_one_fitter(launches):
    results = [gpuinar.fit(counts, dispersion=1) for counts in (COUNTS, COUNTS[:120])]
    assert [bool(result.change_points) for result in results] == [True, False]
    launches.clear()
    for result in results:
        result.summary()
    assert len({repr(one.shapes) for one in launches if one.kernel.func.__name__ == "fit_share"}) == 1
