"""``gpuinar simulate``."""

import io
import json

import numpy as np
import pandas as pd
import pytest

import gpuinar
from gpuinar.cli import main
from gpuinar.study import Regime, Scenario, read_settings

TOML = """
scenarios = ["anneal"]
[[scenario]]
name = "step"
regimes = [{ alpha = [0.3], gamma = 1 }, { alpha = [0.3], gamma = 30 }]
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "own.toml").write_text(TOML)
    return tmp_path


def test_fit_reads_what_simulate_writes(capsys):
    assert (
        main(["simulate", "own.toml", "--name", "step", "-n", "100", "--seed", "3", "-o", "counts.csv"]) == 0
    )
    assert capsys.readouterr() == ("", "True change points: [50]; orders: [1, 1]\n")
    assert main(["fit", "counts.csv", "--dispersion", "1", "--json"]) == 0
    fitted = json.loads(capsys.readouterr().out)
    truth = gpuinar.simulate(Scenario([Regime([0.3], 1), Regime([0.3], 30)]), 100, seed=3)
    assert (fitted["n"], fitted["total"], fitted["change_points"]) == (100, truth.counts.sum(), [50])


def test_replicates_make_a_long_table_on_standard_output(capsys):
    assert main(["simulate", "biinar2", "-n", "60", "--replicates", "3"]) == 0
    table = pd.read_csv(io.StringIO(capsys.readouterr().out))
    wide = table.pivot(index="replicate", columns="time", values="count")
    np.testing.assert_array_equal(wide, gpuinar.simulate("biinar2", 60, replicates=3).counts)


def test_the_terms_are_columns_of_the_file(capsys, folder):
    terms = "exposure = { start = 1, end = 4 }\ncovariates = { name = '=heat', ratio = 2 }\n"
    (folder / "own.toml").write_text(TOML + terms + "spikes = { ratio = 9, position = 3 }")
    assert main(["simulate", "own.toml", "--name", "step", "-n", "60", "--replicates", "2"]) == 0
    printed = capsys.readouterr()
    truth = gpuinar.simulate(read_settings("own.toml")["scenarios"][1], 60, replicates=2)
    second = pd.read_csv(io.StringIO(printed.out)).query("replicate == 1")
    expected = np.c_[truth.counts[1], truth.exposure, truth.covariates]
    np.testing.assert_allclose(second[["count", "exposure", "'=heat"]], expected)
    assert "spikes: [3]" in printed.err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("binar", "Choose from biinar1"),
        ("biinar1 -n 0", "n must be"),
        ("biinar1 --name step", "Leave it out"),
        ("biinar1 -o absent/counts.csv", "Cannot write"),
        ("absent.toml", "Cannot read"),
        ("own.toml", "--name: anneal, step"),
        ("own.toml --name step -o own.toml", "would overwrite"),
    ],
)
def test_mistakes(capsys, folder, arguments, message):
    assert main(["simulate", *arguments.split()]) == 2
    assert message in capsys.readouterr().err
    assert (folder / "own.toml").read_text() == TOML
