"""The card is a stand-in, and so are the children that would try it."""

import sys
from types import SimpleNamespace

import jax
import pytest

import gpuinar
from gpuinar.cli import graph_trial
from gpuinar.engine import graphs, settings


class Card:
    platform = "gpu"

    def __init__(self, kind="NVIDIA H100", version="cuda 13000"):
        self.device_kind = kind
        self.client = SimpleNamespace(platform_version=version)


@pytest.fixture(autouse=True)
def nothing_asked(private_cache, monkeypatch):
    monkeypatch.delenv(graphs.VARIABLE, raising=False)


def test_graphs_are_off_until_asked_for_and_only_for_nvidia(monkeypatch):
    assert settings.compiler_options(Card()) == {}
    monkeypatch.setenv(graphs.VARIABLE, "1")
    assert "WHILE" in settings.compiler_options(Card())["xla_gpu_enable_command_buffer"]
    assert not graphs.are_on(Card("MI300", "rocm 6")) and not graphs.are_on(jax.devices("cpu")[0])
    monkeypatch.setenv(graphs.VARIABLE, "yes")
    with pytest.raises(gpuinar.OptionError, match="1 for on, 0 for off"):
        graphs.are_on(Card())


def test_a_trial_speaks_only_for_its_card_and_versions(monkeypatch):
    assert graphs.record_trial(Card(), passed=True) and graphs.are_on(Card())
    assert not graphs.are_on(Card("NVIDIA H200")) and not graphs.are_on(Card(version="cuda 13010"))
    with monkeypatch.context() as patch:
        patch.setattr(jax, "__version__", "99")
        assert not graphs.are_on(Card())
    monkeypatch.setenv(graphs.VARIABLE, "0")
    assert not graphs.are_on(Card())


CHILD = """
import json, os
answers, seconds = [[[[300], 5.0]]] * 3, 1.0
if os.environ["GPUINAR_CUDA_GRAPHS"] == "1":
    {with_graphs}
print(json.dumps(dict(answers=answers, seconds=seconds)))
"""


@pytest.mark.parametrize(
    ("with_graphs", "words"),
    [
        ("seconds = 0.5", "now on"),
        ("seconds = 0.95", "stay off: they are right, but take 0.950 s"),
        ("seconds, answers = 0.5, answers[:2] + [[[[301], 5.0]]]", "stay off: they change the answers"),
        ("os.kill(os.getpid(), 9)", "stay off: the trial ended with status -9"),
        ("import time; time.sleep(60)", "stay off: the trial did not end"),
    ],
)
def test_the_doctor_turns_graphs_on_only_if_right_and_faster(monkeypatch, with_graphs, words):
    monkeypatch.setattr(
        graph_trial, "_COMMAND", (sys.executable, "-c", CHILD.format(with_graphs=with_graphs))
    )
    monkeypatch.setattr(graph_trial, "_LONGEST_SECONDS", 3)
    assert words in graph_trial.try_graphs("gpu:0", Card())
    assert graphs.are_on(Card()) == (words == "now on")


def test_a_new_trial_forgets_the_last(monkeypatch):
    graphs.record_trial(Card(), passed=True)
    monkeypatch.setattr(jax, "local_devices", lambda: [Card(), Card()])
    assert len(graph_trial.cards_to_try(["cpu:0", "gpu:0", "gpu:1"])) == 1
    assert not graphs.are_on(Card())
