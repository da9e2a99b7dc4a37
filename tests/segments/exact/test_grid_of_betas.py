import numpy as np
import pytest
from ingarch import GRID, Model, code_length, ingarch
from reference import SPANS
from searching import posed, solve

from gpuinar.common.progress import Progress
from gpuinar.engine.devices import select_devices
from gpuinar.segments.exact.bounds import ExactRequest
from gpuinar.segments.exact.method import best_by_count, optima
from gpuinar.segments.feedback.layers import AtBeta, Layers


def by_full_table(model, layers, orders, dispersion):
    """The least objective for each number of changes, from a fit of every segment in every form."""
    n = len(model.rows)
    forms = [(p, 0.0) for p in orders] + [(p, beta) for p in orders if 1 <= p <= 3 for beta in GRID]
    ends = [0, *range(10, n - 9), n]
    segments = [(s, t, p, b) for s in ends for t in ends for p, b in forms if t - s >= SPANS[p + (b > 0)]]

    def fit_all():
        return (yield AtBeta(*map(np.array, zip(*segments, strict=True))))

    best = np.full((n + 1, n // 10 + 1), np.inf)
    best[0, 0] = 0
    deviances = layers.run([fit_all()])[0].deviance
    for (start, stop, order, beta), deviance in zip(segments, deviances, strict=True):
        cost = code_length(n, stop - start, order, beta) + deviance / dispersion
        best[stop, 1:] = np.minimum(best[stop, 1:], best[start, :-1] + cost)
    return best[n, 1:] + np.log(np.maximum(np.arange(n // 10), 1))


@pytest.mark.parametrize(("seed", "low", "high"), [(0, 1, 1), (1, 0, 2), (2, 1, 4), (3, 2, 3)])
def test_bounds_rule_out_nothing_that_a_full_table_would_choose(seed, low, high):
    rng = np.random.default_rng(seed)
    counts = ingarch(rng, (40, 0.4, [0.4], 0.58), (32, 2, [0.3, 0.1], 0.55))
    counts[rng.integers(72, size=2 * (seed % 2))] = np.nan
    model = Model(counts, np.exp(0.1 * np.sin(np.arange(72))))
    options = {"method": "exact", "feedback": True, "dispersion": 0.15, "min_order": low, "max_order": high}
    problem, _ = posed(model, **options)
    layers = Layers([problem.series], None)
    expected = by_full_table(model, layers, range(low, high + 1), 0.15)

    ((by_count, _),) = best_by_count(
        [problem], [ExactRequest(4)], select_devices(None), Progress(), feedback=True
    )
    assert [outcome.best.objective for outcome in by_count] == pytest.approx(expected[:4], abs=1e-4)
    assert any(outcome.best.betas.any() for outcome in by_count)
    ((optimum, _),) = optima([problem], select_devices(None), Progress(), feedback=True)
    assert optimum.best.objective == pytest.approx(expected.min(), abs=1e-4)
    finished = solve(model, **options).outcome
    assert finished.proven_optimal and "grid" in finished.stop_reason
    assert finished.best.objective <= optimum.best.objective + 1e-6
