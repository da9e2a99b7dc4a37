"""The table in gpuinar/monitoring/tails.py: how often Gaussian noise alarms, for each harmonic mean."""

import numpy as np
from harness import start, table
from scipy.special import ndtr, ndtri

from gpuinar.questions.monitor.kernel import MEANS, RATES, WEIGHTS, WINDOWS

ROOTS = np.sqrt(np.arange(1, WINDOWS + 1))


def simulated(mean: float, lanes: int, rng: np.random.Generator) -> float:
    """The share of 300 periods that alarm, after 40 to warm up."""
    sums, unspent, alarms = np.zeros((lanes, WINDOWS)), np.zeros(lanes, int), 0.0
    for period in range(340):
        noise = rng.standard_normal(lanes)
        sums, unspent = np.column_stack([np.zeros(lanes), sums[:, :-1]]) + noise[:, None], unspent + 1
        evidence = (np.arange(WINDOWS) < unspent[:, None]) / ndtr(-sums / ROOTS) @ WEIGHTS
        alarm = (evidence >= 1 / mean) & (noise > 0)
        unspent[alarm] = 0
        alarms += alarm.mean() * (period >= 40)
    return alarms / 300


def sampled(mean: float, lanes: int, rng: np.random.Generator) -> float:
    """For rare alarms, by importance sampling: the chance of one with none in the 31 periods before."""
    score, length = -ndtri(4 * mean), rng.integers(1, WINDOWS + 1, lanes)
    noise = rng.standard_normal((lanes, 2 * WINDOWS))  # the latest first
    noise += (np.arange(2 * WINDOWS) < length[:, None]) * score / np.sqrt(length)[:, None]
    ratios = np.exp(score * noise[:, :WINDOWS].cumsum(1) / ROOTS - score**2 / 2).mean(1)
    is_first = np.ones(lanes, bool)
    for back in range(WINDOWS):
        evidence = 1 / ndtr(-noise[:, back : back + WINDOWS].cumsum(1) / ROOTS) @ WEIGHTS
        is_first &= ((evidence >= 1 / mean) & (noise[:, back] > 0)) == (back == 0)
    return float(np.mean(is_first / ratios))


if __name__ == "__main__":
    lanes, rng = start(__doc__, lanes=5000).lanes, np.random.default_rng(0)
    rows = (
        [mean, rate, f"{sampled(mean, 8 * lanes, rng) if mean < 0.002 else simulated(mean, lanes, rng):.3g}"]
        for mean, rate in zip(MEANS[:-1], RATES, strict=False)
    )
    table(["Harmonic mean", "Rate in the table", "Measured"], rows)
