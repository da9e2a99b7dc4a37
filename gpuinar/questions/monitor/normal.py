"""What is normal for the time of year, and how far a count may lie from it: Farrington's question.

The lags play no part, so an epidemic cannot raise its own expectation. There are two candidates for the
normal: the line of the last settled segment, and one level for the last five years. A line that has lasted
is the normal. A younger one may be an epidemic or a lull, so a count must then lie outside both bands;
if it is also steep or restless, it is set aside.
"""

from typing import NamedTuple

import numpy as np
from scipy.stats import nbinom

_YEARS, _LASTING_YEARS = 5, 2
_UNDATED_YEAR, _LONGEST_YEAR = 52, 400  # in steps; a longer one counts as so many
_OUTLYING = 2.58  # in standard deviations, as in Noufaily et al. (2013): a count beyond is a past outbreak
_STEEP = np.log(2)  # in a year
_RESTLESS = 0.25  # the coefficient of variation of the level about its line
_LEAST_SHARE = 0.1  # of the false alarms; so few are raised as sudden too, and cost nothing


class Noise(NamedTuple):
    """The variance of a count, given its lags, is ``dispersion * mean * (1 + kappa * mean)``."""

    dispersion: float
    kappa: float
    persistence: float  # the sum of the lags

    @property
    def inflation(self) -> float:
        return 1 / (1 - min(self.persistence, 0.9) ** 2)

    def sudden(self, means: np.ndarray) -> np.ndarray:
        return self.dispersion * means * (1 + self.kappa * means)

    def lasting(self, means: np.ndarray, spread: float) -> np.ndarray:
        """Without the lags, and with a level whose squared coefficient of variation is ``spread``."""
        return self.sudden(means) * self.inflation + spread * means**2


class Level(NamedTuple):
    """A candidate for the normal."""

    factor: float  # on the means that it was fitted with
    spread: float
    freedom: float  # the number of independent counts that it rests on

    @classmethod
    def of(cls, counts: np.ndarray, means: np.ndarray, noise: Noise) -> "Level":
        """By moments, from the median, with past outbreaks drawn in to the edge of the band."""
        logs = np.log((counts + 0.5) / (means + 0.5))
        factor, spread = float(np.exp(np.median(logs))), 0.0
        for _ in range(4):
            variances = noise.lasting(factor * means, spread)
            kept = np.minimum(counts, factor * means + _OUTLYING * np.sqrt(variances) + 1)
            weights = means / variances
            factor = (weights @ kept + 0.5 * weights.mean()) / (weights @ means)
            excess = (kept - factor * means) ** 2 - noise.lasting(factor * means, 0)
            spread = max(weights**2 @ excess / (weights**2 @ (factor * means) ** 2), 0)
        residuals = (kept - factor * means) / np.sqrt(variances)
        carried = np.clip(residuals[1:] @ residuals[:-1] / max(residuals @ residuals, 1e-12), 0, 0.9)
        return cls(factor, spread, max(len(counts) * (1 - carried) / (1 + carried), 4))

    def law(self, means: np.ndarray, doubt: np.ndarray, noise: Noise) -> np.ndarray:
        """The means and their variances. ``doubt`` is the variance of their logarithms."""
        variances = (
            noise.lasting(means, self.spread) * (1 + 4 / self.freedom) + np.minimum(doubt, 4) * means**2
        )
        return np.array([means, np.maximum(variances, 1.001 * means)])


class Normal(NamedTuple):
    """What a history says of the steps after it."""

    noise: Noise
    line: Level
    long_run: Level | None  # None if the line has lasted
    usual: np.ndarray  # its mean at those steps
    is_restless: bool  # the level strays far from the line, so no recent move is taken as lasting
    is_passing: bool  # the line is two of young, steep and restless, as the parts of an epidemic are
    share: float  # of the false alarms; more, the more that the counts vary beyond their short-term noise

    @classmethod
    def of(
        cls,
        counts: np.ndarray,
        rows: np.ndarray,
        means: np.ndarray,
        seasonal: np.ndarray,
        most: np.ndarray,
        noise: Noise,
        slope: float,
        year: float | None,
    ) -> "Normal":
        """``means`` are the line's at the segment's ``rows``, and ``most`` bounds the means after them."""
        year = min(year, _LONGEST_YEAR) if year and year > 3 else _UNDATED_YEAR
        past = np.flatnonzero(counts[: rows[-1] + 1] >= 0)[-round(_YEARS * year) :]
        line, long_run = Level.of(counts[rows], means, noise), None
        is_young = len(rows) < min(_LASTING_YEARS * year, len(past) / 2)
        is_restless = line.spread + noise.dispersion * noise.kappa * (noise.inflation - 1) > _RESTLESS**2
        if is_young or (is_restless and rows[0] > past[0]):
            seasonal = seasonal * ((counts[past].sum() + 0.5) / seasonal[past].sum())
            long_run = Level.of(counts[past], seasonal[past], noise)
        share = 1 - noise.sudden(means).sum() / noise.lasting(means, (long_run or line).spread).sum()
        is_passing = sum([is_young, is_restless, abs(slope) * year > _STEEP]) >= 2
        usual = np.clip((long_run or line).factor * seasonal[rows[-1] + 1 :], 1e-9, most)
        return cls(noise, line, long_run, usual, is_restless, is_passing, share / 2)

    def judged(
        self, counts: np.ndarray, line: np.ndarray, doubt: np.ndarray, rate: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each step's normal; and for each side, the first count outside its band and the log p-value.

        The p-value is over this question's share of the false alarms, so ``rate`` is its threshold.
        """
        share = max(self.share, _LEAST_SHARE)
        laws = [self.line.law(line, doubt, self.noise)]
        if self.long_run is not None:
            laws.append(self.long_run.law(self.usual, 0 * doubt, self.noise))
            laws = laws[1:] if self.is_passing else laws
        means, variances = np.swapaxes(laws, 0, 1)
        shape = means**2 / (variances - means), means / variances
        high, low = nbinom.isf(rate * share, *shape) + 1, nbinom.ppf(rate * share, *shape) - 1
        tails = nbinom.sf(counts - 1, *shape).max(axis=0), nbinom.cdf(counts, *shape).max(axis=0)
        is_new = (means[0] >= high[-1]) | (means[0] <= low[-1])
        log_p = np.log(np.clip(np.transpose(tails) / share, 1e-300, 1))
        return np.where(is_new, means[0], means[-1]), np.transpose([high.max(axis=0), low.min(axis=0)]), log_p
