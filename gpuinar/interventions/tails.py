"""Bounds for a count whose mean is itself uncertain, and the interval and the test that follow from them.

The count is negative binomial, and the log of its mean follows Student's law. Each alone would put a bound at
some distance from the mean, in logs, and the two distances add in squares. Counts are taken as continuous,
which makes the test a mid-p test.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special

LEAST_P = 1e-12
# Above this mean, a gamma law serves for the count.
_LARGE = 1e4
_FARTHEST = 40.0


class Predictive(NamedTuple):
    """Numbers, or arrays of one shape."""

    mean: Any
    dispersion: Any  # given its mean, the count has the variance ``dispersion * mean * (1 + kappa * mean)``
    kappa: Any
    log_scale: Any  # of the mean's log
    freedom: Any

    @property
    def last(self) -> "Predictive":
        """The last of several laws."""
        return Predictive(*(field[-1] for field in self))

    def bound(self, tail: float, side: int) -> Any:
        """The count that is passed with the chance ``tail``: downwards for ``side`` -1, upwards for 1."""
        score = -special.stdtrit(self.freedom, tail)
        centre = self.mean + 0.5
        by_chance = np.log(np.maximum(self._count(np.minimum(score, 20), side) + 0.5, 1e-12) / centre)
        moved = self.mean * np.exp(side * np.minimum(score * self.log_scale, _FARTHEST))
        distance = np.hypot(np.maximum(side * by_chance, 0), np.log((moved + 0.5) / centre))
        return centre * np.exp(side * distance) - 0.5

    def _count(self, score: Any, side: int) -> Any:
        """The count so many normal scores out, if the mean were known."""
        mean, unit, tail = np.maximum(self.mean, 1e-9), np.minimum(self.dispersion, 1), special.ndtr(-score)
        ratio = self.dispersion * (1 + self.kappa * mean)
        smooth = (special.gammaincinv if side < 0 else special.gammainccinv)(mean / ratio, tail) * ratio
        # Counts that are steadier than Poisson's are taken as Poisson in smaller units.
        excess = np.maximum(ratio / unit - 1, 1e-4)
        size = np.minimum(mean, _LARGE) / unit / excess
        if side < 0:
            whole = special.btdtrib(size, tail, 1 / (1 + excess))
        else:
            whole = special.btdtria(tail, size, excess / (1 + excess))
        return np.where(mean > _LARGE, smooth, unit * (whole - 0.5))

    def interval(self, level: float) -> tuple[Any, Any]:
        """The central range of the count."""
        tail = (1 - level) / 2
        return np.maximum(self.bound(tail, -1), 0), self.bound(tail, 1)

    def p_value(self, count: float) -> float:
        """Two-sided, and no smaller than ``LEAST_P``."""
        side = 1 if count > self.mean else -1

        def beyond(log_p: float) -> float:
            return float(side * (count - self.bound(np.exp(log_p) / 2, side)))

        if beyond(0) <= 0:
            return 1.0
        if beyond(np.log(LEAST_P)) >= 0:
            return LEAST_P
        return float(np.exp(optimize.brentq(beyond, np.log(LEAST_P), 0, xtol=1e-7)))

    def ratios(self, count: float, level: float) -> tuple[float, float]:
        """The least and the greatest factor on the mean under which ``count`` is within the interval."""
        centre = np.log((count + 0.5) / self.mean)

        def limit(side: int) -> float:
            def beyond(log_ratio: float) -> float:
                law = self._replace(mean=self.mean * np.exp(log_ratio))
                return float(np.log((law.bound((1 - level) / 2, side) + 0.5) / (count + 0.5)))

            reach = centre - side * _FARTHEST
            if side * beyond(reach) >= 0:
                return 0.0 if side > 0 else np.inf
            return float(np.exp(optimize.brentq(beyond, reach, centre, xtol=1e-9)))

        return limit(1) if count else 0.0, limit(-1)
