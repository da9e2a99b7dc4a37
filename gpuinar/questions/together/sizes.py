"""How large a shared change is, in each series and in all of them."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv, ndtri

from gpuinar.questions.together.kernel import Steps, Windows


class LogSizes(NamedTuple):
    """Ratios whose logarithms are normal."""

    log_ratio: np.ndarray
    variance: np.ndarray

    def bounds(self, level: float) -> np.ndarray:
        """The ratios, and the ends of their intervals: shape (3, ...)."""
        reach = ndtri((1 + level) / 2) * np.sqrt(self.variance)
        return np.exp(np.minimum([self.log_ratio, self.log_ratio - reach, self.log_ratio + reach], 700))


class CountSizes(NamedTuple):
    """Ratios ``count * scale`` of Poisson counts, which may be few or none."""

    counts: np.ndarray
    scale: np.ndarray

    def bounds(self, level: float) -> np.ndarray:
        """The ratios, and the ends of their intervals: shape (3, ...)."""
        low = np.where(self.counts > 0, gammaincinv(np.maximum(self.counts, 1e-9), (1 - level) / 2), 0)
        return self.scale * np.array([self.counts, low, gammaincinv(self.counts + 1, (1 + level) / 2)])


Sizes = LogSizes | CountSizes


def is_exchanged(steps: Steps) -> np.ndarray:
    """Where a step does best in the place of one of the series' own pieces."""
    exchanged = steps.exchanged_score**2 / (2 * steps.exchanged_information + 1e-300) + steps.bonus
    return exchanged > steps.score**2 / (2 * steps.information + 1e-300)


def best_form(steps: Steps) -> tuple[np.ndarray, np.ndarray]:
    """The score and the information of each step, added or exchanged."""
    exchanged = is_exchanged(steps)
    score = np.where(exchanged, steps.exchanged_score, steps.score)
    return score, np.where(exchanged, steps.exchanged_information, steps.information)


def step_sizes(steps: Steps, probability: np.ndarray, wobble: float) -> tuple[LogSizes, LogSizes]:
    """Each series' size, and their mean under random effects.

    Every series counts in the mean by its probability. Those that are named would overstate a faint change.
    """
    score, information = best_form(steps)
    each = LogSizes(score / (information + 1e-300), 1 / (information + 1e-300))
    weights = probability * information
    misfit = weights @ (each.log_ratio - weights @ each.log_ratio / weights.sum()) ** 2
    spread = max(misfit - probability.sum() + 1, 0) / (
        weights.sum() - weights @ weights / weights.sum() + 1e-300
    )
    weights = probability / (each.variance + spread)
    return each, LogSizes(weights @ each.log_ratio / weights.sum(), 1 / weights.sum() + wobble)


def window_sizes(windows: Windows, probability: np.ndarray, wobble: float) -> tuple[CountSizes, CountSizes]:
    """Each series' observed over its expected count, and the same for their sum."""
    excess, expected, kappa = (each.astype(float) for each in windows[:3])
    observed = np.maximum(expected + excess, 0)
    total = probability @ observed
    shared = (probability * kappa) @ observed**2 / (total**2 + 1e-300) + wobble

    def sizes(observed: np.ndarray, expected: np.ndarray, kappa: np.ndarray) -> CountSizes:
        return CountSizes(observed / (1 + kappa * observed), (1 + kappa * observed) / (expected + 1e-300))

    return sizes(observed, expected, kappa), sizes(total, probability @ expected, shared)
