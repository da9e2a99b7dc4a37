"""Shared changes, against the truth of simulated panels and against statsmodels."""

import csv
import io
import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.signal import lfilter

import gpuinar
from gpuinar.cli import main
from gpuinar.common.errors import DataError, GpuinarWarning
from gpuinar.data.calendars.time_index import common_calendar
from gpuinar.engine.devices import select_devices
from gpuinar.questions.together.answer import shared_changes
from gpuinar.questions.together.search import best_form
from gpuinar.questions.together.working import Panel, estimate_wobble

# Among so many series, one's own fit may draw a warning.
pytestmark = pytest.mark.filterwarnings(r"ignore:\d+ of \d+ results have a warning")
LENGTH = 120
WEEKS = pd.period_range("2020-01-06", periods=LENGTH, freq="W")


def panel(*changes, series=24, wobble=0.03, seed=0):
    """Each change is (series, weeks, ratio)."""
    random = np.random.default_rng(seed)
    means = random.uniform(30, 60, series) * np.exp(wobble * random.normal(size=(LENGTH, 1)))
    for columns, rows, ratio in changes:
        means[rows, columns] *= ratio
    return pd.DataFrame(random.poisson(means), WEEKS)


def members(together, change=0):
    frame = together.changes_frame()
    return set(frame["name"][frame["change"] == change])


@pytest.fixture(scope="module")
def faint():
    return gpuinar.fit_together(panel((slice(12), slice(70, None), 0.88)))


def test_a_faint_change_in_many(faint):
    (row,) = faint.to_frame().itertuples()
    assert row.low <= 70 <= row.high <= row.low + 12
    assert row.ratio_low < 0.88 < row.ratio_high
    assert (row.kind, faint.change_labels) == ("step", (WEEKS[row.position],))
    assert len(members(faint) ^ set(range(12))) <= 3


def test_each_size_is_that_of_a_poisson_regression(faint):
    rows = faint.changes_frame()
    is_bare = [
        faint.results[name].model.startswith("no season; only the level changes") for name in rows["name"]
    ]
    gaps = []
    assert sum(is_bare) >= 8
    for row in rows[is_bare].itertuples():
        design = sm.add_constant(1.0 * (np.arange(LENGTH) >= row.position))
        glm = sm.GLM(faint.results[row.name].counts, design, sm.families.Poisson()).fit(scale="X2")
        gaps.append(abs(np.log(row.ratio) - glm.params[1]))
        assert np.log(row.ratio_high / row.ratio) == pytest.approx(1.96 * glm.bse[1], rel=0.3)
    # A series may keep a step of its own beside the shared one, which that regression lacks.
    assert sorted(gaps)[-2] < 0.01 and max(gaps) < 0.03


def test_the_scan_gives_the_score_test_at_every_place(faint):
    result = next(each for each in faint.results if not each.change_points and not each.segments[0].slope)
    scans, weights, _ = Panel([result] * 2, np.zeros(2, int), LENGTH, select_devices(None)).scan([])
    score, information = best_form(scans.steps)
    for place in (10, 60, 110):
        design = sm.add_constant(1.0 * (np.arange(LENGTH) >= place))
        wls = sm.WLS(result.counts / result.course, design, weights[0]).fit()
        assert score[0, place] / information[0, place] == pytest.approx(wls.params[1], rel=1e-6)
        assert 1 / information[0, place] == pytest.approx(wls.normalized_cov_params[1, 1], rel=1e-6)


def test_a_strong_change_in_a_few_an_outbreak_and_a_private_change():
    changes = (slice(3), slice(30, None), 2), (slice(8, 20), slice(80, 83), 1.6), (23, slice(55, None), 0.4)
    together = gpuinar.fit_together(panel(*changes))
    frame = together.to_frame()
    assert (together.change_points, frame["kind"].tolist()) == ((30, 80), ["step", "outbreak"])
    assert frame["ratio"].tolist() == pytest.approx([2, 1.6], rel=0.08)
    assert members(together) == {0, 1, 2}
    assert len(members(together, 1) ^ set(range(8, 20))) <= 1
    assert 55 in together.results[23].change_points


@pytest.mark.parametrize("weeks", [slice(60), slice(60, None)])
def test_series_that_open_or_close_together(weeks):
    together = gpuinar.fit_together(panel((slice(5), weeks, 0), series=8))
    assert (together.change_points, members(together)) == ((60,), set(range(5)))


@pytest.mark.parametrize("seed", range(3))
def test_shared_noise_is_no_change(seed):
    together = gpuinar.fit_together(panel(wobble=0.15, seed=seed))
    assert together.change_points == ()
    assert "no shared change" in together.summary()
    assert list(together.changes_frame())[:3] == ["change", "position", "label"]


def test_a_shared_drift_is_no_change():
    together = gpuinar.fit_together(panel((slice(None), slice(None), np.linspace(1, 1.2, LENGTH)[:, None])))
    assert together.change_points == ()
    assert "steady drift" in together.notes[0]


@pytest.mark.parametrize("memory", [0, 0.7])
def test_the_wobble_is_measured_through_own_noise_and_a_shared_step(memory):
    random, weights = np.random.default_rng(0), np.full((30, 4000), 20.0)
    common = 0.05 * lfilter([np.sqrt(1 - memory**2)], [1, -memory], random.normal(size=4000))
    residuals = common + 0.1 * (np.arange(4000) > 900) + random.normal(size=weights.shape) / np.sqrt(20)
    wobble = estimate_wobble(weights * residuals, weights)
    assert wobble.variance == pytest.approx(0.05**2, rel=0.15)
    assert wobble.long_run == pytest.approx(0.05**2 * (1 + memory) / (1 - memory), rel=0.35)


