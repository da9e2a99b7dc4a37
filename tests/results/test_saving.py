import dataclasses
import datetime
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gpuinar
from gpuinar.common.errors import DataError
from gpuinar.data.calendars.time_index import future_index
from gpuinar.results.result import load

# Written by the first release. Never write it again: it stands for the files that users have kept.
FORMAT_1 = Path(__file__).with_name("format-1.json")
N = 60


@pytest.fixture(scope="module")
def result():
    counts = np.random.default_rng(0).poisson(np.repeat([2.0, 12.0], N // 2)).astype(float)
    counts[[7, 41]] = np.nan
    series = pd.Series(counts, pd.period_range("2020-01", periods=N, freq="M"), name="Ærø")
    return gpuinar.fit(series, max_order=2, seed=2**40, ga=gpuinar.GASettings(patience=2))


def assert_same(loaded, fresh):
    """Field by field, so that a field added to a result but not to the format fails here."""
    assert type(loaded) is type(fresh)
    if dataclasses.is_dataclass(fresh):
        for field in dataclasses.fields(fresh):
            assert_same(getattr(loaded, field.name), getattr(fresh, field.name))
    elif isinstance(fresh, pd.Index):
        assert (list(loaded), loaded.names, str(loaded.dtype)) == (list(fresh), fresh.names, str(fresh.dtype))
        assert repr(future_index(loaded, 2)) == repr(future_index(fresh, 2))
    elif isinstance(fresh, np.ndarray):
        np.testing.assert_array_equal(loaded, fresh, strict=True)
        assert not loaded.flags.writeable
    elif isinstance(fresh, tuple):
        for pair in zip(loaded, fresh, strict=True):
            assert_same(*pair)
    else:
        np.testing.assert_equal(loaded, fresh)


def round_trip(result, tmp_path):
    result.save(tmp_path / "result.json")
    json.loads((tmp_path / "result.json").read_text(), parse_constant=pytest.fail)
    return load(tmp_path / "result.json")


def test_a_loaded_result_is_the_fresh_one(result, tmp_path):
    loaded = round_trip(result, tmp_path)
    assert_same(loaded, result)
    assert loaded.summary() == result.summary()
    assert loaded.intervals() == result.intervals()


@pytest.mark.parametrize(
    "index",
    [
        None,
        pd.RangeIndex(5, 5 + 2 * N, 2, name="t"),
        pd.Index(np.arange(1900, 1900 + N), name="year"),
        pd.Index([f"lot {n}" for n in range(N)]),
        pd.Index(np.arange(N) / 12),
        pd.date_range("2021-03-27", periods=N, freq="h", tz="Europe/Berlin", name="hour"),
        pd.date_range("2021-03-27 00:00+05:30", periods=N),
        pd.date_range("1500-01-01", periods=N, freq="YS", unit="s"),
        pd.bdate_range("2021-01-01", periods=N, freq="C", holidays=["2021-01-06"]),
        pd.period_range("2021-01-01", periods=N, freq="W"),
        pd.timedelta_range(0, periods=N, freq="5min"),
        pd.interval_range(0, N),
        pd.MultiIndex.from_product([["a", "b"], pd.date_range("2021", periods=N // 2)], names=["site", None]),
    ],
)
def test_every_kind_of_index(result, tmp_path, index):
    assert_same(round_trip(dataclasses.replace(result, index=index), tmp_path).index, index)


@pytest.mark.parametrize(
    "name", [None, 7, np.nan, ("a", 1), pd.Timestamp("2021-01-01"), datetime.date(2021, 1, 1)]
)
def test_every_kind_of_name(result, tmp_path, name):
    assert_same(round_trip(dataclasses.replace(result, name=name), tmp_path).name, name)


def test_numbers_that_json_lacks_and_an_empty_history(result, tmp_path):
    segment = dataclasses.replace(
        result.segments[0], gamma_se=np.inf, alpha_se=result.segments[0].alpha * np.nan
    )
    search = dataclasses.replace(result.search, history=np.zeros(0), island_history=np.zeros((0, 4)))
    odd = dataclasses.replace(result, segments=(segment, *result.segments[1:]), search=search, penalty=3.5)
    assert_same(round_trip(odd, tmp_path), odd)


def test_format_1_still_opens():
    result = load(FORMAT_1)
    assert (result.name, result.n, result.n_missing, result.change_points) == ("Ærø", 58, 2, (30,))
    assert result.change_labels == (pd.Period("2022-07"),)
    assert (result.options.seed, result.options.ga.patience) == (2**40, 2)
    again = gpuinar.score(result.counts, result.change_points, result.orders, dispersion=result.dispersion)
    assert again.mdl == pytest.approx(result.mdl)


def test_format_2_opens_with_its_terms_and_saves_again_unchanged(tmp_path):
    result = load(FORMAT_1.with_name("format-2.json"))
    assert (result.change_points, result.spikes, result.seasons) == ((45,), (20,), (7.0,))
    assert result.level_only and result.kappa > 0
    assert result.effects().loc["shift=night", "rate_ratio"] == pytest.approx(0.5, rel=0.15)
    fitted = result.diagnostics().fitted
    assert np.nansum(fitted) == pytest.approx(np.nansum(result.counts) - result.counts[20], rel=0.01)
    again = round_trip(result, tmp_path)
    assert_same(again, result)
    assert again.summary() == result.summary()


def test_format_3_opens_with_its_course_and_its_calendar(tmp_path):
    result = load(FORMAT_1.with_name("format-3.json"))
    assert result.change_points == (151,) and result.n == 300 - 43
    assert result.sizes()[0].ratio == pytest.approx(0.6, rel=0.05)
    assert [segment.slope for segment in result.segments] == pytest.approx([0.003] * 2, rel=0.15)
    ahead = result.forecast(21).to_frame()["mean"]
    assert ahead["2024-12-22"] == 0 and ahead["2024-12-25"] < 0.6 * ahead["2024-12-18"]
    assert_same(round_trip(result, tmp_path), result)


def test_format_4_opens_with_its_grade(tmp_path, launches):
    result = load(FORMAT_1.with_name("format-4.json"))
    assert result.firm_points == (140,) and len(result.change_points) > 1 and not launches
    assert_same(round_trip(result, tmp_path), result)


def test_reformatting_a_file_does_no_harm(tmp_path):
    text = json.dumps(json.loads(FORMAT_1.read_text()), indent=2, sort_keys=True, ensure_ascii=False)
    (tmp_path / "tidy.json").write_text(text, encoding="utf-8-sig", newline="\r\n")
    assert_same(load(tmp_path / "tidy.json"), load(FORMAT_1))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[: len(text) // 2], "damaged.*cut short"),
        (lambda text: "", "damaged"),
        (lambda text: text.replace('"counts":[', '"counts":[1'), "damaged.*checksum"),
        (lambda text: text.replace('"result":', '"other":'), "damaged.*'result' is missing"),
        (lambda text: text.replace('"format_version":1', '"format_version":99'), "format 99.*Upgrade"),
        (lambda text: text.replace('"format_version":1', '"format_version":"1"'), "no format version"),
        (lambda text: '{"change_points": [3]}', "not a saved result"),
        (lambda text: "[" * 100_000, "not a saved result"),
    ],
)
def test_bad_files_get_a_clear_error(tmp_path, spoil, message):
    (tmp_path / "bad.json").write_text(spoil(FORMAT_1.read_text()))
    with pytest.raises(DataError, match=rf"bad\.json.*{message}"):
        load(tmp_path / "bad.json")


@pytest.mark.parametrize("changes", [{"segments": ()}, {"index": pd.RangeIndex(3)}, {"counts": -np.ones(N)}])
def test_parts_that_disagree_are_refused(result, tmp_path, changes):
    with pytest.raises(DataError, match="damaged"):
        round_trip(dataclasses.replace(result, **changes), tmp_path)
