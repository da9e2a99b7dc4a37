import numpy as np
import pytest
from reference import SPANS, inar, lag_matrix

import gpuinar
from gpuinar.engine.runner import Engine
from gpuinar.model.counts import validate_counts
from gpuinar.model.criterion import Criterion, min_spans
from gpuinar.model.series import CountSeries
from gpuinar.search.pool import SegmentPool
from gpuinar.search.recombination.landscape import survey

pytestmark = pytest.mark.filterwarnings("ignore::gpuinar.GpuinarWarning")


@pytest.mark.parametrize("n_changes", [None, 2])
def test_scan_equals_a_plain_shortest_path(n_changes):
    counts = inar(np.random.default_rng(0), (100, [0.3], 1), (60, [0.2, 0.3], 4), (130, [0.5], 1))
    n, pool = len(counts), SegmentPool(len(counts))
    criterion = Criterion(n, 0.7, 1, 20, min_spans(), n_changes)
    # Every model reaches all three blocks of the scan.
    start, stop, order = np.array([(0, 200, 1), (60, 240, 2), (90, 230, 12), (140, 290, 1)]).T

    def task():
        ids = yield from pool.fit(start, stop, order)
        return pool.theta(ids), (yield from survey(pool, criterion, ids, 0.5, 128))

    theta, landscape = Engine([CountSeries(validate_counts(counts))]).run([task()])[0]
    response, design = lag_matrix(counts, 20)
    means = theta @ design.T
    loss = (means - response + response * np.log(np.maximum(response, 1) / means)) / 0.7
    prefix = np.pad(np.cumsum(loss, axis=1), ((0, 0), (1, 0)))
    length, own, p = (
        np.arange(n + 1) - np.arange(n + 1)[:, None],
        (stop - start)[:, None, None],
        order[:, None, None],
    )
    cost = (
        prefix[:, None]
        - prefix[:, :, None]
        + np.log(n * p)
        + 0.5
        + (p + 1) / 2 * (np.log(own) + length / own - 1)
    )
    cost[length < np.array(SPANS)[p]] = np.inf
    edge = cost.min(axis=0)

    forward, backward = np.full((2, n // 10 + 1, n + 1), np.inf)
    forward[0, 0] = backward[0, n] = 0
    for k in range(1, len(forward)):
        forward[k], backward[k] = (
            (forward[k - 1][:, None] + edge).min(axis=0),
            (edge + backward[k - 1]).min(axis=1),
        )
    pairs = (
        [(forward.min(axis=0), backward.min(axis=0))]
        if n_changes is None
        else list(zip(forward[:3], backward[2::-1], strict=True))
    )
    through = np.min([(before[:, None] + cost + after).min(axis=(1, 2)) for before, after in pairs], axis=0)
    assert landscape.best == pytest.approx(through.min())
    np.testing.assert_allclose(landscape.detours.regret, through - through.min(), atol=1e-8)
    for model in range(4):
        bounds, _ = landscape.path_through(landscape.detours, model)
        detour = landscape.detours[model]
        extra = cost[model, detour.start, detour.stop] - edge[detour.start, detour.stop]
        assert edge[bounds[:-1], bounds[1:]].sum() + extra == pytest.approx(through[model])


def test_hybrid_reaches_the_stored_optima(optima):
    results = gpuinar.fit_many([case["counts"] for case in optima.values()], dispersion=1)
    gaps = np.array([result.mdl - case["mdl"] for result, case in zip(results, optima.values(), strict=True)])
    assert np.mean(np.abs(gaps) < 1e-3) >= 0.99 and gaps.max() < 2


@pytest.mark.parametrize(
    "options", [{}, {"min_order": 0, "max_order": 2}, {"min_span": 70}, {"min_order": 5}]
)
def test_hybrid_agrees_with_exact_under_options(options):
    counts = inar(np.random.default_rng(1), (90, [], 1), (40, [0.3], 6), (120, [0.1, 0.6], 1))
    hybrid, exact = (gpuinar.fit(counts, method=method, **options) for method in ("hybrid", "exact"))
    assert (hybrid.change_points, hybrid.orders) == (exact.change_points, exact.orders)
    assert hybrid.mdl == pytest.approx(exact.mdl) and not hybrid.proven_optimal


def test_hybrid_path_agrees_with_exact():
    counts = gpuinar.example("coal")
    hybrid, exact = (gpuinar.path(counts, method=method) for method in ("hybrid", "exact"))
    assert [entry.mdl for entry in hybrid] == pytest.approx([entry.mdl for entry in exact], abs=1e-4)
    assert {entry.dispersion for entry in hybrid} == {gpuinar.fit(counts).dispersion}


def test_long_series_with_a_short_burst():
    truth = [3000, 6000, 6030]
    counts = np.random.default_rng(2).poisson(np.repeat([3, 4, 12, 4], np.diff([0, *truth, 8000])))
    result = gpuinar.fit(counts, dispersion=1)
    assert result.change_points == pytest.approx(truth, abs=30)
    assert result.mdl <= gpuinar.score(counts, truth, [1] * 4).mdl + 1e-6
