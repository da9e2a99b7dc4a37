"""Firm changes: the kernel against dense Gaussian algebra, and the grade on levels whose story is known."""

import json
from functools import partial
from itertools import compress, product

import numpy as np
import pytest
from scipy.special import logsumexp

import gpuinar
from gpuinar.engine.devices import select_devices
from gpuinar.engine.launch import launch
from gpuinar.inference.drift.kernel import (
    FilterDesign,
    FilterRows,
    Origins,
    Priors,
    drifts_for,
    select_changes,
)

pytestmark = pytest.mark.filterwarnings("ignore::gpuinar.GpuinarWarning")
TIME = np.linspace(0, 1, 200)


def dense_evidence(design, kept):
    """The log marginal likelihood over the points, from each point's covariance matrix."""
    response, noise, columns = design.rows[:3]
    n, logs = len(response), []
    time = np.arange(n)
    walk, ramp = 1.0 * (time[:, None] > time), np.maximum(time[:, None] - time - 1, 0)
    for point, (lasting, memory, level, slope) in enumerate(zip(*design.drifts, strict=True)):
        errors = lasting * memory ** np.abs(time[:, None] - time) + np.diag((1 - lasting) * noise)
        errors += level * walk @ walk.T + slope * ramp @ ramp.T
        variances = design.priors.variance * [1, slope > 0 or point // 4 % 2, *[slope > 0] * 2, 1, 1, 1, 1]

        def covariance(scale, used, errors=errors, variances=variances):
            return errors + columns * (variances * used / scale) @ columns.T

        least = design.least_scale / (1 + level)
        scale = max(response @ np.linalg.solve(covariance(least, 1), response) / (n - 1), least)
        matrix = covariance(scale, np.repeat([1, 1, *kept], 2))
        squares = response @ np.linalg.solve(matrix, response)
        scale = max(squares / (n - 1), least)
        logs.append(-(np.linalg.slogdet(matrix)[1] + (n - 1) * np.log(scale) + squares / scale) / 2)
    return np.array(logs)


@pytest.mark.parametrize(("step", "bend"), [(0, 0), (1.0, 0), (1.0, 6.0), (0, 6.0)])
def test_the_kept_changes_are_the_best_of_all_sets(step, bend):
    time = np.linspace(0, 1, 40)
    changes = [time > 0.3, 0 * time, 0 * time, np.maximum(time - 0.7, 0)]
    columns = np.column_stack([np.ones(40), time - 0.5, (time - 0.5) ** 2, np.sqrt(time), *changes])
    response = step * changes[0] + bend * changes[3] + np.random.default_rng(0).normal(0, 0.05, 40)
    odds = np.array([0, 0, 0, 0, -4.0, 0, -4.0, 0])
    priors = Priors(np.array([100.0, 4, 1, 1, 1, 1, 1, 36]), odds != 0, odds, None, None)
    rows = FilterRows(response, np.ones(40), columns, None, None)
    design = FilterDesign(rows, priors, Origins(np.array([40]), None), drifts_for(40, True), 1.0, 1e-4)
    selection = launch(partial(select_changes, fixed=2), design, devices=select_devices(None))
    merits = {
        kept: logsumexp(dense_evidence(design, kept)) - 4 * sum(kept) for kept in product((0, 1), repeat=2)
    }
    best = max(merits, key=merits.get)
    assert tuple(selection.is_kept[2:]) == best == (step > 0, bend > 0)
    logs = dense_evidence(design, best)
    np.testing.assert_allclose(selection.weights, np.exp(logs - logsumexp(logs)), atol=1e-3)


def test_random_walks_have_changes_but_seldom_firm_ones_and_their_drift_is_measured():
    rng = np.random.default_rng(0)
    results = gpuinar.fit_many(rng.poisson(500 * np.exp(rng.normal(0, 0.05, (40, 240)).cumsum(axis=1))))
    frame = results.to_frame()
    assert (frame["n_changes"] > 0).mean() > 0.6 and (frame["n_firm"] > 0).mean() <= 0.1
    drifts = [result.to_dict()["drift"] for result in results[:12]]
    sizes = [np.log1p(each["percent"] / 100) / np.sqrt(each["steps"]) for each in drifts if each]
    assert len(sizes) >= 10 and np.median(sizes) == pytest.approx(0.05, rel=0.25)


def test_a_jump_in_a_random_walk_is_firm_and_is_told_first(tmp_path):
    rng = np.random.default_rng(3)
    result = gpuinar.fit(rng.poisson(900 * np.exp(rng.normal(0, 0.04, 200).cumsum() - (TIME > 0.7))))
    assert result.firm_points == (140,) and len(result.change_points) > 1
    summary, frame = " ".join(result.summary().split()), result.changes_frame()
    assert (
        0 < summary.index("At position 140") < summary.index("Could be drift: at") < summary.index("drifts, ")
    )
    assert tuple(compress(result.change_points, frame["firm"])) == (140,)
    assert [each["firm"] for each in result.to_dict()["changes"]] == frame["firm"].tolist()
    assert {"change", "could be drift"} <= set(gpuinar.plot.series(result).get_legend_handles_labels()[1])
    result.save(path := tmp_path / "walk.json")
    assert json.loads(path.read_text())["result"]["grade"]["firm"] == frame["firm"].tolist()
    assert gpuinar.load(path).summary() == result.summary()


@pytest.mark.parametrize(
    "means", [1e3 + 1e5 * TIME, 20 + 2000 * TIME, 5000 - 4500 * TIME, 5000 * np.exp(3 * TIME - 1.4 * TIME**2)]
)
def test_smooth_growth_has_no_firm_change_and_is_one_sentence(means):
    result = gpuinar.fit(np.random.default_rng(0).poisson(means))
    headline, sentences, *_ = result.summary().split("\n\n")
    assert result.change_points and not result.firm_points and headline.startswith("No firm change")
    assert "smoothly from about" in sentences and "strong" not in sentences and "At position" not in sentences


def test_many_changes_are_graded_in_parts_and_a_batch_changes_no_grade():
    rng = np.random.default_rng(1)
    stairs, short = rng.poisson(np.tile([20, 60], 12).repeat(40)), rng.poisson(np.repeat([0, 3], 40))
    results = gpuinar.fit_many([stairs, short], season=None)
    assert results.to_frame()["n_firm"].tolist() == [23, 1]
    assert gpuinar.fit(short, season=None)._grade is None  # It costs nothing until it is wanted.
    assert gpuinar.fit(short, season=None).firm_points == results[1].firm_points


def test_a_change_in_the_lags_alone_is_firm_under_the_plain_model(inar):
    result = gpuinar.fit(inar(0, (400, [0.05], 9.5), (400, [0.7], 3)), model="plain")
    assert len(result.change_points) == 1 and result.firm_points == result.change_points


def test_forecasts_of_random_walks_cover_them():
    rng = np.random.default_rng(2)
    walks = rng.poisson(2000 * np.exp(rng.normal(0, 0.06, (40, 112)).cumsum(axis=1)))
    forecasts = [result.forecast(12) for result in gpuinar.fit_many(walks[:, :100])]
    covered = [
        (each.low <= walk[100:]) & (walk[100:] <= each.high)
        for each, walk in zip(forecasts, walks, strict=True)
    ]
    widths = np.log([each.high[-1] / each.low[-1] for each in forecasts])
    assert np.mean(covered) > 0.89
    assert np.median(widths) == pytest.approx(2 * 1.96 * 0.06 * np.sqrt(12), rel=0.35)


def test_a_steep_new_slope_is_not_carried_on_for_ever():
    result = gpuinar.fit(np.random.default_rng(0).poisson(np.r_[[200] * 80, 200 * 1.3 ** np.arange(8)]))
    assert result.segments[-1].slope > 0.2 and result.forecast(60).mean.max() < 1e5
