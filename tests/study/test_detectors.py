"""A user's own method beside ours, the measures of detection, and grids."""

import itertools
import json
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pytest

import gpuinar
from gpuinar import GpuinarWarning, OptionError
from gpuinar.cli import main
from gpuinar.study import Covariate, Exposure, Method, Regime, Scenario, Season, load_study, run_study
from gpuinar.study.detectors import fingerprint
from gpuinar.study.results import covering, matches

STEP = Scenario([Regime([0.2], 8), Regime([0.2], 24)], name="step")


def middle(counts, shift=0):
    return [len(counts) // 2 + shift, len(counts)]


def value(study, quantity, statistic, method, **options):
    rows = study.summary(**options).query("quantity == @quantity and statistic == @statistic")
    return rows.query("method == @method")["value"].item()


def test_a_function_is_judged_by_where_its_changes_are():
    methods = [
        Method("exact", function=middle),
        Method("off", function=middle, shift=20),
        Method("many", function=lambda counts: np.array([0, 10.0, 50, 90])),
        Method("none", function=lambda counts: []),
    ]
    study = run_study(STEP, 100, methods, replicates=3)
    assert [value(study, "detection", "f1", each.name) for each in methods] == [1, 0, 0.5, 0]
    assert value(study, "changes", "right", "off") == 1 and value(study, "detection", "right", "off") == 0
    assert value(study, "detection", "f1", "off", margin=20) == 1
    assert value(study, "detection", "precision", "many") == pytest.approx(1 / 3)
    assert value(study, "location", "bias", "off") == pytest.approx(0.2)
    assert value(study, "covering", "mean", "none") == 0.5
    assert not set(study.summary()["quantity"]) & {"alpha", "mdl", "order", "annealing_wins", "size"}
    assert study.runs().query("method == 'many'")["change_points"].tolist() == [(10, 50, 90)] * 3


def test_matching_and_covering_agree_with_brute_force():
    generator = np.random.default_rng(0)
    for _ in range(200):
        true, found = (
            np.sort(generator.choice(range(1, 30), size, False)) for size in generator.integers(0, 4, 2)
        )
        orders = itertools.permutations([*found, *[999] * 3], len(true))
        most = max(sum(abs(a - b) <= 3 for a, b in zip(true, order, strict=True)) for order in orders)
        assert len(matches(true, found, 3)) == most
        first, second = ([set(part) for part in np.split(np.arange(30), each)] for each in (true, found))
        expected = sum(len(a) * max(len(a & b) / len(a | b) for b in second) for a in first) / 30
        assert covering(true, found, 30) == pytest.approx(expected)


def test_a_function_gets_what_it_names_and_may_return_results():
    scenario = Scenario(
        STEP.regimes, exposure=Exposure(1, 2), covariates=Covariate("heat", 1.2), seasons=Season(12, ratio=2)
    )
    shapes = []

    def ours(counts, exposure, covariates, dates):
        shapes.append((counts.shape, dates.freqstr, list(covariates)))
        return gpuinar.fit_many(counts, exposure=exposure, covariates=covariates)

    study = run_study(scenario, 120, ["default", Method("own", function=ours, batch=True)], replicates=3)
    assert shapes == [((3, 120), "MS", ["heat"])]
    assert value(study, "mdl", "mean", "own") == value(study, "mdl", "mean", "default")


@pytest.mark.parametrize(
    ("function", "words"),
    [(lambda x: 1 / 0, "ZeroDivisionError"), (lambda x: [500], "from 0 to 100"), (lambda x: [2.5], "whole")],
)
def test_a_replicate_that_raises_is_a_recorded_failure(function, words):
    with pytest.warns(GpuinarWarning, match=words):
        study = run_study(
            STEP, 100, [Method("bad", function=function), Method("good", function=middle)], replicates=2
        )
    assert value(study, "failed", "rate", "bad") == 1 and value(study, "failed", "rate", "good") == 0
    assert study.table()["bad"].tolist() == ["- (-)"]


def test_a_study_resumes_with_its_function_and_notices_another(tmp_path):
    calls = []

    def counting(counts):
        calls.append(1)
        return [50]

    for replicates in (2, 5):
        run_study(STEP, 100, Method("mine", function=counting), replicates=replicates, directory=tmp_path)
    assert len(calls) == 5 and load_study(tmp_path).complete
    with pytest.raises(OptionError, match="defined differently"):
        run_study(STEP, 100, Method("mine", function=middle), replicates=5, directory=tmp_path)


def test_a_fingerprint_follows_constants_and_helpers():
    def made(limit):
        def helper():
            return limit

        return lambda counts: [helper()]

    assert fingerprint(made(3)) == fingerprint(made(3)) != fingerprint(made(4))
    assert fingerprint(partial(middle, shift=1)) != fingerprint(partial(middle, shift=2))


def test_only_a_run_with_the_settings_imports_a_function(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "own_detector.py").write_text("def find(counts, at):\n    return [at]\n")
    (tmp_path / "s.toml").write_text(
        'scenarios = ["biinar1"]\nsizes = [100]\nreplicates = 2\nvary = { ratio = [2, 3] }\n'
        '[[method]]\nname = "own"\nfunction = "own_detector:find"\nat = 40\n'
    )
    output = str(tmp_path / "out")
    assert main(["study", str(tmp_path / "s.toml"), "-o", output]) == 0
    assert "1.000 (0.000)" in capsys.readouterr().out
    del sys.modules["own_detector"]
    assert load_study(output).table().shape == (2, 1)
    assert main(["study", "-o", output]) == 2 and "own_detector" not in sys.modules
    assert json.loads((tmp_path / "out" / "study.json").read_text())["version"] == 5


@pytest.mark.parametrize("kind", ["pool", "dask"])
def test_a_local_function_reaches_other_processes(kind):
    if kind == "pool":
        executor = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    else:
        executor = pytest.importorskip("distributed").Client(processes=False, dashboard_address=None)
    with executor:
        study = run_study(
            STEP, 100, Method("mine", function=lambda counts: [50]), replicates=2, executor=executor
        )
    assert value(study, "detection", "f1", "mine") == 1


def test_sizes_and_intervals_are_measured_against_the_truth():
    scenario = Scenario(STEP.regimes, slopes=[0, 0])
    study = run_study(scenario, 100, Method("ours", intervals=True), replicates=6)
    fits = gpuinar.fit_many(gpuinar.simulate(scenario, 100, replicates=6).counts)
    assert all(len(fit.change_points) == 1 for fit in fits)
    sizes, places = np.log([fit.sizes()[0] for fit in fits]), np.array([fit.intervals()[0] for fit in fits])
    assert value(study, "size", "bias", "ours") == pytest.approx(sizes[:, 0].mean() - np.log(3))
    assert value(study, "size_interval", "width", "ours") == pytest.approx(np.diff(sizes[:, 1:]).mean())
    covered = (places[:, 0] <= 50) & (places[:, 1] >= 50)
    assert value(study, "place_interval", "coverage", "ours") == covered.mean()


def test_a_grid_gives_a_wide_table_and_a_plot():
    methods = [Method("a|b_c", function=middle), Method("<off>", function=middle, shift=30)]
    study = run_study(STEP, [60, 100], methods, replicates=2, vary={"ratio": [0.5, 2], "lag": [0, 0.6]})
    last = study.scenarios[-1]
    assert last.name == "step (ratio=2, lag=0.6)"
    assert [regime.mean for regime in last.regimes] == pytest.approx([10, 20])
    assert last.regimes[0].alpha == (0.6,)
    table = study.table("f1")
    assert table.index.names == ["scenario", "ratio", "lag", "n"] and table.shape == (8, 2)
    assert set(table["a|b_c"]) == {"1.000 (0.000)"} and set(table["<off>"]) == {"0.000 (0.000)"}
    assert r"a\|b\_c" in study.table(format="markdown") and r"a|b\_c" in study.table(format="latex")
    assert "&lt;off&gt;" in study._repr_html_() and "<off>" not in study._repr_html_()
    axes = gpuinar.plot.measure(study, "covering", "lag")
    assert len(axes) == 4 and axes[0].lines[0].get_xdata().tolist() == [0, 0.6]
    pytest.importorskip("matplotlib.pyplot").close("all")
    with pytest.raises(OptionError, match="precision"):
        study.table("f2")


@pytest.mark.parametrize("vary", [{"size": [1]}, {"lag": [1.5]}, [0.5], {"ratio": ["big"]}])
def test_a_bad_grid_is_refused(vary):
    with pytest.raises(OptionError):
        run_study(STEP, 100, vary=vary)


def test_a_path_is_a_tuple_that_shows_a_table():
    path = gpuinar.path(gpuinar.example("coal"), max_changes=2)
    assert isinstance(path, tuple) and "Above the best" in repr(path) and "<table" in path._repr_html_()
