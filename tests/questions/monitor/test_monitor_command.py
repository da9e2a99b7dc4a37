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


def long_file(tmp_path):
    """The rows of one segment stop a year early, just after a burst."""
    rows = TABLE["quiet"].rename("count").reset_index()
    stopped = rows[:150].assign(count=np.where(np.arange(150) < 149, rows["count"][:150], 300))
    pd.concat([rows.assign(site="open"), stopped.assign(site="stopped")]).to_csv(
        tmp_path / "a.csv", index=False
    )
    return ["monitor", str(tmp_path / "a.csv"), "--group", "site", "--quiet"]


def test_a_stale_series_is_named_and_signalled(capsys, tmp_path):
    command = long_file(tmp_path)
    assert main([*command, "--exit-on", "new"]) == 0
    out, err = capsys.readouterr()
    assert "0 with alarms, 1 without, 1 not judged" in out and "stopped: The series is stale" in err
    assert main([*command, "--exit-on", "new", "--exit-on", "stale"]) == 3
    assert main([*command, "--exit-on", "stale", "--missing", "zero"]) == 0
    assert main([*command, "--exit-on", "alarm", "--missing", "zero", "--direction", "down"]) == 3


def test_one_picture_holds_the_watchlist(tmp_path):
    assert main([*long_file(tmp_path), "--since", "2022", "--plot", str(tmp_path / "all.svg")]) == 0
    assert "stopped (stale)" in (tmp_path / "all.svg").read_text()


def test_a_picture_that_fails_costs_no_alarm(capsys, file):
    command = ["monitor", file, "--exit-on", "alarm", "--plot", f"{file}/a.png", "--column"]
    assert main([*command, "=busy"]) == 3 and "picture or page was not written" in capsys.readouterr().err
    assert main([*command, "quiet"]) == 2


def test_a_list_of_events_that_stops_alarms_until_a_given_date(capsys, tmp_path):
    days = pd.date_range("2024-01-01", periods=100, name="date")
    days.repeat(np.random.default_rng(0).poisson(20, 100)).to_frame().to_csv(tmp_path / "a.csv", index=False)
    command = [
        "monitor",
        str(tmp_path / "a.csv"),
        "--events",
        "day",
        "--direction",
        "down",
        "--exit-on",
        "alarm",
    ]
    assert [main(command), main([*command, "--until", "2024-04-12"])] == [0, 3]
    for until, length in (("2024-04", 121), ("2024-02-01", 32)):
        counts = gpuinar.read_counts(tmp_path / "a.csv", events="D", until=until, quiet=True)
        assert len(counts) == length and not counts[100:].any()
