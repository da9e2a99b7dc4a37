import pickle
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
    change = ["40", "2003-05", f"{first.level:.4g}", f"{second.level:.4g}", f"{monthly.evidence()[0]:.2f}"]
    assert change in rows_of(text)
    assert ["2000-01", "to", "2003-04", "38", f"{first.level:.4g}", "1"] in [row[:6] for row in rows_of(text)]
    assert f"gamma {second.gamma:.4g} ({second.gamma_se:.4g})" in text
    assert f"({second.alpha_se[1]:.4f})" in text
    assert ["MDL", f"{monthly.mdl:.4f}"] in rows_of(text)
    assert f"{monthly.dispersion:.4g} (estimated)" in text
    assert "Warning" not in text


def test_no_change_is_a_normal_answer():
    result = gpuinar.fit([2, 3, 3, 1, 2, 4, 0] * 3, max_order=1, method="exact")
    assert result.summary().startswith("No change in 21 observations\n")
    assert ["Optimal", "proven"] in rows_of(result.summary())
    assert result.search.stop_reason in " ".join(result.summary().split())
    assert result.changes_frame().shape == (0, 9)


def test_bounds_misfit_and_notes_are_shown():
    growth = np.random.default_rng(0).poisson(20 * 1.08 ** np.arange(60))
    text = replace(gpuinar.score(growth, [], [1]), notes=("Sorted the rows by time.",)).summary()
    assert "sum of alpha 1*" in text
    assert "* On a bound" in text
    assert "Warning: 1 segment at the stationarity bound (0 to 59)" in text
    assert "Sorted the rows by time." in text
    seasonal = np.random.default_rng(0).poisson(10 + 6 * np.sin(np.arange(240) * np.pi / 6))
    assert "a cycle of about 12.0 steps" in gpuinar.score(seasonal, [], [1]).summary()


def test_hundreds_of_segments_stay_readable():
    counts = np.random.default_rng(0).poisson(np.tile(np.repeat([1, 20], 12), 150))
    result = gpuinar.score(counts, range(12, 3600, 12), [1] * 300)
    assert len(result.summary().splitlines()) < 110
    assert "259 more changes" in result.summary()
    assert "3588 to 3599" in result.summary()
    assert "more" not in result.summary(max_rows=None)
    assert len(result.to_frame()) == 300
    with pytest.raises(gpuinar.OptionError, match="max_rows"):
        result.summary(max_rows=0)


def test_twenty_coefficients_wrap():
    text = gpuinar.score(np.random.default_rng(0).poisson(10**9, 100), [], [20]).summary()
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
    page = Page(result._repr_html_())
    assert "table" in page.tags
    assert "img" not in page.tags
    assert r"<img src=x>&\x1b[2J40" in page.text
    assert "\x1b" not in result.summary()


def test_a_used_result_still_pickles(monthly):
    text = monthly.summary()
    assert pickle.loads(pickle.dumps(monthly)).summary() == text


def test_a_summary_imports_nothing_slow():
    code = "import sys, gpuinar; gpuinar.score([1, 3, 2] * 20, [], [1]).summary()\n"
    code += "print([name for name in ('scipy.stats', 'matplotlib', 'pandas') if name in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
