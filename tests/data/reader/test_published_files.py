"""Files as their publishers wrote them give the readings that their README lists."""

import json

import numpy as np
import pandas as pd
import pytest

from gpuinar.common.errors import DataError, GpuinarWarning
from gpuinar.data.reader.steps import read_counts


@pytest.mark.parametrize(
    ("file", "options", "n", "total"),
    [
        ("ssi_deaths_over_time.csv", {}, 1065, 8188),
        ("ssi_test_pos_over_time.csv", {"column": "NewPositive"}, 1108, 3400917),
        ("ssi_municipality_cases_wide.csv", {"column": "Copenhagen"}, 1078, 396769),
        ("ssi_municipality_cases_wide.csv", {"column": "Ærø"}, 1078, 2836),
        ("cta_daily_boardings.csv", {"column": "total_rides"}, 6999, 9569827869),
        ("fohm_sweden_covid.xlsx", {"sheet": "Antal per dag region", "column": "Stockholm"}, 60, 2662),
    ],
)
def test_single_series(shared_data, file, options, n, total):
    series = read_counts(shared_data / "files" / file, **options)
    assert (series.count(), series.sum()) == (n, total)
    assert series.index.is_monotonic_increasing


def test_wide_file(shared_data):
    towns = read_counts(shared_data / "files/ssi_municipality_cases_wide.csv", all_columns=True)
    assert len(towns) == 100
    assert np.isnan(towns["NA"]["2020-02-29"])


def test_long_file_with_corrections(shared_data):
    path, options = (
        shared_data / "files/ecdc_daily_long.csv",
        {"column": "cases", "group": "countriesAndTerritories"},
    )
    namibia = read_counts(path, negatives="zero", **options)["Namibia"]
    assert (len(namibia), namibia.sum()) == (165, 6160)
    with pytest.raises(DataError, match="1 negative count"):
        read_counts(path, select="Italy", **options)


def test_interleaved_weeks_and_their_running_totals(shared_data):
    path = shared_data / "files/rki_covid_deaths_weekly_states.csv"
    states = read_counts(path, column="Todesfaelle", group="Region_Name")
    assert [len(series) for series in states.values()] == [336] * 16
    assert (states["Bremen"].sum(), states["Bayern"].sum()) == (1108, 31688)
    with pytest.warns(GpuinarWarning, match="running totals"):
        read_counts(path, column="Todesfaelle_gesamt", group="Region_Name")
    differenced = read_counts(path, column="Todesfaelle_gesamt", group="Region_Name", cumulative=True)
    assert differenced["Bayern"].equals(states["Bayern"])


def test_censored_cells_are_named(shared_data):
    with pytest.raises(DataError, match=r"'<1' in rows 4, 5, .* and 41 more"):
        read_counts(shared_data / "files/google_trends_league_of_legends.csv")


def test_every_plain_series_reads_with_no_option(shared_data):
    paths = sorted((shared_data / "series").glob("*.csv"))
    assert paths
    for path in paths:
        np.testing.assert_array_equal(
            read_counts(path), np.loadtxt(path, delimiter=",", skiprows=1, usecols=1)
        )


@pytest.mark.parametrize("folder", ["faults", "faults-2"])
def test_every_fault_gives_its_reading_or_asks(shared_data, folder):
    expected = json.loads((shared_data / folder / "expected.json").read_text(encoding="utf-8"))
    asked = set()
    for name, fault in expected.items():
        try:
            series = read_counts(shared_data / folder / name, quiet=True, **fault["options"])
        except (DataError, GpuinarWarning):
            asked.add(name)
            continue
        series = series[fault["options"]["select"]] if isinstance(series, dict) else series
        np.testing.assert_array_equal(series, np.array(fault["counts"], float), name)
        assert str(series.index[0]).startswith(fault.get("first", "")), name
    assert asked <= {name for name, fault in expected.items() if fault["may_ask"]}


def test_exposure_and_covariates_of_real_series(shared_data):
    for path in sorted((shared_data / "events").glob("*.csv")):
        frame = pd.read_csv(path, index_col="date")
        others = [name for name in frame if name not in ("count", "exposure")]
        data = read_counts(
            path, exposure="exposure" if "exposure" in frame else None, covariates=others or None
        )
        np.testing.assert_allclose(pd.DataFrame(data), frame, rtol=1e-12)
