"""A fit's last settled segment, fitted again for monitoring: with more columns, and without past bursts."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import betainc, expit

from gpuinar.model.criterion import MAX_ORDER
from gpuinar.monitoring.columns import CREEP, LEVEL, Columns

# One or two counts that chance would give this rarely are a past burst. A fit's spikes must be far rarer.
_BURST = 0.002
_FEWEST_ROWS = 100  # from which bursts, lags and dispersion can be told better than the fit has


@dataclass(frozen=True, eq=False)
class Sample:
    """A segment's rows under a model."""

    at: np.ndarray  # their places among the columns' steps
    counts: np.ndarray
    means: np.ndarray  # before the lags
    lags: np.ndarray  # (rows, 20): counts over their means
    alpha: np.ndarray
    dispersion: float
    kappa: float

    @cached_property
    def carried(self) -> np.ndarray:
        """What the lags add to each mean."""
        return self.means * ((self.lags - 1) @ self.alpha)

    @cached_property
    def expected(self) -> np.ndarray:
        """The conditional means."""
        return np.maximum(self.means + self.carried, 1e-3 * self.means)

    @cached_property
    def variances(self) -> np.ndarray:
        """Under strong lags a small count has a tiny variance, which must not pass for knowledge."""
        return self.dispersion * np.maximum(self.expected * (1 + self.kappa * self.expected), self.means / 2)

    @property
    def pearson(self) -> float:
        """The mean square of the standardised residuals."""
        return float(np.mean((self.counts - self.expected) ** 2 / self.variances))

    def lagged(self, values: np.ndarray) -> np.ndarray:
        """Values by step at each row's lags."""
        return values[self.at[:, None] - np.arange(1, MAX_ORDER + 1)]

    def moved(self, logs: np.ndarray) -> Self:
        """With these added to the log of each step's mean."""
        return replace(
            self, means=self.means * np.exp(logs[self.at]), lags=self.lags / np.exp(self.lagged(logs))
        )

    def without(self, is_dropped: np.ndarray) -> Self:
        """Less some rows, whose means stand in for them as lags."""
        is_gone, kept = np.zeros(self.at[-1] + 1, bool), ~is_dropped
        is_gone[self.at[is_dropped]] = True
        stand_ins = np.ones(len(is_gone))
        stand_ins[self.at] = self.expected / self.means
        lags = np.where(self.lagged(is_gone), self.lagged(stand_ins), self.lags)
        return replace(
            self, at=self.at[kept], counts=self.counts[kept], means=self.means[kept], lags=lags[kept]
        )


def _added_precision(precision: np.ndarray, pull: np.ndarray, own: slice, prior: np.ndarray) -> np.ndarray:
    """For columns that may not matter: so much as shrinks them by the chance that they do, from even odds."""
    covariance = np.linalg.inv(precision)
    information, estimates = np.linalg.inv(covariance[own, own]), (covariance @ pull)[own]
    volume = np.linalg.slogdet(prior[own, own])[1] - np.linalg.slogdet(information)[1]
    return (1 / max(expit((volume + estimates @ information @ estimates) / 2), 1e-6) - 1) * information


def regressed(sample: Sample, columns: Columns) -> tuple[np.ndarray, np.ndarray]:
    """One Newton step: what to add to the log mean at each step, and the covariance of the coefficients."""
    values, at, alpha = columns.values, sample.at, sample.alpha
    whitened = values[at] - sum(alpha[k] * values[at - k - 1] for k in alpha.nonzero()[0])
    gradients = whitened * sample.means[:, None]
    weighted = gradients.T / sample.variances
    precision, pull = columns.precision + weighted @ gradients, weighted @ (sample.counts - sample.expected)
    pull[LEVEL] += 0.5  # Jeffreys' half event
    for own in columns.optional:
        precision[own, own] += _added_precision(precision, pull, own, columns.precision)
    doubt = np.linalg.inv(precision)
    # The creep's second term is known once its size is. The columns take up as much of it as they can.
    curved = (doubt @ pull)[CREEP] ** 2 * columns.curvature
    logs = values @ (doubt @ (pull - weighted @ (curved[at] * sample.means * (1 - alpha.sum())))) + curved
    return logs / max(np.abs(logs[at]).max(), 1), (doubt + doubt.T) / 2


def _bursts(sample: Sample) -> np.ndarray:
    """The rows that are too high alone, or as a pair in which both are high."""
    single = np.array([sample.counts, sample.expected, sample.variances])

    def is_rare(counts: np.ndarray, means: np.ndarray, variances: np.ndarray) -> np.ndarray:
        extra = np.maximum(variances / means - 1, 1e-6)
        return (counts > 1) & (betainc(np.maximum(counts, 1), means / extra, extra / (1 + extra)) < _BURST)

    is_high = sample.counts > sample.expected
    pairs = is_rare(*(single[:, 1:] + single[:, :-1])) & is_high[1:] & is_high[:-1]
    return is_rare(*single) | np.append(pairs, False) | np.append(False, pairs)


def cleaned(sample: Sample, logs: np.ndarray, share: float, is_robust: bool) -> tuple[Sample, float]:
    """The sample without past bursts and the lags that they caused, and the factor on its dispersion.

    ``logs`` is a first regression's answer, and ``share`` the part of the fit's rows that the sample holds.
    """
    if len(sample.at) < _FEWEST_ROWS or not sample.pearson:
        return sample, 1.0
    better = sample.moved(logs)
    if is_robust:
        better = better.without(_bursts(better))
    if (information := np.sum(better.carried**2 / better.variances)) > 0:
        shown = np.sum(better.carried * (better.counts - better.means) / better.variances) / information
        # Lags cannot be negative, so noise alone makes some. James and Stein's rule takes those away.
        kept = min(max(shown - 1 / (max(shown, 1e-6) * information), 0), 1)
        better = replace(better, alpha=better.alpha * (1 + share * (kept - 1)))
    return better.moved(-logs), 1 + share * (min(better.pearson / sample.pearson, 1) - 1)
