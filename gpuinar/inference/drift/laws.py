"""The filter's predictions as laws of counts: of each period, and of totals.

The count is negative binomial, and the log of its mean follows Student's law. Each alone would put a bound at
some distance from the mean, in logs, and the two distances add in squares. Counts are taken as continuous,
which makes the test a mid-p test.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from gpuinar.common import special
from gpuinar.inference.drift.kernel import Outlook, Spread
from gpuinar.inference.drift.layout import FilterLayout
from gpuinar.inference.fitted import FittedModel

LEAST_P = 1e-12
# Above this mean, a gamma law serves for the count.
_LARGE = 1e4
_FARTHEST = 40.0


class Band(NamedTuple):
    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray


class Predictive(NamedTuple):
    """Numbers, or arrays of one shape."""

    mean: Any
    dispersion: Any  # given its mean, the count has the variance ``dispersion * mean * (1 + kappa * mean)``
    kappa: Any
    log_scale: Any  # of the mean's log
    freedom: Any

    @property
    def last(self) -> "Predictive":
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
        mean = np.maximum(self.mean, 1e-9)
        unit = np.minimum(self.dispersion, 1)
        tail = special.ndtr(-score)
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
        tail = (1 - level) / 2
        return np.maximum(self.bound(tail, -1), 0), self.bound(tail, 1)

    def p_value(self, count: float) -> float:
        """Two-sided, and no smaller than ``LEAST_P``."""
        from scipy import optimize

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
        from scipy import optimize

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


_FEWEST_FREEDOM = 3.0


def outlook_at(outlooks: Outlook, origin: int) -> Outlook:
    return jax.tree.map(lambda leaf: leaf[origin], outlooks)


def student(spread: Spread, freedom: float) -> tuple[np.ndarray, np.ndarray]:
    """The squared scale and the degrees of freedom of the Student's law whose log variance varies as much."""

    def offset(degrees: np.ndarray | float) -> np.ndarray:
        return np.log(degrees / 2) - special.digamma(degrees / 2)

    # The inverse of the trigamma function, to within 2% where it matters.
    degrees = np.maximum(1 + 2 / (spread.log_variance + special.polygamma(1, freedom / 2)), _FEWEST_FREEDOM)
    return np.exp(spread.log_mean + offset(freedom) - offset(degrees)), degrees


def _log_rates(layout: FilterLayout, outlook: Outlook) -> np.ndarray:
    """The logs of means, not the means of logs. Only the unexplained scatter tells them apart."""
    unexplained = min(outlook.steady / max(layout.scatter, 1e-300), 1)
    return np.clip(outlook.log_rate + layout.shortfall * unexplained, -100, 100)


def _law(
    mean: np.ndarray, kappa: np.ndarray, spread: Spread, noise: np.ndarray, freedom: float, fit: FittedModel
) -> Predictive:
    """The variance is split in two: the counts' own, as far as the fit saw it, and that of their mean."""
    rows, mean = len(mean), np.maximum(mean, 1e-100)
    variance, degrees = (part[:rows] for part in student(spread, freedom))
    relative = 1 / mean + kappa
    sampling = np.minimum(fit.dispersion * relative, np.minimum(noise[:rows], variance))
    dispersion = np.maximum(sampling, min(fit.dispersion, 1) / mean) / relative
    return Predictive(mean, dispersion, kappa, np.sqrt(variance - sampling), degrees)


def running_law(layout: FilterLayout, outlook: Outlook, origin: int, rows: int) -> Predictive:
    ahead = slice(origin, origin + rows)
    means = layout.design.rows.baseline[ahead] * np.exp(_log_rates(layout, outlook)[:rows])
    totals = np.maximum(means.cumsum(), 1e-100)
    kappa = layout.model.series.kappa * (means**2 * layout.squares[ahead]).cumsum() / totals**2
    return _law(totals, kappa, outlook.running, outlook.running_noise, outlook.freedom, layout.model)


def _period_means(layout: FilterLayout, outlook: Outlook) -> np.ndarray:
    """From the start on. Inside a block the rate runs smoothly, and the block keeps its total."""
    blocks = layout.blocks.follow_up
    follow_up = slice(blocks.edges[0] - layout.blocks.edges[0], None)
    baseline, is_counted = layout.baseline[follow_up], layout.is_counted[follow_up]
    log_rates = _log_rates(layout, outlook)[: blocks.after]
    smooth = baseline * np.exp(np.interp(blocks.positions, blocks.centres, log_rates))
    wanted = blocks.sums(baseline * is_counted) * np.exp(log_rates)
    smoothed = blocks.sums(smooth * is_counted)
    return smooth * blocks.each(np.divide(wanted, smoothed, out=np.ones(blocks.after), where=smoothed > 0))


def period_law(layout: FilterLayout, outlook: Outlook) -> Predictive:
    blocks, means = layout.blocks.follow_up, _period_means(layout, outlook)
    rates = np.exp(_log_rates(layout, outlook)[: blocks.after])
    whole = blocks.sums(means)
    rows = slice(layout.blocks.before, layout.blocks.before + blocks.after)
    counted = layout.design.rows.baseline[rows] * rates
    totals = np.where(counted > 0, counted, whole)
    kappas = layout.model.series.kappa * layout.squares[rows]
    law = _law(totals, kappas, outlook.single, outlook.single_noise, outlook.freedom, layout.model)
    dispersion, log_scale, freedom = map(blocks.each, (law.dispersion, law.log_scale, law.freedom))
    law = Predictive(means, dispersion, layout.model.series.kappa, log_scale, freedom)
    return law._replace(dispersion=np.maximum(law.dispersion, layout.dispersion * (blocks.size > 1)))


def bands(layout: FilterLayout, outlook: Outlook, level: float) -> tuple[Band, Band]:
    law, blocks = period_law(layout, outlook), layout.blocks
    means = law.mean
    rates = np.exp(_log_rates(layout, outlook)[: blocks.after])
    counted = layout.design.rows.baseline[blocks.before :][: blocks.after] * rates
    running = running_law(layout, outlook, layout.blocks.before, blocks.after)
    so_far = (means * layout.is_counted[-len(means) :]).cumsum()
    ends = np.append(0, counted.cumsum())
    bounds = [
        np.interp(so_far, ends, np.append(0, np.where(ends[1:] > 0, bound, 0)))
        for bound in running.interval(level)
    ]
    return Band(means, *law.interval(level)), Band(so_far, *bounds)
