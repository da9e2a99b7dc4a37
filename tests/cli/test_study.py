"""``gpuinar study``."""

import pandas as pd
import pytest

from gpuinar.cli import main
from gpuinar.study import load_study, read_settings, run_study

TOML = """
sizes = [100]
replicates = 3
[[scenario]]
name = "=step"
regimes = [{ alpha = [0.3], gamma = 1 }, { alpha = [0.3], gamma = 30 }]
[[method]]
name = "quick"
model = "plain"
method = "exact"
max_order = 1
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "own.toml").write_text(TOML)
    return tmp_path


def study(arguments):
    return main(["study", "-o", "out", *arguments.split()])


def test_the_tables_are_those_of_the_function(capsys):
    assert study("own.toml --progress") == 0
    printed = capsys.readouterr()
    assert "right changes" in printed.out and "Fitting" in printed.err
    expected = run_study(**read_settings("own.toml"))
    summary, runs = pd.read_csv("out/summary.csv"), pd.read_csv("out/runs.csv", dtype={"orders": str})
    untimed = summary["quantity"] != "seconds"
    pd.testing.assert_series_equal(summary["value"][untimed], expected.summary()["value"][untimed])
    assert [tuple(map(int, text.split())) for text in runs["orders"]] == expected.runs()["orders"].tolist()
    assert len(pd.read_csv("out/estimates.csv")) == len(expected.estimates()) > 0
    assert set(runs["scenario"]) == {"'=step"}


def test_options_override_the_file_and_the_directory_alone_resumes(capsys, folder):
    assert study("own.toml --scenarios biinar1 =step --methods quick:2 --seed 4 --chunk-size 1") == 0
    first = load_study("out").runs()
    assert first["scenario"].tolist() == ["biinar1", "biinar1", "=step", "=step"]
    (folder / "out/chunks/0001-000001.json").unlink()
    assert study("") == 0
    pd.testing.assert_frame_equal(
        load_study("out").runs().drop(columns="seconds"), first.drop(columns="seconds")
    )
    assert "3 of 4 fits are already done" in capsys.readouterr().err
    assert study("--methods quick:3 --device cpu") == 0
    assert "4 of 6 fits are already done" in capsys.readouterr().err
    assert study("--seed 5") == 2
    assert "seed 4, not 5" in capsys.readouterr().err


def test_failed_fits_set_the_exit_status(capsys):
    assert study("--scenarios biinar1 --sizes 30 --replicates 2 --methods penqlik-1") == 1
    assert "slope heuristic" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "nothing to resume"),
        ("--sizes 100", "Give --scenarios"),
        ("own.toml --replicates 1000000000", "at most 10,000,000"),
        ("own.toml --device cpu:99", "no device"),
        ("--scenarios biinar1", "Give --sizes"),
        ("own.toml --methods fast", "Unknown method"),
        ("own.toml --methods ga:0", "replicates must be"),
        ("own.toml --workers 0", "workers must be"),
        ("absent.toml", "Cannot read"),
    ],
)
def test_a_mistake_leaves_nothing_behind(capsys, folder, arguments, message):
    assert study(arguments) == 2
    assert message in capsys.readouterr().err
    assert not (folder / "out").exists()
