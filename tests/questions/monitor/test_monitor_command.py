import io
import json

import numpy as np
import pandas as pd
import pytest

import gpuinar
from gpuinar.cli import main

WEEKS = pd.date_range("2020-01-06", periods=200, freq="W-MON", name="date")
TABLE = pd.DataFrame(np.random.default_rng(0).poisson(30, (200, 2)), WEEKS, ["quiet", "=busy"])
TABLE.iloc[-2:, 1] = 90


@pytest.fixture
def file(tmp_path):
    TABLE.assign(late=np.where(np.arange(200) > 195, 3, np.nan)).to_csv(tmp_path / "wide.csv")
    return str(tmp_path / "wide.csv")


def test_a_scheduled_job_is_silent_without_an_alarm_and_signals_one(capsys, file):
    assert main(["monitor", file, "--column", "quiet", "--quiet", "--exit-on", "alarm"]) == 0
    assert capsys.readouterr() == ("", "")
    busy = ["monitor", file, "--column", "=busy", "--quiet"]
    flags = ([], ["--exit-on", "alarm"], ["--exit-on", "new"], ["--exit-on", "new", "--since", "-2"])
    assert [main([*busy, *each]) for each in flags] == [0, 3, 0, 3]
    assert "continuing alarm: a burst up that began at 2023-10-23" in " ".join(
        capsys.readouterr().out.split()
    )


def test_json_is_the_library_s_answer(capsys, file, tmp_path):
    flags = ["--since", "2023", "--exclude", "2020-03..2020-09", "--direction", "both", "--json"]
    assert main(["monitor", file, "--column", "=busy", *flags, "--plot", f"{tmp_path}/a.svg", "--log"]) == 0
    found = gpuinar.monitor(TABLE["=busy"], "2023", exclude=("2020-03", "2020-09"), direction="both")
    assert json.loads(capsys.readouterr().out) == found.to_dict() and (tmp_path / "a.svg").exists()


def test_several_series_as_csv_and_one_that_fails(capsys, file):
    assert main(["monitor", file, "--all-columns", "--false-discoveries", "0.1", "--csv"]) == 2
    out, err = capsys.readouterr()
    rows = pd.read_csv(io.StringIO(out))
    assert rows["name"].tolist() == ["quiet", "'=busy"] and rows["discovery"].tolist() == [False, True]
    assert "error: late: There is too little history" in err
    assert main(["monitor", file, "--all-columns", "--exit-on", "alarm"]) == 3


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--since", "2030"], "--since 2030 is after the last period"),
        (["--false-alarms", "5"], "--false-alarms must be"),
        (["--false-discoveries", "0.1"], "needs several series"),
    ],
)
def test_mistakes_name_the_flag(capsys, flags, words):
    assert main(["monitor", "--example", "coal", *flags]) == 2
    assert words in capsys.readouterr().err
