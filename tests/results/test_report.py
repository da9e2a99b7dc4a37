import json
import pickle
import re
import subprocess
import sys
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

import gpuinar


@pytest.fixture(scope="module")
def monthly():
    counts = np.random.default_rng(0).poisson(np.repeat([2, 9, 4], 40)).astype(float)
    counts[[5, 6]] = np.nan
    series = pd.Series(counts, pd.date_range("2000-01-01", periods=120, freq="MS"), name="cases")
    return gpuinar.score(series, [40, 80], [1, 2, 0], dispersion="auto")


def rows_of(text):
    return [line.split() for line in text.splitlines()]


def test_the_summary_gives_changes_segments_and_criterion(monthly):
    text, (first, second, _) = monthly.summary(), monthly.segments
    assert text.startswith("cases: 2 changes in 118 observations (2 more missing), from 2000-01 to 2009-12")
    figures = [f"{first.level:.4g}", f"{second.level:.4g}", f"{second.level / first.level:.2f}"]
    (row,) = [row for row in rows_of(text) if row[:2] == ["40", "2003-05"]]
    assert row[-4:] == [*figures, f"{monthly.evidence()[0]:.2f}"]
    assert ["2000-01", "to", "2003-04", "38", f"{first.level:.4g}", "1"] in [row[:6] for row in rows_of(text)]
    assert f"gamma {second.gamma:.4g} ({second.gamma_se:.4g})" in text
    assert f"({second.alpha_se[1]:.4f})" in text
    assert ["MDL", f"{monthly.mdl:.4f}"] in rows_of(text)
    assert f"{monthly.dispersion:.4g} (estimated)" in text
    assert "Warning" not in text


def prose(result):
    return " ".join(result.summary().split())


def test_the_summary_opens_with_when_how_big_and_how_sure(monthly):
    (low, high), (first, second, third) = monthly.intervals()[1], monthly.segments
    opening, dates = prose(monthly).partition("Change at")[0], monthly.index.strftime("%Y-%m")
    assert f"rose {second.level / first.level:.1f}-fold" in opening
    around = f"{dates[low]} only" if low == high else f"{dates[low]} to {dates[high]}"
    assert f"At 2006-09 (95% interval: {around})" in opening
    assert f"fell by {1 - third.level / second.level:.0%}" in opening
    assert f"The evidence is strong ({monthly.evidence()[0]:.1f})" in opening
    assert f"Model: {monthly.model}." in opening


def test_no_change_is_a_normal_answer_with_a_runner_up():
    counts = np.random.default_rng(1).poisson(4, 60)
    result, forced = (
        gpuinar.fit(counts, max_order=1, method="exact", dispersion=1, n_changes=m) for m in (None, 1)
    )
    assert result.summary().startswith("No change in 60 observations\n")
    assert f"runner-up is a change at position {forced.change_points[0]}," in prose(result)
    assert result.to_dict()["runner_up"]["evidence"] == pytest.approx(result.mdl - forced.mdl, abs=1e-4)
    assert "proven optimal" in prose(result)
    assert "evidence is against" in prose(forced)
    assert result.changes_frame().shape == (0, 17)


def test_spikes_and_effects_are_told():
    generator = np.random.default_rng(0)
    heat = generator.normal(size=120)
    counts = generator.poisson(20 * np.exp(0.3 * heat))
    counts[50:52] = 900, 1000
    result = gpuinar.fit(counts, covariates=pd.DataFrame({"heat": heat}), max_order=1)
    assert result.summary().startswith(
        "No change in 120 observations, but a surge from position 50 to position 51"
    )
    assert "1 spike, left out of the fit: position 50 to 51 (up to " in prose(result)
    (row,) = [row for row in rows_of(result.summary()) if row[:1] == ["heat"]]
    assert float(row[1]) == pytest.approx(np.exp(0.3), rel=0.05)
    assert result.to_dict()["spikes"] == [50, 51]


def test_a_dip_is_told_as_one():
    counts = np.random.default_rng(0).poisson(500, 120)
    counts[50:52] = 30, 10
    assert re.search(
        r"50 to 51 \(down to 10, for an expected (49|50)\d; 9\d\d fewer in all\)",
        prose(gpuinar.fit(counts, max_order=1)),
    )


