import io
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import gpuinar
from gpuinar import plot
from gpuinar.study import run_study

matplotlib = pytest.importorskip("matplotlib")
matplotlib.use("Agg")
pyplot = pytest.importorskip("matplotlib.pyplot")
dates = pytest.importorskip("matplotlib.dates")


@pytest.fixture(autouse=True)
def render_and_close():
    """Many faults show only when a figure is drawn."""
    yield
    try:
        for number in pyplot.get_fignums():
            pyplot.figure(number).savefig(io.BytesIO(), format="raw", dpi=40)
    finally:
        pyplot.close("all")


@pytest.fixture(scope="module")
def coal():
    return gpuinar.fit(gpuinar.example("coal"), model="plain")


@pytest.fixture(scope="module")
def study():
    return run_study("biinar1", [300, 400], "default", replicates=4)


def artist(ax, label):
    return next(item for item in ax.get_children() if item.get_label() == label)


def test_the_series_shows_counts_levels_changes_and_intervals(coal):
    ax = pyplot.subplots()[1]
    assert plot.series(coal, means=True, ax=ax) is ax
    np.testing.assert_array_equal(artist(ax, "counts").get_xydata().T, [coal.index, coal.counts])
    np.testing.assert_array_equal(artist(ax, "fitted mean").get_ydata(), coal.diagnostics().fitted)
    levels = np.repeat([coal.counts[:39].mean(), coal.counts[39:].mean()], [39, 73])
    np.testing.assert_allclose(artist(ax, "level").get_ydata(), levels)
    assert artist(ax, "could be drift").get_segments()[0][0, 0] == 1890
    band = artist(ax, "95% interval").get_paths()[0].vertices[:, 0]
    assert (band.min() - 1851, band.max() - 1851) == coal.intervals()[0]


@pytest.fixture(scope="module")
def seasonal():
    counts = np.random.default_rng(1).poisson(100 * np.exp(0.8 * np.sin(np.arange(112) * np.pi / 6)))
    counts[50] = 5000
    return gpuinar.fit(counts, season=12, max_order=1)


def test_the_adjusted_view_has_no_season_and_the_level_none_either(seasonal):
    raw, adjusted = plot.series(seasonal), plot.series(seasonal, adjusted=True)
    before, after = (np.delete(artist(ax, "counts").get_ydata(), 50) for ax in (raw, adjusted))
    assert after.std() < 0.3 * before.std()
    for ax in (raw, adjusted):
        np.testing.assert_allclose(artist(ax, "level").get_ydata(), before.mean(), rtol=0.02)


def test_the_level_follows_an_exposures_drift_but_not_its_swings():
    drift = np.linspace(100, 200, 112)
    exposure = drift * np.tile([0.7, 1.3], 56)
    result = gpuinar.fit(np.random.default_rng(0).poisson(exposure), exposure=exposure, max_order=1)
    np.testing.assert_allclose(artist(plot.series(result), "level").get_ydata(), drift, rtol=0.07)
    ax = plot.forecast(result, 2, exposure=[100, 1000])
    assert artist(ax, "forecast").get_ydata() == pytest.approx([100, 1000], rel=0.1)


def test_a_huge_spike_is_marked_and_does_not_flatten_the_rest(seasonal):
    ax = plot.series(seasonal)
    assert artist(ax, "spike").get_xydata().tolist() == [[50, 5000]]
    assert ax.get_ylim()[1] < 500
    assert [text.get_text() for text in ax.texts] == ["5,000"]
    assert plot.series(seasonal, log=True).get_ylim()[1] > 5000


def test_a_log_scale_keeps_zeros_in_view(coal, seasonal):
    assert plot.series(seasonal, log=True).get_yscale() == "log"
    ax = plot.series(coal, log=True)
    assert (ax.get_yscale(), ax.get_ylim()[0] < 0) == ("symlog", True)


@pytest.mark.parametrize("width", [4, 9])
def test_the_legend_is_off_the_data_and_the_title(seasonal, width):
    figure, ax = pyplot.subplots(figsize=(width, 3), layout="constrained")
    plot.forecast(seasonal, 20, ax=ax)
    figure.canvas.draw()
    legend = ax.get_legend().get_window_extent()
    assert ax.bbox.y1 - 1 <= legend.y0 < legend.y1 <= ax._left_title.get_window_extent().y0 + 1
    assert legend.x1 <= figure.bbox.x1


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2021-01-01", periods=112),
        pd.date_range("2021-03-27", periods=112, freq="h", tz="Europe/Oslo"),
        pd.period_range("2000-01", periods=112, freq="M"),
    ],
)
def test_dates_go_on_a_date_axis(coal, index):
    ax = plot.forecast(replace(coal, index=index), 30)
    stamps = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    assert artist(ax, "could be drift").get_segments()[0][0, 0] == pytest.approx(
        dates.date2num(stamps[39]), abs=1e-6
    )
    assert artist(ax, "forecast").get_xdata()[0] > dates.date2num(stamps[-1])
    assert isinstance(ax.xaxis.get_major_locator(), dates.AutoDateLocator)


@pytest.mark.parametrize(
    "index",
    [
        None,
        pd.timedelta_range(0, periods=112, freq="h"),
        pd.MultiIndex.from_product([range(28), list("abcd")]),
        pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(112) ** 2, unit="D"),
    ],
)
def test_without_a_calendar_a_forecast_goes_by_position(coal, index):
    ax = plot.forecast(replace(coal, index=index), 1, history=5)
    assert artist(ax, "counts").get_xdata().tolist() == [107, 108, 109, 110, 111]
    assert artist(ax, "forecast").get_ydata() == coal.forecast(1).mean


