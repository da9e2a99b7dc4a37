"""Slow, plain implementations of the criterion that share no code with gpuinar."""

from functools import cache

import numpy as np
from scipy.optimize import minimize

SPANS = [10, 10, 12, 14, 16, 18, 20] + [25] * 4 + [50] * 10


def lag_matrix(counts, order):
    """An intercept and lags for every observed time; a missing lag repeats the last observation."""
    observed = [value for value in counts if not np.isnan(value)]
    past, rows = [np.mean(observed[:10])] * 21, []
    for value in counts:
        if not np.isnan(value):
            rows.append([1.0, *past[: -order - 1 : -1]])
        past.append(past[-1] if np.isnan(value) else value)
    return np.array(observed, float), np.array(rows)


def negative_likelihood(theta, counts, design):
    means = design @ theta
    return np.sum(means - counts * np.log(means))


def scipy_fit(counts, design):
    """The least ``-L`` and its parameters, by SLSQP from two starts."""
    order, level = design.shape[1] - 1, max(counts.mean(), 1e-3)
    scale = np.array([level] + [1.0] * order)

    def objective(scaled):
        means = np.maximum(design @ (scaled * scale), 1e-9)
        deviance = np.sum(means - counts - counts * np.log(means / np.maximum(counts, 1)))
        return deviance / len(counts), scale * (design.T @ (1 - counts / means)) / len(counts)

    lags = np.arange(order + 1) > 0
    fits = []
    for total in (0.1, 0.8):
        theta = (
            scale
            * minimize(
                objective,
                np.where(lags, total / max(order, 1), 1 - total),
                jac=True,
                method="SLSQP",
                bounds=[(1e-8 / level, None)] + [(0, 1)] * order,
                constraints={
                    "type": "ineq",
                    "fun": lambda t: 1 - 1e-6 - t[1:].sum(),
                    "jac": lambda t: -1.0 * lags,
                },
                options={"ftol": 1e-14, "maxiter": 500},
            ).x
        )
        theta[1:] *= min(1, (1 - 1e-6) / max(theta[1:].sum(), 1e-300))
        fits.append((negative_likelihood(theta, counts, design), theta))
    return min(fits, key=lambda fit: fit[0])


def least_by_count(n, cost, orders, min_span=0):
    """For each number of changes, the least sum of ``cost(start, stop, order)``, by listing every cut."""

    @cache
    def cheapest(start, stop):
        fitting = [order for order in orders if stop - start >= max(SPANS[order], min_span)]
        return min((cost(start, stop, order) for order in fitting), default=np.inf)

    best = {}

    def extend(start, changes, total):
        best[changes] = min(best.get(changes, np.inf), total + cheapest(start, n))
        for stop in range(start + 10, n - 9):
            if cheapest(start, stop) < np.inf:
                extend(stop, changes + 1, total + cheapest(start, stop))

    extend(0, 0, 0.0)
    return {changes: total for changes, total in best.items() if total < np.inf}


def inar(rng, *pieces, negative_binomial=False):
    """A series from pieces of ``(length, alpha, gamma)``, after a burn-in of the first."""
    counts = [0] * 20
    for length, alpha, gamma in [(100, *pieces[0][1:]), *pieces]:
        for _ in range(length):
            pairs = list(zip(counts[::-1], alpha, strict=False))
            if negative_binomial:
                kept = sum(rng.negative_binomial(x, 1 / (1 + a)) for x, a in pairs if x)
                counts.append(kept + rng.geometric(1 / (1 + gamma)) - 1)
            else:
                counts.append(sum(rng.binomial(x, a) for x, a in pairs) + rng.poisson(gamma))
    return np.array(counts[120:])
