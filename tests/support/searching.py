"""The searches, called on the reference models of ``ingarch``."""

import numpy as np
from ingarch import code_length

from gpuinar.common.progress import Progress
from gpuinar.model.options import Options
from gpuinar.model.series import CountSeries
from gpuinar.segments import driver
from gpuinar.segments.problem import Problem, Segmentation, criterion_for


def series_of(model):
    return CountSeries(
        model.counts,
        model.baseline,
        model.kappa,
        np.array(list(model.spikes), np.int64),
        np.array(list(model.spikes.values()), float),
    )


def posed(model, **options):
    """A problem and its options, by default at dispersion 1."""
    series, checked = series_of(model), Options(**{"dispersion": 1} | options)
    return Problem(series, criterion_for(series.n, checked)), checked


def solve(model, **options):
    problem, checked = posed(model, **options)
    return driver.settle([problem], checked, Progress())[0]


def given(model, bounds, orders, **options):
    problem, checked = posed(model, method="given", feedback=True, min_order=0, **options)
    segmentation = Segmentation(np.array(bounds), np.array(orders), np.nan)
    return driver.given([problem._replace(previous=segmentation)], checked)[0]


def objective_of(model, solution):
    """A solution's objective, from its parameters by the reference's recursion."""
    best = solution.outcome.best
    total = np.log(max(len(best.orders) - 1, 1))
    for j, order in enumerate(best.orders):
        start, stop, beta = *best.bounds[j : j + 2], 0.0 if best.betas is None else best.betas[j]
        gamma, *alpha = (1 - beta) * solution.fits.theta[j, : order + 1]
        total += code_length(len(model.rows), stop - start, order, beta)
        total += model.half_deviance(start, stop, gamma, alpha, beta) / solution.dispersion
    return total
