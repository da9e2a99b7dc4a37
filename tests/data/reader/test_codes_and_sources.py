"""Coded periods, odd headers, and sources other than one file."""

import io

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import gpuinar
from gpuinar import DataError, GpuinarWarning
from gpuinar.cli import main

COUNTS = np.random.default_rng(0).poisson(20, 60)
SUNDAYS = pd.date_range("2023-01-01", periods=60, freq="7D")


def read(header, labels, counts=COUNTS, **options):
    rows = [f'"{label}",{count}' for label, count in zip(labels, counts, strict=True)]
    return gpuinar.read_counts(io.StringIO("\n".join([header, *rows])), quiet=True, **options)


def weeks(form):
    return [form.format(day, day + pd.Timedelta(days=6), n % 52 + 1) for n, day in enumerate(SUNDAYS)]


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (weeks("{0:%Y-%m-%d},{1:%Y-%m-%d}"), SUNDAYS.to_period("W-SAT")),
        (weeks("{0:%d/%m/%Y},{1:%d/%m/%Y}"), SUNDAYS.to_period("W-SAT")),
        (weeks("W{2} {0:%Y-%m-%d} - {1:%Y-%m-%d}"), SUNDAYS.to_period("W-SAT")),
        (weeks("Week {2} ({0:%d.%m.%Y} - {1:%d.%m.%Y})"), SUNDAYS.to_period("W-SAT")),
        (weeks("{1:%Y}SunW{2}"), SUNDAYS.to_period("W-SAT")),
        (
            [f"{2018 + n // 12}MM{n % 12 + 1:02}" for n in range(60)],
            pd.period_range("2018", periods=60, freq="M"),
        ),
        (
            [f"{2008 + n // 4}KW{n % 4 + 1:02}" for n in range(60)],
            pd.period_range("2008", periods=60, freq="Q"),
        ),
        ([f"{1960 + n}JJ00" for n in range(60)], range(1960, 2020)),
        (
            [f"{day:%d/%m}/2567" for day in pd.date_range("2024-02-01", periods=60)],
            pd.date_range("2024-02-01", periods=60),
        ),
    ],
)
def test_coded_periods(labels, expected):
    series = read("period,visits", labels)
    assert series.index.tolist() == list(expected) and series.tolist() == COUNTS.tolist()


def test_a_last_column_with_no_name_and_columns_of_one_code():
    rows = [f"{day:%Y-%m-%d},knitting,{count}" for day, count in zip(SUNDAYS, COUNTS, strict=True)]
    read_back = gpuinar.read_counts(io.StringIO("\n".join(["mon,Topic,", *rows])), group="Topic", quiet=True)
    assert read_back["knitting"].tolist() == COUNTS.tolist()
    coded = pd.DataFrame({"MEASURE": 4, "TIME_PERIOD": SUNDAYS, "permits": COUNTS, "UNIT_MULT": 0})
    assert gpuinar.read_counts(coded, quiet=True).tolist() == COUNTS.tolist()


def test_a_counter_that_restarts():
    totals = np.concatenate([5000 + COUNTS[:25].cumsum(), COUNTS[25:].cumsum()])
    with pytest.warns(GpuinarWarning, match="running totals"):
        read("date,value", SUNDAYS, totals)
    assert read("date,value", SUNDAYS, totals, cumulative=True)[1:].tolist() == COUNTS[1:].tolist()
    totals[10] = 7  # A mistyped total is no restart.
    with pytest.raises(DataError, match="negative"):
        read("date,value", SUNDAYS, totals, cumulative=True)


def test_events_in_a_frame_some_with_no_time_of_day():
    days = pd.date_range("2021-04-13", periods=60).repeat(COUNTS)
    events = pd.DataFrame(
        {"Date": days.strftime("%Y-%m-%d"), "Time": np.resize(["06:43", "18:10", ""], len(days))}
    )
    assert gpuinar.read_counts(events, events="day", quiet=True).tolist() == COUNTS.tolist()
    with pytest.raises(DataError, match="part of the time is empty"):
        gpuinar.read_counts(events, events="hour", quiet=True)


def test_a_partitioned_folder(tmp_path):
    frame = pd.DataFrame({"date": SUNDAYS.repeat(2), "site": ["a", "b"] * 60, "count": COUNTS.repeat(2)})
    frame.to_parquet(tmp_path, partition_cols=["site"], index=False)
    series = gpuinar.read_counts(tmp_path, group="site", quiet=True)
    assert {name: each.tolist() for name, each in series.items()} == dict.fromkeys("ab", COUNTS.tolist())


@pytest.mark.parametrize("version", [5, 8])
def test_a_transport_file_keeps_its_last_rows(tmp_path, version):
    frame = pd.DataFrame(
        {"year": np.arange(1960.0, 2020), "count": 1.0 * COUNTS, "note": ["x" * 40] + [""] * 59}
    )
    pyreadstat.write_xport(frame, str(tmp_path / "a.xpt"), file_format_version=version)
    assert gpuinar.read_counts(tmp_path / "a.xpt", quiet=True).tolist() == COUNTS.tolist()


@pytest.mark.parametrize("twin", ["CAFÉ", "Cafe\u0301", "Café."])
def test_groups_that_look_alike_are_named(twin):
    frame = pd.DataFrame({"date": SUNDAYS, "site": ["Café"] * 30 + [twin] * 30, "count": COUNTS})
    for verb in (gpuinar.read_counts, gpuinar.fit_many):
        with pytest.warns(GpuinarWarning, match=f"look alike.*'Café' and '{twin}'"):
            verb(frame, group="site")


def test_zeros_are_told_once(tmp_path, capsys):
    frame = pd.DataFrame({"date": SUNDAYS.repeat(2), "site": ["a", "b"] * 60, "count": COUNTS.repeat(2)})
    frame.drop([10, 31]).to_csv(tmp_path / "a.csv", index=False)
    main(["fit", str(tmp_path / "a.csv"), "--group", "site", "--missing", "zero"])
    said = capsys.readouterr().err
    assert said.count("as zero") == 1 and "as missing" not in said
