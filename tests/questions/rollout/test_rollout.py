import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib.figure import Figure

import gpuinar
from gpuinar import DataError, GpuinarWarning, OptionError
from gpuinar.cli import main

CASTLE = Path(__file__).resolve().parents[4] / "shared" / "data" / "panels" / "castle_homicides.csv"
STARTS = {0: 8, 1: 8, 2: 12, 3: 16, 4: 16}
# Up to five in a hundred sound designs are warned of, and some tests run many.
UNWARNED = pytest.mark.filterwarnings("ignore:The touched series were already parting")


def panel(seed=0, starts=STARTS, series=14, length=24, ratio=0.8, level=100.0, factor=1.0):
    rng = np.random.default_rng(seed)
    means = level * np.outer(rng.uniform(0.5, 2, series), rng.lognormal(0, 0.3, length)) * factor
    for row, start in starts.items():
        means[row, start:] *= ratio
    return rng.poisson(means).astype(float)


def long_table(counts, starts=STARTS, **columns):
    series, length = counts.shape
    months = pd.period_range("2020-01", periods=length, freq="M").astype(str)
    firsts = [months[starts[row]] if row in starts else None for row in range(series)]
    fixed = {
        "region": np.repeat([f"r{row}" for row in range(series)], length),
        "month": np.tile(months, series),
    }
    more = {name: values.ravel() for name, values in columns.items()}
    return pd.DataFrame(fixed | {"cases": counts.ravel(), "begun": np.repeat(firsts, length)} | more)


def imputed(counts, starts, exposure=None, covariates=()):
    """The touched cells that can be compared, and their means, by statsmodels' Poisson regression."""
    series, length = counts.shape
    is_before = np.arange(length) < np.array([starts.get(row, length) for row in range(series)])[:, None]
    is_seen = ~np.isnan(counts) & is_before.any(axis=0)
    rows, periods = np.indices(counts.shape)
    columns = [rows == row for row in range(series)] + [periods == t for t in np.unique(periods[is_seen])[1:]]
    design = np.stack([*columns, *covariates], axis=2).astype(float)
    offset = np.zeros(counts.shape) if exposure is None else np.log(exposure)
    fitted = is_seen & is_before
    model = sm.GLM(counts[fitted], design[fitted], sm.families.Poisson(), offset=offset[fitted]).fit(
        tol=1e-12
    )
    return is_seen & ~is_before, np.exp(design @ model.params + offset)


