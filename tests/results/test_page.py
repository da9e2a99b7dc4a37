"""The page that stands alone, and the events by which it can rank."""

import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

import gpuinar
from gpuinar.cli import main

MARKUP = "<script>alert('x')</script>"
WEEKS = pd.period_range("2020-01-06", periods=120, freq="W")


@pytest.fixture(scope="module")
def table():
    means = np.tile([400.0, 2, 50, 50, 50], (120, 1))
    means[80:] *= [0.6, 8, 0.5, 1, 1]
    return pd.DataFrame(np.random.default_rng(1).poisson(means), WEEKS, ["big", "tiny", MARKUP, "a", "b"])


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.sources = [], "", []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data

    def check(self):
        assert self.tags.count("script") == 1 and "img" in self.tags and self.tags.count("details") == 1
        assert all(source.startswith("data:") for source in self.sources)
        assert f"gpuinar {gpuinar.__version__}" in self.text
        assert not re.search(r"\d{4}-\d\d-\d\d/\d{4}", self.text)
        return self


QUESTIONS = {
    "fit": lambda table: gpuinar.fit(table[MARKUP]),
    "overview": gpuinar.fit_many,
    "together": gpuinar.fit_together,
    "impact": lambda table: gpuinar.impact(table["big"], 80),
    "impacts": lambda table: gpuinar.impact(table, 80),
    "rollout": lambda table: gpuinar.rollout(table, {"big": WEEKS[80], MARKUP: WEEKS[80]}),
    "monitor": lambda table: gpuinar.monitor(table["tiny"], since=80),
    "watchlist": lambda table: gpuinar.monitor_many(table, since=80),
    "power": lambda table: gpuinar.power(table["a"], [0.5], [10], replicates=4),
    "study": lambda table: gpuinar.study.run_study(["biinar1"], [120], replicates=2),
}


@pytest.mark.filterwarnings("ignore::gpuinar.GpuinarWarning")
@pytest.mark.parametrize("question", QUESTIONS)
def test_every_answer_makes_a_page(question, table, tmp_path):
    QUESTIONS[question](table).to_html(tmp_path / "page.html", source=MARKUP)
    assert MARKUP in Page(tmp_path / "page.html").check().text


@pytest.mark.parametrize(
    "words",
    ["fit", "fit --together", "fit --rank events", "impact --start 2021-07-19", "monitor --since 2021-07-19"],
)
def test_commands_write_it(words, table, tmp_path):
    table.to_timestamp().rename_axis("week").to_csv(tmp_path / "weeks.csv")
    command, *flags = words.split()
    main([command, str(tmp_path / "weeks.csv"), "--all-columns", *flags, "--html", str(tmp_path / "p.html")])
    page = Page(tmp_path / "p.html").check()
    assert "weeks.csv" in page.text and MARKUP in page.text and "need attention" in page.text


def test_events_are_the_counts_against_the_line_before(table):
    for name in ("big", "tiny"):
        (row,) = gpuinar.fit(table[name]).changes_frame().itertuples()
        before, after = np.split(table[name].to_numpy(), [row.position])
        assert row.events == pytest.approx(after.sum() - len(after) * before.mean(), rel=0.03)


def test_the_overview_says_which_series_explain_the_total(table):
    results = gpuinar.fit_many(table)
    assert results.to_frame().set_index("name")["rank"].idxmin() == "tiny"
    assert results.ranked_by("events").to_frame().set_index("name")["rank"].idxmin() == "big"
    assert re.search(r"lost, the largest shares are in big \(8\d%\)", " ".join(results.summary().split()))


def test_an_epidemic_is_a_gain_though_it_ends():
    means = np.full((2, 120), 500.0)
    means[0, 80:100] *= np.exp(0.25 * np.minimum(np.arange(20), np.arange(20)[::-1]))
    counts = np.random.default_rng(0).poisson(means)
    assert gpuinar.fit_many(counts).to_frame()["events"][0] == pytest.approx((means - 500).sum(), rel=0.05)