def test_ragged_ends_gaps_exposure_and_a_failure():
    counts = panel((slice(4), slice(60, None), 0.6), series=8)
    people = pd.Series(np.repeat([1.0, 2.0], [90, 30]), WEEKS)
    counts[7] = np.random.default_rng(1).poisson(40 * people)
    series = {f"s{n}": counts[n].iloc[2 * n : LENGTH - n].drop(WEEKS[[40, 41]]) for n in range(8)}
    series |= {"late": counts[0].iloc[70:] + 0, "faulty": -counts[0]}
    exposure = dict.fromkeys(series) | {"s7": people}
    with pytest.warns(GpuinarWarning, match="Left out 'faulty'"):
        together = gpuinar.fit_together(series, exposure=exposure)
    assert (together.change_labels, members(together)) == ((WEEKS[60],), {"s0", "s1", "s2", "s3"})
    assert together.index.equals(WEEKS)


@pytest.mark.parametrize(
    "other",
    [
        pd.period_range("2020-01", periods=30, freq="M"),
        pd.date_range("2020-01-05", periods=30, freq="7D"),
        pd.date_range("2020-01-06", periods=30),
        pd.date_range("2020-01-06", periods=30, freq="7D", tz="UTC"),
        pd.RangeIndex(30),
    ],
)
def test_calendars_that_do_not_match_are_refused_before_any_fit(other, monkeypatch):
    monkeypatch.setattr("gpuinar.questions.together.answer.fit_many", None)
    series = {"a": pd.Series(5, pd.date_range("2020-01-06", periods=30, freq="7D")), "b": pd.Series(5, other)}
    with pytest.raises(DataError, match=r"not on one calendar: '[ab]' has .* and '[ab]' has"):
        gpuinar.fit_together(series)


def test_other_refusals(faint):
    with pytest.raises(DataError, match="equally long"):
        common_calendar("ab", [pd.RangeIndex(30), pd.RangeIndex(40)])
    with pytest.raises(DataError, match="same period"):
        common_calendar("ab", [WEEKS[:30], WEEKS[30:]])
    with pytest.raises(DataError, match="two series or more"):
        shared_changes(faint.results[:1])


def test_names_stay_text_and_min_change_applies(faint):
    results = gpuinar.Overview(replace(each, name=f"<i>{each.name}") for each in faint.results)
    assert "&lt;i&gt;" in shared_changes(results)._repr_html_()
    results[0] = replace(results[0], options=replace(results[0].options, min_change=0.2))
    assert shared_changes(results).change_points == ()


def test_the_command(tmp_path, capsys):
    counts = panel((slice(3), slice(30, None), 2), series=6).add_prefix("=s")
    counts.rename_axis("week").to_csv(path := tmp_path / "wide.csv")

    def run(*flags):
        return main(["fit", str(path), "--together", *flags]), *capsys.readouterr()

    assert "At 2020-W32, 3 of the 6 series rose" in run("--all-columns", "--plot", str(tmp_path / "a.svg"))[1]
    assert (tmp_path / "a.svg").exists()
    assert json.loads(run("--all-columns", "--json")[1])["change_labels"] == ["2020-W32"]
    rows = list(csv.DictReader(io.StringIO(run("--all-columns", "--csv")[1])))
    assert [(row["name"], row["label"]) for row in rows] == [(f"'=s{n}", "2020-W32") for n in range(3)]
    assert "needs several series" in run()[2]
    assert "cannot go with --together" in run("--all-columns", "--forecast", "3")[2]


def test_real_panels(shared_data):
    def changes(name):
        counts = pd.read_csv(shared_data / "panels" / f"{name}.csv", index_col=0, parse_dates=True)
        return gpuinar.fit_together(counts).changes_frame()

    newport = changes("salmonella_newport_states").query("407 <= position <= 409 and ratio > 2")
    assert len(newport) >= 12
    spring = changes("us_weekly_deaths").query("'2020-03-01' <= label <= '2020-05-31'")
    assert spring["ratio"][spring["name"] == "New York City"].max() > 2
    assert "Hawaii" not in set(spring["name"])


def sparse(means, seed=0):
    return gpuinar.fit_together(np.random.default_rng(seed).poisson(means))


def test_series_with_nothing_to_lose_do_not_dip():
    means = np.full((20, LENGTH), 20.0)
    means[8:], means[:8, 70:74] = 0, 6
    assert sparse(means).changes_frame()["name"].tolist() == list(range(8))


@pytest.mark.parametrize("stopping", [2, 8])
@pytest.mark.parametrize(("empty", "ratio"), [(np.s_[70:], 0), (np.s_[:70], np.inf)])
def test_series_that_stop_or_begin_together(stopping, empty, ratio):
    means = np.full((8, LENGTH), 20.0)
    means[:stopping, empty] = 0
    together = sparse(means)
    rows = together.changes_frame()
    assert together.change_points == (70,) and rows["name"].tolist() == list(range(stopping))
    end = "low" if ratio == 0 else "high"
    assert (rows[["ratio", f"ratio_{end}", "pooled_ratio", f"pooled_ratio_{end}"]] == ratio).all(axis=None)
    assert f"{stopping} of the 8 series {'rose' if ratio else 'fell'}" in together.summary()


def test_a_lull_before_a_jump_does_not_take_its_members():
    means = np.full((16, 60), 5.0)
    means[:, 14:28], means[:, 28:] = 0.6, 50
    assert (sparse(means).changes_frame()["position"] == 28).sum() >= 14


def test_rises_and_falls_do_not_cancel_under_min_change():
    means = np.full((8, LENGTH), 30.0)
    means[:4, 70:], means[4:, 70:] = 60, 15
    counts = np.random.default_rng(0).poisson(means)
    assert gpuinar.fit_together(counts, min_change=0.1).change_points == (70,)
