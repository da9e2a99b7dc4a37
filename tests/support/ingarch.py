"""INGARCH segments and the field model's likelihood from their definitions, sharing no code with gpuinar."""

from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import minimize
from scipy.signal import lfilter
from scipy.special import xlogy

GRID = [0.2, 0.4, 0.55, 0.7, 0.8, 0.88, 0.94, 0.97, 0.99]


def ingarch(rng, *pieces):
    """A Poisson series from pieces of ``(length, gamma, alpha, beta)``, after a burn-in of the first."""
    counts, mean = [0] * 20, 0
    for length, gamma, alpha, beta in [(180, *pieces[0][1:]), *pieces]:
        for _ in range(length):
            mean = gamma + sum(a * counts[-1 - k] for k, a in enumerate(alpha)) + beta * mean
            counts.append(rng.poisson(mean))
    return np.array(counts[200:], float)


@dataclass
class Model:
    """Counts with a baseline, a variance and spikes (position: the count that stands for it)."""

    counts: np.ndarray
    baseline: np.ndarray | float = 1.0
    kappa: float = 0.0
    spikes: dict = field(default_factory=dict)

    def __post_init__(self):
        self.baseline = self.baseline * np.ones(len(self.counts))
        self.rows = np.array([t for t, x in enumerate(self.counts) if x == x and t not in self.spikes])
        self.rates = np.array([self.spikes.get(t, x) for t, x in enumerate(self.counts)]) / self.baseline
        self.first = self.rates[self.rows[:10]].mean()

    def _past(self, beta):
        if not np.isnan(self.rates).any():
            return np.append([self.first] * 20, self.rates)
        past, smoothed = [self.first] * 20, self.first
        for rate in self.rates:
            past.append(smoothed if np.isnan(rate) else rate)
            smoothed = (1 - beta) * past[-1] + beta * smoothed
        return np.array(past)

    def means(self, gamma, alpha, beta):
        """``xi[t] = gamma + sum alpha_k y[t - k] + beta xi[t - 1]``, from rest, times the baseline."""
        alpha = np.asarray(alpha, float)
        drive = gamma + np.convolve(self._past(beta), np.append(0, alpha))[20 : 20 + len(self.counts)]
        rest = (gamma + alpha.sum() * self.first) / (1 - beta)
        return (lfilter([1], [1, -beta], drive, zi=[beta * rest])[0] * self.baseline)[self.rows]

    def half_deviance(self, start, stop, gamma, alpha, beta):
        x, mean = self.counts[self.rows[start:stop]], self.means(gamma, alpha, beta)[start:stop]
        if not self.kappa:
            return np.sum(xlogy(x, x / mean) - x + mean)
        size = 1 / self.kappa
        return np.sum(xlogy(x, x / mean) - (x + size) * np.log((x + size) / (mean + size)))

    def least(self, start, stop, order, beta=0.0, shares=(0.1, 0.8)):
        """The least half-deviance by SLSQP, from several starts. A ``beta`` of ``None`` is fitted too."""
        level = max(self.rates[self.rows[start:stop]].mean(), 0.01)

        def loss(v):
            return self.half_deviance(start, stop, level * v[0] * (1 - v[-1]), v[1:-1] * (1 - v[-1]), v[-1])

        return min(
            minimize(
                loss,
                [1 - share, *[share / max(order, 1)] * order, begun],
                method="SLSQP",
                bounds=[(1e-8 / level, None)]
                + [(0, 1)] * order
                + [(0, 0.99) if beta is None else (beta, beta)],
                constraints={"type": "ineq", "fun": lambda v: 1 - 1e-6 - v[1:-1].sum()},
                options={"ftol": 1e-9, "maxiter": 300},
            ).fun
            for share in shares
            for begun in ([0.1, 0.6, 0.9, 0.99] if beta is None else [beta])
        )


def code_length(n, length, order, beta):
    parameters = order + 1 + (beta > 0)
    return np.log(n * max(parameters - 1, 1) * (1 + (beta > 0))) + parameters / 2 * np.log(length)
