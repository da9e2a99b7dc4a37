import numpy as np
import pytest
from fitted import fit_segments
from reference import SPANS, inar, lag_matrix, least_by_count, scipy_fit

import gpuinar

pytestmark = pytest.mark.filterwarnings("ignore::gpuinar.GpuinarWarning")


def every_negative_likelihood(counts, orders):
    """``-L`` of every admissible segment. The fitter is checked against SciPy on its own."""
    observed = counts[~np.isnan(counts)]
    n = len(observed)
    segments = [(s, t, p) for p in orders for s in range(n) for t in range(s + SPANS[p], n + 1)]
    saturated = np.append(0, np.cumsum(observed * np.log(np.maximum(observed, 1)) - observed))
    deviance = fit_segments(counts, segments).deviance
    return {
        (s, t, p): d - saturated[t] + saturated[s] for (s, t, p), d in zip(segments, deviance, strict=True)
    }


def mdl_by_count(n, negative_likelihood, orders, dispersion=1.0, min_span=0):
    def cost(start, stop, order):
        penalty = np.log(n) + np.log(max(order, 1)) + (order + 1) / 2 * np.log(stop - start)
        return penalty + negative_likelihood(start, stop, order) / dispersion

    return {m: total + np.log(max(m, 1)) for m, total in least_by_count(n, cost, orders, min_span).items()}


@pytest.mark.parametrize("seed", range(24))
def test_equals_enumeration(seed):
    rng = np.random.default_rng(seed)
    pieces = [(rng.integers(8, 19), rng.dirichlet(np.ones(3))[:2], rng.choice([0.3, 2, 8])) for _ in range(4)]
    counts = inar(rng, *pieces, negative_binomial=seed % 2).astype(float)
    if seed % 4 == 0:
        counts[rng.integers(len(counts), size=4)] = np.nan
    low, high = [(0, 0), (0, 3), (1, 1), (1, 8), (2, 5), (1, 20)][seed % 6]
    dispersion, min_span = rng.choice([0.1, 0.3, 1, 2.5]), rng.choice([10, 10, 13, 17])
    options = {"min_order": low, "max_order": high, "dispersion": dispersion, "min_span": min_span}
    orders, n = range(low, high + 1), np.sum(~np.isnan(counts))
    table = every_negative_likelihood(counts, orders)
    expected = mdl_by_count(n, lambda *segment: table[segment], orders, dispersion, min_span)

    result = gpuinar.fit(counts, method="exact", **options)
    assert result.proven_optimal
    assert result.mdl == pytest.approx(min(expected.values()), abs=1e-4)
    path = gpuinar.path(counts, method="exact", max_changes=9, **options)
    assert {len(entry.change_points): entry.mdl for entry in path} == pytest.approx(expected, abs=1e-4)
    changes = rng.choice(list(expected))
    known = gpuinar.fit(counts, method="exact", n_changes=changes, **options)
    assert (len(known.change_points), known.mdl) == (changes, pytest.approx(expected[changes], abs=1e-4))


