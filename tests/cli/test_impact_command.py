import io
import json

import numpy as np
import pandas as pd
import pytest

import gpuinar
from gpuinar.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::gpuinar.GpuinarWarning")
MONTHS = pd.period_range("2010-01", periods=72, freq="M", name="month")
TABLE = pd.DataFrame(np.random.default_rng(0).poisson(300, (72, 3)), MONTHS, ["cases", "other_a", "other_b"])


def test_the_example(capsys, tmp_path):
    assert (
        main(["impact", "--example", "seatbelts", "--start", "1983-02", "--plot", f"{tmp_path}/a.svg"]) == 0
    )
    assert "From 1983-02 to 1984-12 there were" in capsys.readouterr().out and (tmp_path / "a.svg").exists()


def test_controls_by_pattern_give_the_library_s_answer(capsys, tmp_path):
    TABLE.to_csv(file := tmp_path / "wide.csv")
    flags = ["--start", "2015", "--transition", "2", "--controls", "other_*", "--json"]
    assert main(["impact", str(file), *flags]) == 0
    printed, found = (
        json.loads(capsys.readouterr().out),
        gpuinar.impact(TABLE, 60, transition=2, controls="other_*"),
    )
    assert printed["low"] == pytest.approx(found.low) and len(printed["controls"]) == 3


def test_a_group_may_be_a_control_and_one_that_fails_stops_no_other(capsys, tmp_path):
    TABLE.assign(other_b=0).melt(var_name="site", ignore_index=False).to_csv(file := tmp_path / "long.csv")
    assert (
        main(["impact", str(file), "--group", "site", "--start", "60", "--controls", "other_a", "--csv"]) == 2
    )
    out, err = capsys.readouterr()
    rows, found = pd.read_csv(io.StringIO(out)), gpuinar.impact(TABLE["cases"], 60, controls=TABLE["other_a"])
    np.testing.assert_allclose(rows["counterfactual"], found.counterfactual)
    assert "error: other_b: Every count before 2015-01 is zero" in err


@pytest.mark.parametrize(
    ("flags", "words"),
    [(["--until", "1850"], "--until 1850 is outside"), (["--controls", "x"], "neither a column")],
)
def test_mistakes_name_the_flag(capsys, flags, words):
    assert main(["impact", "--example", "coal", "--start", "1892", *flags]) == 2
    assert words in capsys.readouterr().err


def test_a_year_is_a_year_in_a_file_with_that_many_rows(capsys, tmp_path):
    days = pd.date_range("2016-01-01", periods=2500, name="date")
    pd.Series(np.random.default_rng(0).poisson(9, 2500), days, name="n").to_csv(
        file := tmp_path / "daily.csv"
    )
    assert main(["impact", str(file), "--start", "2020", "--until", "2020-02"]) == 0
    assert "From 2020-01-01 to 2020-02-29 " in capsys.readouterr().out


def test_csv_is_utf_8_whatever_the_terminal_s_encoding(tmp_path, monkeypatch):
    TABLE[["cases"]].set_axis(["Łódź"], axis=1).to_csv(file := tmp_path / "one.csv")
    monkeypatch.setattr(
        "sys.stdout", terminal := io.TextIOWrapper(io.BytesIO(), "latin-1", write_through=True)
    )
    assert main(["impact", str(file), "--start", "2015", "--csv"]) == 0
    assert "Łódź" in terminal.buffer.getvalue().decode("utf-8")
