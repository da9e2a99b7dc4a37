import numpy as np
import pytest
from ingarch import Model, code_length
from reference import least_by_count
from searching import objective_of, posed, solve

from gpuinar.common.progress import Progress
from gpuinar.segments import driver


@pytest.mark.parametrize(
    ("kappa", "spikes", "orders"),
    [
        (0.2, {}, [1, 2]),
        (0.0, {7: 3.5, 20: 11.0}, [0, 1]),
        (0.1, {21: 9.0}, [0]),
        (0.5, {}, [0]),
    ],
)
def test_equals_enumeration_with_scipy_fits(kappa, spikes, orders):
    rng = np.random.default_rng(len(spikes))
    n = 34 + 6 * (orders == [0])
    baseline = np.exp(0.5 * np.sin(np.arange(n)))
    means = baseline * np.select([np.arange(n) < 12, np.arange(n) < 23], [3, 25], 6)
    counts = rng.poisson(means * rng.gamma(1 / kappa, kappa, n) if kappa else means).astype(float)
    counts[list(spikes)] = 400
    model = Model(counts, baseline, kappa, spikes)
    rows = len(model.rows)

    def cost(start, stop, order):
        return code_length(rows, stop - start, order, 0) + model.least(start, stop, order) / 0.8

    expected = [total + np.log(max(m, 1)) for m, total in sorted(least_by_count(rows, cost, orders).items())]
    options = {"method": "exact", "dispersion": 0.8, "min_order": orders[0], "max_order": orders[-1]}
    solution = solve(model, **options)
    assert len(solution.outcome.best.orders) > 1 and solution.outcome.proven_optimal
    assert ("negative-binomial" in solution.outcome.stop_reason) == (kappa > 0)
    assert solution.outcome.best.objective == pytest.approx(min(expected), abs=1e-4)
    assert objective_of(model, solution) == pytest.approx(min(expected), abs=1e-4)
    problem, checked = posed(model, **options)
    path = driver.path(problem, len(expected) - 1, checked, Progress())
    assert [entry.outcome.best.objective for entry in path] == pytest.approx(expected, abs=1e-4)