def test_users_text_is_not_mathematics(coal):
    text = r"$\nonsense{$"
    result = replace(coal, name=text, index=pd.Index([f"{text}{k}" for k in range(112)], name=text))
    assert plot.series(result).get_title("left").startswith(r"\$\nonsense{\$: 1 change")
    plot.diagnostics(result)
    plot.convergence(result)


def test_a_long_series_keeps_its_spikes_and_its_detail_on_zooming(coal):
    counts = np.random.default_rng(0).poisson(50, 1_000_000).astype(float)
    counts[[123_457, 777_777]], counts[400_000:410_000] = (500, 0), np.nan
    segment = replace(coal.segments[0], stop=len(counts), n=990_000)
    ax = plot.series(replace(coal, counts=counts, index=None, segments=(segment,)))
    points = artist(ax, "counts").get_xydata()
    assert len(points) < 10_000
    assert {(123_457, 500), (777_777, 0)} <= set(map(tuple, points))
    assert np.isnan(points[(points[:, 0] > 400_000) & (points[:, 0] < 410_000), 1]).all()
    ax.set_xlim(1000, 1100)
    assert set(range(1000, 1101)) <= set(artist(ax, "counts").get_xdata())


def test_a_count_between_two_gaps_is_marked():
    counts = np.array([1, np.nan, 4, np.nan] + [2, 3] * 8)
    line = artist(plot.series(gpuinar.score(counts, [], [1])), "counts")
    assert np.flatnonzero(line.get_markevery()).tolist() == [0, 2]


def test_diagnostics_take_one_axes_or_one_a_panel(coal):
    grid = pyplot.subplots(2, 2)[1]
    assert plot.diagnostics(coal, ax=grid) is grid
    assert [bar.get_height() for bar in grid[1, 1].patches] == pytest.approx(coal.diagnostics().pit)
    single = pyplot.subplots()[1]
    assert plot.diagnostics(coal, ax=single) is single
    assert len(single.child_axes) == 4
    assert plot.diagnostics(coal, "autocorrelation").get_xlabel() == "Lag"
    with pytest.raises(gpuinar.OptionError, match="or 4 of them"):
        plot.diagnostics(coal, ax=grid[0])


def test_convergence_has_a_line_for_each_island(coal):
    assert len(plot.convergence(coal).lines) == coal.search.island_history.shape[1] + 1
    with pytest.raises(gpuinar.OptionError, match="no genetic algorithm"):
        plot.convergence(gpuinar.score(coal.counts, [], [1]))


def test_the_path_marks_the_lowest_mdl(coal):
    results = [gpuinar.score(coal.counts, at, [1] * (len(at) + 1)) for at in ([39, 70], [], [39])]
    ax = plot.path(results)
    assert ax.lines[0].get_ydata().tolist() == [results[k].mdl for k in (1, 2, 0)]
    assert artist(ax, "lowest").get_xdata() == [1]
    with pytest.raises(gpuinar.OptionError, match="one dispersion"):
        plot.path([*results, coal])


def test_sample_paths_mark_the_true_changes():
    first, second = plot.sample_paths(["biinar1", "biinar2"], 300, seed=3)
    np.testing.assert_array_equal(first.lines[0].get_ydata(), gpuinar.simulate("biinar1", 300, seed=3).counts)
    assert [line[0, 0] for line in second.collections[0].get_segments()] == [120, 240]


def test_boxplots_have_a_box_for_each_cell(study):
    ax = plot.boxplots(study, "zeta_missed")
    assert [label.get_text() for label in ax.get_xticklabels()] == ["n=300", "n=400"]
    means = [line.get_ydata()[0] for line in ax.lines if line.get_markersize() == 4]
    assert means == pytest.approx(study.runs().groupby("n")["zeta_missed"].mean().tolist())
    assert len(plot.boxplots(study, n=400)) == 3


def test_qq_plots_show_one_cells_estimates(study):
    axes = plot.qq(study, n=400)
    gammas = study.estimates().query("n == 400 and quantity == 'gamma' and segment == 2")["estimate"]
    assert axes[-1].get_title("left") == "Segment 2, gamma"
    assert axes[-1].lines[0].get_ydata().tolist() == sorted(gammas)
    with pytest.raises(gpuinar.OptionError, match="Choose it with n="):
        plot.qq(study)
    with pytest.raises(gpuinar.OptionError, match=r"Choose from \[300, 400\]"):
        plot.qq(study, n=5)


def test_wrong_arguments_open_no_figure(coal):
    for draw in (plot.series, plot.diagnostics, plot.convergence, plot.path, plot.boxplots, plot.qq):
        with pytest.raises(gpuinar.OptionError, match="This plot takes"):
            draw([1, 2, 3])
    with pytest.raises(gpuinar.OptionError, match="too short"):
        plot.series(gpuinar.Failure("a", "The series is too short."))
    with pytest.raises(gpuinar.OptionError, match="panels must be one of"):
        plot.diagnostics(coal, "qq")
    assert not pyplot.get_fignums()


def test_without_matplotlib_the_error_names_the_extra(coal, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "matplotlib", None)
        with pytest.raises(ImportError, match="plot extra"):
            plot.series(coal)
