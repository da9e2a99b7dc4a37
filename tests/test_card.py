"""benchmarks/card.py must work on the day that a card is lent, so it runs here on the CPU."""

import importlib
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

BENCHMARKS = Path(__file__).resolve().parents[1] / "benchmarks"
pytestmark = pytest.mark.skipif(os.name != "posix", reason="suspends processes")


@pytest.fixture
def benchmark(monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)
    return importlib.import_module


def test_a_call_ends_in_time_and_the_next_goes_on_without_optional_packages(benchmark, tmp_path):
    for absent in ("platformdirs", "holidays", "openpyxl", "fastcpd"):
        (tmp_path / f"{absent}.py").write_text("raise ImportError")
    rows = tmp_path / "out" / "card.json"

    def call(*flags):
        command = [sys.executable, BENCHMARKS / "card.py", rows.parent, "--device", "cpu", *flags]
        environment = os.environ | {"PYTHONPATH": str(tmp_path)}
        return subprocess.run(command, env=environment, capture_output=True, text=True, check=True).stdout

    assert "Call again with the same OUT for: real, batch-256" in call("--seconds", "2.5")
    assert json.loads(rows.read_text()) == []
    earlier = [
        {"workload": name, "asked_device": "cpu", "graphs": False, "ok": True, "profile": {}}
        for name in benchmark("card").WORKLOADS[1:]
    ]
    rows.write_text(json.dumps(earlier))
    call("--profile")
    real, *others = json.loads(rows.read_text())
    assert others == earlier
    assert real["workload"] == "real" and real["ok"] and real["agrees"] and real["answers"] == 3
    assert real["profile"]["seconds"]["in kernels"] > 0


@pytest.mark.filterwarnings("ignore::gpuinar.GpuinarWarning")
def test_every_workload_gives_answers_that_json_can_hold(benchmark):
    workloads = benchmark("card_workloads").WORKLOADS
    assert tuple(workloads) == benchmark("card").WORKLOADS
    for name, workload in workloads.items():
        answers = workload(True)[1]()
        assert answers and json.loads(json.dumps(answers, allow_nan=False)) == answers, name


def test_a_crash_or_a_hang_costs_one_row(benchmark):
    jobs = benchmark("card_jobs")
    ready = f"print({jobs.READY!r}, flush=True); input(); "
    programs = {
        "crashes": "raise SystemExit('an illegal address')",
        "hangs": "import time; time.sleep(60)",
        "crashes when timed": ready + "raise SystemExit(7)",
        "sound": ready + f"print({jobs.RESULT!r} + '{{\"seconds\": 1}}')",
    }
    planned = [
        jobs.Job(name, [sys.executable, "-c", code], dict(os.environ)) for name, code in programs.items()
    ]
    outcomes = {job.name: job.outcome for job in jobs.run_jobs(planned, 2, time.monotonic() + 50, 2)}
    assert "an illegal address" in outcomes["crashes"]["error"] and "No answer" in outcomes["hangs"]["error"]
    assert "status 7" in outcomes["crashes when timed"]["error"] and outcomes["sound"] == {"seconds": 1}


def test_an_answer_that_differs_from_the_cpus_fails_its_row(benchmark):
    job = benchmark("card_jobs").Job(("real", "with graphs"), [], {})
    job.outcome = {"answers": [[[35], 1.0], [[35], 2.0]], "seconds": 1.0, "repeats": True}
    host = {"answers": [[[35], 1 + 1e-9], [[36], 2.0]], "seconds": 3.0}
    row = benchmark("card").row_of(job, host, "gpu")
    assert (row["ok"], row["differing"], row["speedup"], row["graphs"]) == (False, 1, 3, True)