@pytest.mark.parametrize("starts", [STARTS, {row: 4 + row // 2 * 3 for row in range(14)}])
@UNWARNED
def test_every_estimate_is_that_of_a_poisson_regression(starts):
    rng = np.random.default_rng(1)
    exposure, price = rng.uniform(1, 3, (14, 24)), rng.normal(size=(14, 24)) + np.arange(24) / 5
    kind = rng.choice(["a", "b", "c"], (14, 24))
    kind[3] = rng.choice(["b", "c"], 24)
    counts = panel(starts=starts, factor=exposure * np.exp(0.2 * price + 0.3 * (kind == "c")))
    counts[rng.uniform(size=counts.shape) < 0.05] = np.nan
    table = long_table(counts, starts, people=exposure, price=price, kind=kind)
    answer = gpuinar.rollout(table, "begun", group="region", exposure="people", covariates=["price", "kind"])
    is_touched, means = imputed(counts, starts, exposure, [price, kind == "b", kind == "c"])
    assert answer.observed == counts[is_touched].sum()
    assert answer.expected == pytest.approx(means[is_touched].sum(), rel=1e-6)
    assert answer.ratio == pytest.approx(answer.observed / answer.expected)
    totals = np.sum(means * is_touched, axis=1)
    assert answer.to_frame()["expected"].to_numpy() == pytest.approx(totals[totals > 0], rel=1e-6)
    third = [means[row, at + 2] for row, at in starts.items() if at < 22 and is_touched[row, at + 2]]
    assert answer.by_period().set_index("period").loc[2, "expected"] == pytest.approx(sum(third), rel=1e-6)


@UNWARNED
def test_with_many_touched_series_the_interval_is_the_jackknifes():
    starts = {row: 5 + row % 4 for row in range(20)}
    counts = panel(starts=starts, series=40, length=12, ratio=1)
    counts[:20, 8:] = np.round(counts[:20, 8:] * np.linspace(0.5, 1.1, 20)[:, None])
    logs = []
    for left in range(40):
        kept = {row - (row > left): start for row, start in starts.items() if row != left}
        is_touched, means = imputed(rest := np.delete(counts, left, axis=0), kept)
        logs.append(np.log(rest[is_touched].sum() / means[is_touched].sum()))
    answer = gpuinar.rollout(counts, starts)
    # Student's quantile lies between those of 19 and of 39 degrees of freedom.
    assert 2.02 < np.log(answer.high / answer.ratio) / np.sqrt(39 * np.var(logs)) < 2.11


@pytest.mark.parametrize("starts", [{0: 12}, {0: 2, 1: 2}, STARTS])
@UNWARNED
def test_intervals_cover_when_the_series_wander_apart(starts):
    rng, covered, singly = np.random.default_rng(2), [], []
    for seed in range(80):
        walks = np.exp(rng.normal(0, 0.04, (14, 24)).cumsum(axis=1))
        answer = gpuinar.rollout(panel(seed, starts, factor=walks), starts)
        covered.append(answer.low < 0.8 < answer.high)
        singly += answer.to_frame().eval("low < 0.8 < high").tolist()
    assert np.mean(covered) >= 0.88 and np.mean(singly) >= 0.88


def test_a_fall_is_found_and_told():
    answer = gpuinar.rollout(panel(), STARTS)
    assert answer.low < 0.8 < answer.high < 0.9 and answer.p_value < 0.001
    assert answer.difference_low < answer.difference < answer.difference_high < 0
    assert "fewer than expected" in answer.summary() and "<img" in answer._repr_html_()
    periods = answer.by_period()
    assert periods["period"].tolist() == list(range(-16, 16))
    assert periods.query("period < 0").eval("low < 1 < high").mean() > 0.85
    assert pickle.loads(pickle.dumps(answer)).to_dict() == answer.to_dict()
    assert gpuinar.plot.rollout(answer, ax=Figure().add_subplot()).get_title("left").startswith("A fall of")


@UNWARNED
def test_each_series_has_its_own_season():
    phases = np.where(np.arange(14) < 5, 0, np.pi)[:, None]
    starts = dict.fromkeys(range(5), 36)
    season = np.exp(0.4 * np.sin(2 * np.pi * np.arange(42) / 12 + phases))
    table = long_table(panel(starts=starts, length=42, ratio=1, factor=season), starts)
    answer = gpuinar.rollout(table, "begun", group="region")
    assert 0.9 < answer.low < 1 < answer.high < 1.1
    assert gpuinar.rollout(table, "begun", group="region", season=None).ratio > 1.3


def test_series_that_were_already_parting_are_warned_of():
    drift = np.exp(-0.02 * np.outer(np.arange(14) < 5, np.arange(24)))
    with pytest.warns(GpuinarWarning, match="already parting"):
        gpuinar.rollout(panel(ratio=1, factor=drift), STARTS)


def test_until_and_transition_narrow_the_totals():
    counts = panel()
    answer = gpuinar.rollout(counts, STARTS, until=19, transition=2)
    assert answer.observed == sum(counts[row, start + 2 : 20].sum() for row, start in STARTS.items())
    assert {0, 1} <= set(answer.by_period()["period"])


def test_a_start_outside_the_series_means_never_or_always():
    table = long_table(panel()).drop(columns="begun")
    usual = gpuinar.rollout(table.query("region != 'r9'"), {"r0": "2020-09"}, group="region")
    with pytest.warns(GpuinarWarning, match="Left out 'r9'"):
        starts = pd.Series({"r0": "2020-09", "r7": None, "r8": "2031-01", "r9": "1999-01"})
        assert gpuinar.rollout(table, starts, group="region").high == pytest.approx(usual.high)


def test_zeros():
    counts = panel(ratio=0)
    answer = gpuinar.rollout(counts, STARTS)
    assert answer.ratio == answer.low == 0 and answer.high < 0.05 and answer.difference_high < 0
    counts = panel()
    counts[[0, 9]] = 0
    answer = gpuinar.rollout(counts, STARTS)
    assert answer.low < 0.8 < answer.high and "no ratio in 1 row" in answer.summary()
    assert answer.to_dict()["series"][0]["ratio"] is None
    with pytest.raises(DataError, match="No event is expected"):
        gpuinar.rollout(0 * counts, STARTS)


def test_a_covariate_that_all_series_share_is_left_out():
    answer = gpuinar.rollout(panel(), STARTS, covariates=pd.DataFrame({"heat": np.sin(np.arange(24))}))
    assert answer.high == pytest.approx(gpuinar.rollout(panel(), STARTS).high)
    assert "Left out a covariate" in answer.notes[0]


@pytest.mark.parametrize(
    ("rows", "starts", "error", "words"),
    [
        (14, dict.fromkeys(range(14), 9), DataError, "If all start at once, use impact"),
        (14, {0: 0}, DataError, "an earlier count"),
        (14, {}, OptionError, "No series has a count from its start"),
        (14, {"north": 3}, OptionError, "starts has 'north'"),
        (14, 5, OptionError, "must map"),
        (14, "begun", OptionError, "column of a long DataFrame"),
        (14, {0: "2020-03"}, OptionError, "no dates"),
        (2, {0: 9}, DataError, "three series or more"),
    ],
)
def test_a_design_that_cannot_tell_is_refused(rows, starts, error, words):
    with pytest.raises(error, match=words):
        gpuinar.rollout(panel()[:rows], starts)


def test_the_command_reads_starts_from_a_column_or_a_file(tmp_path, capsys):
    table = long_table(panel())
    wanted = gpuinar.rollout(table, "begun", group="region").to_dict()
    table.to_csv(tmp_path / "long.csv", index=False)
    table.pivot(index="month", columns="region", values="cases").to_csv(tmp_path / "wide.csv")
    table[["region", "begun"]].drop_duplicates().to_csv(tmp_path / "starts.csv", index=False)
    for words in (
        ["long.csv", "--group", "region", "--starts", "begun", "--plot", "effect.png"],
        ["wide.csv", "--all-columns", "--starts", "starts.csv"],
    ):
        assert main(["rollout", "--json", *(str(tmp_path / w) if "." in w else w for w in words)]) == 0
        printed = json.loads(capsys.readouterr().out)
        assert (printed["ratio"], printed["high"]) == pytest.approx((wanted["ratio"], wanted["high"]))
    assert (tmp_path / "effect.png").stat().st_size > 5000
    table.loc[3, "begun"] = "2021-01"
    table.to_csv(tmp_path / "long.csv", index=False)
    assert main(["rollout", str(tmp_path / "long.csv"), "--group", "region", "--starts", "begun"]) == 2
    assert "'r0' has several starts" in capsys.readouterr().err


@pytest.mark.skipif(not CASTLE.exists(), reason="The public panels are absent.")
def test_the_published_rise_in_homicides():
    answer = gpuinar.rollout(pd.read_csv(CASTLE), "start", group="state", exposure="exposure")
    assert (answer.ratio, answer.low, answer.high) == pytest.approx((1.08, 0.99, 1.18), abs=0.008)