@pytest.mark.card
def test_equals_enumeration_with_scipy_fits():
    counts = inar(np.random.default_rng(0), (12, [0.3], 1), (11, [0.2], 9), (11, [0.1], 1))

    def negative_likelihood(start, stop, order):
        return scipy_fit(*(part[start:stop] for part in lag_matrix(counts, order)))[0]

    expected = mdl_by_count(len(counts), negative_likelihood, [1, 2])
    result = gpuinar.fit(counts, method="exact", dispersion=1, max_order=2)
    assert result.change_points and result.mdl == pytest.approx(min(expected.values()), abs=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_bounds_rule_out_nothing_that_a_full_table_would_choose(seed):
    rng = np.random.default_rng(seed)
    counts = inar(rng, (70, [0.4], 1), (90, [0.1, 0.1, 0.5], 2), negative_binomial=True).astype(float)
    n, table = len(counts), every_negative_likelihood(counts, range(1, 8))
    best = np.full((n + 1, 18), np.inf)
    best[0, 0] = 0
    for (start, stop, order), value in sorted(table.items()):
        cost = np.log(n * order) + (order + 1) / 2 * np.log(stop - start) + value / 0.5
        best[stop, 1:] = np.minimum(best[stop, 1:], best[start, :-1] + cost)
    expected = best[n, 1:] + np.log(np.maximum(np.arange(17), 1))
    options = {"method": "exact", "dispersion": 0.5, "max_order": 7}
    assert gpuinar.fit(counts, **options).mdl == pytest.approx(expected.min(), abs=1e-4)
    assert [entry.mdl for entry in gpuinar.path(counts, **options)] == pytest.approx(expected[:6], abs=1e-4)


@pytest.mark.parametrize(
    "name", ["polio", "campy", "tcpd_seatbelts", "sparse-0", "spike-2", "large-0", "many-2"]
)
def test_stored_optima(optima, name):
    result = gpuinar.fit(optima[name]["counts"], method="exact", dispersion=1)
    assert result.mdl == pytest.approx(optima[name]["mdl"], abs=1e-3)


@pytest.mark.parametrize("method", ["exact", "hybrid", "ga"])
def test_polio_with_one_change(optima, method):
    result = gpuinar.fit(optima["polio"]["counts"], method=method, dispersion=1, n_changes=1)
    assert (result.change_points, round(result.mdl, 4)) == ((35,), 150.1721)
    assert result.proven_optimal == (method == "exact")


def test_a_long_series_is_refused():
    with pytest.raises(gpuinar.OptionError, match=r"10,000.*hybrid"):
        gpuinar.fit(np.ones(10_001), method="exact")


@pytest.mark.parametrize(
    ("penalty", "value"), [(3.0, 3.0), ("log", np.log(56)), ("cube-root", 56 ** (1 / 3))]
)
@pytest.mark.parametrize("max_changes", [None, 1])
def test_penqlik_equals_enumeration(penalty, value, max_changes):
    counts = inar(np.random.default_rng(5), (20, [0.3], 1), (16, [0.2], 7), (20, [0.4], 1)).astype(float)
    table = every_negative_likelihood(counts, [2])
    expected = least_by_count(56, lambda *segment: 2 * table[segment] + value, [2])
    result = gpuinar.penqlik(counts, order=2, penalty=penalty, max_changes=max_changes)
    reached = sum(2 * table[s.start, s.stop, s.order] + value for s in result.segments)
    assert reached == pytest.approx(min(v for m, v in expected.items() if m <= (max_changes or 9)), abs=1e-4)
    assert result.penalty == pytest.approx(value) and not result.proven_optimal


def test_slope_heuristic_resists_an_outlier_and_finds_a_clear_change():
    from gpuinar.segments.exact.penalised import slope_penalty

    contrasts = 500 - 4.0 * np.arange(16) + 300 * (np.arange(16) < 3) + 9 * (np.arange(16) == 8)
    assert slope_penalty(contrasts) == pytest.approx(8)
    counts = inar(np.random.default_rng(6), (200, [0.3], 1), (200, [0.3], 5))
    found = np.array(gpuinar.penqlik(counts).change_points)
    assert np.abs(found - 200).min() <= 3 and len(found) < 8


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": "bic"}, "penalty"),
        ({"penalty": -1}, "penalty"),
        ({"max_changes": 2}, "slope"),
        ({"order": 21}, "order"),
    ],
)
def test_penqlik_options(options, message):
    with pytest.raises(gpuinar.OptionError, match=message):
        gpuinar.penqlik(np.ones(100), **options)


def test_rounding_does_not_decide_where_a_flat_contrast_is_lowest():
    from gpuinar.segments.exact.penalised import _choose
    from gpuinar.segments.problem import Outcome, Segmentation

    def penalty(noise):
        halves = np.array([90, 40, 25, 20, 16, 13] + [13] * 10) + noise
        return _choose([Outcome(Segmentation(None, None, half), "") for half in halves], None)[1]

    assert penalty(1e-9 * np.arange(16)) == pytest.approx(14) == penalty(-1e-9 * np.arange(16))
