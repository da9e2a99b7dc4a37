import threading
import time

import pytest

from gpuinar.common import progress
from gpuinar.engine.devices import select_devices
from gpuinar.engine.launch import launch


@pytest.fixture
def watched(monkeypatch):
    monkeypatch.setattr(progress, "_person_is_watching", lambda: True)
    monkeypatch.setattr(progress, "_DELAY_SECONDS", 0.02)
    monkeypatch.setattr(progress, "_TICK_SECONDS", 0.01)


def said(capsys, words, seconds=20):
    """Whether the words appear while this thread does nothing to the bar."""
    text, end = "", time.monotonic() + seconds
    while words not in text and time.monotonic() < end:
        time.sleep(0.01)
        text += capsys.readouterr().err
    return words in text


def test_a_bar_names_its_stage_its_share_and_any_compiling(watched, capsys):
    with progress.progress_bar(None) as bar:
        assert said(capsys, "Fitting [00:0")
        bar.begin("Series", 4)
        bar.advance()
        assert said(capsys, "Series:  25%")
        with progress.compiling():
            assert said(capsys, "Compiling, once for this size")
        assert said(capsys, "Series")
    assert "gpuinar-progress" not in [thread.name for thread in threading.enumerate()]


def test_a_kernel_that_compiles_outside_any_bar_says_so(watched, capsys):
    heard = []

    def kernel(value):
        heard.append(said(capsys, "Compiling, once for this size"))
        return value + 1

    assert launch(kernel, 1, devices=select_devices("cpu")) == 2 and heard == [True]


def test_progress_false_silences_the_compiler_too(watched, capsys):
    with progress.progress_bar(False), progress.compiling(), progress.waiting("Anything"):
        time.sleep(0.2)
    assert capsys.readouterr().err == ""


def test_a_short_wait_says_nothing(watched, capsys, monkeypatch):
    monkeypatch.setattr(progress, "_DELAY_SECONDS", 60)
    with progress.waiting("Anything"):
        time.sleep(0.05)
    assert capsys.readouterr().err == ""
