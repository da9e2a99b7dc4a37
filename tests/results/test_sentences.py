"""Every sentence agrees with the counts: on the real corpus, and on hard kinds of series."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gpuinar

pytestmark = pytest.mark.filterwarnings("ignore::gpuinar.GpuinarWarning")
CORPUS = Path(__file__).resolve().parents[3] / "shared" / "data" / "corpus"


def text_of(result):
    return " ".join(result.summary().split())


@pytest.fixture(scope="module")
def corpus():
    if not CORPUS.exists():
        pytest.skip("the corpus is not here")
    lines = [
        json.loads(line)
        for name in ("stories", "bulk")
        for line in (CORPUS / f"{name}.jsonl").read_text("utf-8").splitlines()
    ]
    series = [
        pd.Series(
            each["counts"],
            pd.date_range(each["start"], periods=len(each["counts"]), freq=each["freq"]),
            float,
        )
        for each in lines
    ]
    results = gpuinar.fit_many(series, exposure=[each.get("exposure") for each in lines])
    assert all(result.ok for result in results)
    return results


def test_the_drawn_level_is_that_of_the_counts(corpus):
    for result in corpus:
        is_row = (
            (result.counts >= 0)
            & (result.baseline > 0)
            & ~np.isin(np.arange(len(result.counts)), result.spikes)
        )
        drawn = (result.course * result.baseline)[is_row].sum()
        assert drawn == pytest.approx(result.counts[is_row].sum(), rel=0.04)
        for segment in result.segments:
            if segment.rate == 0:
                assert segment.slope == 0 and not result.course[segment.start : segment.stop].any()


def test_no_change_has_negative_evidence(corpus):
    assert min(value for result in corpus for value in result.evidence()) >= 0


def test_a_stated_jump_is_one_that_the_counts_made(corpus):
    stated = 0
    for result in filter(lambda result: result.change_points, corpus):
        text, rows = text_of(result), result.to_dict()["changes"]
        assert not re.search(r"\d,\d{3}-fold|\bnan\b|\binf\b", text)
        for row in rows:
            pattern = rf"[Aa]t {re.escape(row['label'])}(?: \([^)]*\),)? the rate (rose|fell)"
            if match := re.search(pattern, text):
                stated += 1
                assert row["ratio_low"] > 1 if match[1] == "rose" else row["ratio_high"] < 1
                pair = slice(row["position"] - 1, row["position"] + 1)
                if (row["slope_before"] or row["slope_after"]) and result.baseline[pair].all():
                    before, after = result.counts[pair] / result.baseline[pair]
                    assert not (after < before if match[1] == "rose" else after > before)
    assert stated > 300


def test_zeros_have_a_rate_of_zero_and_no_slope():
    result = gpuinar.fit(np.random.default_rng(0).poisson(np.r_[900 * 0.93 ** np.arange(60), np.zeros(50)]))
    last = result.segments[-1]
    assert (last.rate, last.slope, result.course[-1]) == (0, 0, 0)
    assert "fell to zero" in text_of(result)


def test_a_rise_from_next_to_nothing_has_no_factor():
    counts = np.r_[np.zeros(60), np.random.default_rng(0).poisson(5000, 60)]
    counts[20] = 1
    assert re.search("rose from (next to nothing|zero)", text_of(gpuinar.fit(counts)))


def test_rates_are_shown_at_the_covariates_means():
    rng = np.random.default_rng(0)
    kelvin = rng.normal(290, 4, 200)
    result = gpuinar.fit(
        rng.poisson(np.repeat([40, 80], 100) * np.exp(0.08 * (kelvin - 290))), covariates={"heat": kelvin}
    )
    (row,) = [
        line.split()
        for line in result.summary().splitlines()
        if line.lstrip().startswith("100 ") and "to 199" not in line
    ]
    assert [float(cell) for cell in row[2:4]] == pytest.approx([40, 80], rel=0.1)


def test_a_boom_is_drawn_and_not_left_to_the_lags():
    rng, time = np.random.default_rng(0), np.arange(100)
    means = 5000 * np.exp(2.5 * np.exp(-(((time - 55) / 18) ** 2)) + rng.normal(0, 0.08, 100).cumsum())
    result = gpuinar.fit(counts := rng.poisson(means))
    assert np.corrcoef(np.log(result.course), np.log(counts))[0, 1] > 0.95


def test_a_stretch_of_next_to_no_events_is_not_said_to_grow():
    growth = np.random.default_rng(0).poisson(170 * 1.05 ** np.arange(40))
    text = text_of(gpuinar.fit(np.concatenate([np.arange(80) == 70, growth])))
    assert "Stayed near zero until" in text
