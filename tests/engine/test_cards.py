"""No card is used here: the list of cards is injected, and the tests read what each worker is told."""

import os
import subprocess
import time
from concurrent.futures import wait

import pytest

from gpuinar.engine.clusters import open_executor, worker_environments

CARD, SHARE, CLAIM = "CUDA_VISIBLE_DEVICES", "XLA_PYTHON_CLIENT_MEM_FRACTION", "XLA_PYTHON_CLIENT_PREALLOCATE"
HALF = {SHARE: "0.375", CLAIM: "false"}


@pytest.fixture(autouse=True)
def two_cards(monkeypatch):
    for name in (SHARE, CLAIM, "XLA_CLIENT_MEM_FRACTION"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv(CARD, "3, GPU-5e")


@pytest.mark.parametrize(
    ("workers", "device", "expected"),
    [
        (2, None, [{CARD: "3"}, {CARD: "GPU-5e"}]),
        (3, "gpu", [{CARD: "3", **HALF}, {CARD: "GPU-5e"}, {CARD: "3", **HALF}]),
        (2, "gpu:1", [HALF] * 2),
        (2, "cpu", [{"JAX_PLATFORMS": "cpu"}] * 2),
    ],
)
def test_each_worker_has_a_card_or_a_share(workers, device, expected):
    assert worker_environments(workers, device) == expected


def test_hidden_cards_stay_hidden_and_own_limits_stand(monkeypatch):
    monkeypatch.setenv(CARD, "-1,0")
    monkeypatch.setenv("XLA_CLIENT_MEM_FRACTION", "0.2")
    monkeypatch.setenv(CLAIM, "true")
    assert worker_environments(2, None) == [{}, {}]


def test_the_driver_lists_the_cards(monkeypatch):
    monkeypatch.delenv(CARD)
    listing = "GPU 0: NVIDIA A100 (UUID: GPU-1)\nGPU 1: NVIDIA A100 (UUID: GPU-2)\n"
    monkeypatch.setattr(subprocess, "run", lambda *_, **__: subprocess.CompletedProcess([], 0, listing))
    assert worker_environments(2, None) == [{CARD: "0"}, {CARD: "1"}]


def test_the_processes_of_a_real_pool_get_different_cards():
    seen = set()
    with open_executor(workers=2) as pool:
        for _ in range(300):
            busy = pool.submit(time.sleep, 0.05)
            seen.add(pool.submit(os.getenv, CARD).result())
            wait([busy])
            if len(seen) > 1:
                break
    assert seen == {"3", "GPU-5e"}
