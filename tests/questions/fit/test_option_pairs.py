"""Every pair of option values, through everything that a result offers."""

import json
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import gpuinar

pytestmark = pytest.mark.filterwarnings("ignore::gpuinar.GpuinarWarning")
VALUES = {
    "series": ("step", "bend", "sparse", "flat"),
    "model": ("auto", "plain"),
    "trend": ("auto", False, True, "bends"),
    "changes": ("auto", "all", "level"),
    "feedback": (False, True),
    "variance": ("auto", "negative-binomial"),
    "spikes": ("auto", False, True),
    "n_changes": (None, 2),
    "min_change": (0, 0.2),
    "min_span": (None, 14),
    "season": (None, 12),
    "dispersion": ("auto", 1.5),
}


def is_allowed(case):
    has_own_lags = case["feedback"] or case["changes"] == "all"
    clashes = case["feedback"] and case["changes"] == "level", has_own_lags and case["trend"] == "bends"
    return not (any(clashes) or (case["min_change"] and case["n_changes"]))


def pairs_of(case):
    return set(combinations([(name, repr(value)) for name, value in case.items()], 2))


def covering_cases():
    rng = np.random.default_rng(0)
    drawn = [
        {name: values[rng.integers(len(values))] for name, values in VALUES.items()} for _ in range(1500)
    ]
    allowed = [(case, pairs_of(case)) for case in drawn if is_allowed(case)]
    left, chosen = set().union(*(pairs for _, pairs in allowed)), []
    while left:
        case, pairs = max(allowed, key=lambda each: len(each[1] & left))
        chosen.append(case)
        left -= pairs
    return chosen


def counts_of(kind):
    steps = np.arange(110)
    means = {
        "step": np.where(steps < 50, 12, 30),
        "bend": 300 * np.exp(-0.03 * np.abs(steps - 60)),
        "sparse": np.where(steps < 60, 1.5, 0),
        "flat": np.full(110, 20),
    }[kind]
    counts = np.random.default_rng(1).poisson(means).astype(float)
    counts[[20, 33, 34]] = 9 * means[20], np.nan, np.nan
    return pd.Series(counts.round(), pd.period_range("2010-01", periods=110, freq="M"))


@pytest.mark.parametrize("case", covering_cases(), ids=lambda case: "-".join(map(str, case.values())))
def test_a_result_answers_every_question(case, tmp_path):
    options = dict(case)
    result = gpuinar.fit(counts_of(options.pop("series")), max_order=3, **options)
    assert options["n_changes"] in (None, len(result.change_points))
    text, changes, ahead = result.summary(), result.changes_frame(), result.forecast(3)
    assert "nan" not in text and "<table>" in result._repr_html_()
    assert not changes.isna().any(axis=None) and not result.trends().isna().any(axis=None)
    assert ((changes["low"] <= changes["position"]) & (changes["position"] <= changes["high"])).all()
    assert ((changes["ratio_low"] <= changes["ratio"]) & (changes["ratio"] <= changes["ratio_high"])).all()
    assert np.isfinite([result.mdl, *result.course, *ahead.mean, result.diagnostics().ljung_box_p]).all()
    assert np.isfinite(result.coefficients()["estimate"]).all() and len(result.to_frame()) == len(changes) + 1
    assert all(0 < p <= 1 for p in (result.p_values(19) if len(changes) == 1 else ()))
    assert gpuinar.plot.series(result, ax=Figure().subplots()).get_title("left")
    result.save(tmp_path / "result.json")
    assert json.dumps(gpuinar.load(tmp_path / "result.json").summary()) == json.dumps(text)
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["orders"] == list(result.orders)
