"""What fit_many returns, its picture, and the command's overview."""

import io
import json
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import gpuinar
from gpuinar.cli import main

MONTHS = pd.period_range("2000-01", periods=80, freq="M")
MEANS = {"flat": (20, 20), "<b>rise</b>": (20, 40), "fall": (60, 10)}
COUNTS = {name: np.random.default_rng(0).poisson(np.repeat(each, 40)) for name, each in MEANS.items()}
SERIES = {name: pd.Series(counts, MONTHS) for name, counts in COUNTS.items()}


@pytest.fixture(scope="module")
def results():
    return gpuinar.fit_many(SERIES | {7: [3, -1]}, model="plain", max_order=1)


def test_it_is_a_list_with_lookup_by_name(results):
    assert isinstance(results, list)
    assert results["fall"] is results[2] is results[np.int64(-2)] is results[1:]["fall"]
    assert results.named(7) is results[3]
    assert pickle.loads(pickle.dumps(results))["fall"].change_points == (40,)
    with pytest.raises(KeyError, match=r"no series 'north'\. They are 'flat'"):
        results["north"]
    with pytest.raises(KeyError, match="2 series are named"):
        gpuinar.Overview([results[0]] * 2)["flat"]


def test_the_frames(results):
    frame = results.to_frame()
    assert frame["name"].tolist() == [*MEANS, 7]
    assert frame["rank"].tolist() == [3, 2, 1, pd.NA]
    assert frame["ratio"][2] == pytest.approx(COUNTS["fall"][40:].mean() / COUNTS["fall"][:40].mean())
    assert frame["label"][2] == MONTHS[40]
    assert "negative" in frame["error"][3]
    changes = results.changes_frame()
    assert changes["name"].tolist() == ["<b>rise</b>", "fall"]
    assert changes["ratio_low"][1] == results["fall"].changes_frame()["ratio_low"][0]
    assert list(results[:1].changes_frame()) == list(changes)
    assert results[3:].changes_frame().empty
    assert gpuinar.Overview().to_frame().empty


def test_a_ramp_counts_by_the_level_that_it_reaches():
    means = 50 * np.exp(np.interp(range(80), [40, 79], [0, np.log(4)]))
    (row,) = gpuinar.fit_many([np.random.default_rng(0).poisson(means)]).to_frame().itertuples()
    assert (row.position, row.ratio) == (pytest.approx(40, abs=4), pytest.approx(4, rel=0.1))


def test_the_summary_is_short_ranked_and_safe(results):
    summary = results.summary()
    assert summary.startswith("4 series: 2 with changes, 1 without, 1 failed")
    assert summary.index(" fall  ") < summary.index("rise</b>  ") < summary.index(" flat  ")
    assert "<b>rise" not in results._repr_html_()
    warned = replace(results[0], notes=("Warning: Look.",))
    long = gpuinar.Overview([*results, warned] * 400).summary()
    assert len(long.splitlines()) < 45
    assert "400 series had a warning" in long
    assert "800 series change at 2003-05" in long
    assert gpuinar.Overview().summary().startswith("0 series")


@pytest.mark.parametrize("copies", [1, 700])
def test_the_picture(results, copies):
    pytest.importorskip("matplotlib").use("Agg")
    from matplotlib import pyplot

    ax = gpuinar.plot.overview(results * copies)
    ax.figure.savefig(io.BytesIO(), format="raw", dpi=40)
    pyplot.close("all")
    image = 2 ** ax.images[0].get_array()
    ratios = [COUNTS[name][40:].mean() / COUNTS[name][:40].mean() for name in ("<b>rise</b>", "fall")]
    np.testing.assert_allclose(image[[0, copies, -1], -1], [ratios[0], 1, ratios[1]])
    assert (image[0] > 1).mean() == pytest.approx(0.5, abs=0.01)
    names = [label.get_text() for label in ax.get_yticklabels()]
    assert names == ["<b>rise</b>", "flat", "fall"] if copies == 1 else len(names) < 15


def test_the_command(tmp_path, capsys):
    pytest.importorskip("matplotlib")
    pd.DataFrame(SERIES).rename_axis("month").to_csv(path := tmp_path / "wide.csv")
    command = ["fit", str(path), "--all-columns", "--model", "plain", "--max-order", "1"]
    assert main([*command, "--plot", str(tmp_path / "all.png")]) == 0
    assert capsys.readouterr().out.startswith("3 series: 2 with changes")
    assert (tmp_path / "all.png").read_bytes().startswith(b"\x89PNG")
    for flags in (["--each"], ["--forecast", "2"]):
        main([*command, *flags])
        assert "== fall ==" in capsys.readouterr().out
    main([*command, "--json"])
    assert [each["name"] for each in json.loads(capsys.readouterr().out)] == list(MEANS)
