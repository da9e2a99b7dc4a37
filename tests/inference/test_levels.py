import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from gpuinar.inference.levels import fit_levels
from gpuinar.model.series import CountSeries, half_deviances


@pytest.mark.parametrize("seed", range(12))
def test_levels_are_scipys(seed):
    rng = np.random.default_rng(seed)
    baseline, kappa = np.exp(rng.normal(0, 1, 90)), rng.choice([0, 0.3])
    rates = 10 ** rng.uniform(-1.5, 4, 3).repeat(30) * rng.gamma(2, 0.5, 90)
    counts = rng.poisson(rates * baseline).astype(float)
    series = CountSeries(counts, baseline, kappa, shared_alpha=np.array([rng.choice([0, 0.4, 0.95])]))
    bounds = np.array([5, 30, 42, 80])
    for start, stop, found in zip(bounds[:-1], bounds[1:], fit_levels(series, bounds)[1], strict=True):

        def loss(log_gamma, rows=slice(start, stop)):
            means = series.offset[rows] + np.exp(log_gamma) * baseline[rows]
            return half_deviances(counts[rows], means, kappa).sum()

        grid = np.linspace(np.log(1e-8), 12, 200)
        near = grid[np.argmin([loss(value) for value in grid])]
        best = minimize_scalar(loss, bounds=(max(near - 0.2, grid[0]), near + 0.2)).fun
        assert found == pytest.approx(best, abs=0.01, rel=1e-4)
