"""The second device is the CPU under another name, and its faults are injected."""

import dataclasses

import jax
import pytest

from gpuinar.cli import doctor, graph_trial, main
from gpuinar.questions import fit as api


def test_a_sound_installation_passes(capsys):
    assert main(["doctor"]) == 0
    output = capsys.readouterr().out
    assert f"jax {jax.__version__}" in output and " of 500 MB" in output and "finds both" in output


def test_an_absent_device_fails_after_the_cpu_is_checked(capsys):
    assert main(["doctor", "--device", "cpu:99", "--no-cache"]) == 1
    output = capsys.readouterr().out
    assert "no device 'cpu:99'" in output and "Cache     off" in output and "finds both" in output


def crash(result):
    raise RuntimeError("an illegal memory access")


@pytest.mark.parametrize(
    ("fault", "status", "words"),
    [
        (lambda result: result, 0, "agrees with the CPU"),
        (lambda result: dataclasses.replace(result, mdl=result.mdl + 1e-3), 1, "and the CPU changes"),
        (crash, 1, "FAILED: RuntimeError: an illegal memory access"),
    ],
)
def test_a_card_is_held_to_the_cpus_answer(monkeypatch, capsys, fault, status, words):
    def fit(counts, device, real=api.fit, **options):
        result = real(counts, device="cpu:0", **options)
        return result if device == "cpu:0" else fault(result)

    monkeypatch.setattr(api, "fit", fit)
    monkeypatch.setattr(doctor, "_devices", lambda asked: ({"cpu:0": "cpu", "gpu:0": "gpu:0 (A100)"}, []))
    assert main(["doctor"]) == status
    assert words in capsys.readouterr().out.partition("\ngpu:0 (A100)")[2]


def test_the_child_that_tries_graphs_gives_the_known_answer_in_every_run():
    trial = graph_trial._in_child("cpu", {})
    points = [run[0][0] for run in trial["answers"]]
    assert points == [pytest.approx([300, 700], abs=5)] * 4 and trial["seconds"] > 0