def test_a_dict_is_strict_json_even_after_a_run_of_zeros():
    result = gpuinar.score([0] * 30 + list(np.random.default_rng(0).poisson(5, 30)), [30], [0, 0])
    (change,) = json.loads(json.dumps(result.to_dict(), allow_nan=False))["changes"]
    assert (change["position"], change["label"], change["ratio"]) == (30, None, None)
    assert (change["low"], change["high"]) == result.intervals()[0]
    assert "the rate rose from zero" in prose(result)


def test_a_week_is_spelled_one_way(monthly):
    result = replace(monthly, index=pd.period_range("2020-01-06", periods=120, freq="W"))
    for text in (result.summary(), result._repr_html_(), json.dumps(result.to_dict())):
        assert "2020-W42" in text
        assert "2020-10-12" not in text


def test_hundreds_of_segments_stay_readable():
    counts = np.random.default_rng(0).poisson(np.tile(np.repeat([1, 20], 12), 150))
    result = gpuinar.score(counts, range(12, 3600, 12), [1] * 300)
    assert len(result.summary().splitlines()) < 120
    assert "259 more changes" in result.summary()
    assert "3588 to 3599" in result.summary()
    assert "more changes" not in result.summary(max_rows=None)
    assert len(result.to_frame()) == 300
    with pytest.raises(gpuinar.OptionError, match="max_rows"):
        result.summary(max_rows=0)


@pytest.mark.filterwarnings("ignore:The level wanders")
def test_twenty_coefficients_fold_away_or_wrap():
    result = gpuinar.score(np.random.default_rng(0).poisson(10**9, 100), [], [20])
    assert "alpha20" not in result.summary()
    assert "alpha20" in result._repr_html_().partition("<details>")[2]
    text = result.summary(max_rows=None)
    assert "alpha20" in text
    assert max(map(len, text.splitlines())) <= 100


def test_frames_hold_the_results_values(monthly):
    segments, changes = monthly.to_frame(), monthly.changes_frame(0.9)
    assert segments["last_label"].dt.strftime("%Y-%m").tolist() == ["2003-04", "2006-08", "2009-12"]
    np.testing.assert_array_equal(segments["alpha2_se"], [np.nan, monthly.segments[1].alpha_se[1], np.nan])
    assert tuple(changes["label"]) == monthly.change_labels
    assert tuple(changes["evidence"]) == monthly.evidence()
    assert tuple(zip(changes["low"], changes["high"], strict=True)) == monthly.intervals(0.9)
    assert changes["low_label"].tolist() == monthly.index[changes["low"]].tolist()
    assert list(map(tuple, changes[["ratio", "ratio_low", "ratio_high"]].to_numpy())) == list(
        monthly.sizes(0.9)
    )
    assert segments["rate"].tolist() == pytest.approx(segments["level"].tolist())
    assert "low" not in monthly.changes_frame(None)


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


def test_users_text_stays_text(monthly):
    text = "<img src=x>&\x1b[2J"
    index = pd.Index([f"{text}{k}" for k in range(120)], name=text)
    result = replace(monthly, name=text, index=index, notes=(text,))
    page = Page(html := result._repr_html_())
    assert "table" in page.tags
    assert html.count("<img") == html.count('<img src="data:image/png;base64,') == 1
    assert r"<img src=x>&\x1b[2J40" in page.text
    assert "\x1b" not in result.summary()


def test_html_leads_with_words_and_a_picture_and_folds_the_coefficients(monthly, monkeypatch):
    from matplotlib import pyplot

    figures, html = pyplot.get_fignums(), monthly._repr_html_()
    assert html.index("The evidence") < html.index("<img") < html.index("<table") < html.index("<details")
    assert html.index("<details") < html.index("gamma") and pyplot.get_fignums() == figures
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert monthly._repr_html_() == re.sub("\n<img[^>]*>", "", html)


def test_a_used_result_still_pickles(monthly):
    text = monthly.summary()
    assert pickle.loads(pickle.dumps(monthly)).summary() == text


def test_a_summary_imports_nothing_slow():
    code = "import sys, gpuinar; gpuinar.score([1, 3, 2] * 20, [], [1]).summary()\n"
    code += "print([name for name in ('scipy.stats', 'matplotlib', 'pandas') if name in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
