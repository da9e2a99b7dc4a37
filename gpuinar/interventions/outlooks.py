"""The kernel's outlooks as laws of counts: of each period, of the running total, and at the false dates."""

import jax
import numpy as np
from scipy import special

from gpuinar.interventions.design import FALSE_DATES, FilterLayout
from gpuinar.interventions.kernel import Outlook, Spread
from gpuinar.interventions.parts import Band, FalseDate
from gpuinar.interventions.tails import Predictive
from gpuinar.result import Result

_FEWEST_FREEDOM = 3.0


def outlook_at(outlooks: Outlook, origin: int) -> Outlook:
    """One of the kernel's outlooks."""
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
    mean: np.ndarray, kappa: np.ndarray, spread: Spread, noise: np.ndarray, freedom: float, fit: Result
) -> Predictive:
    """The variance is split in two: the counts' own, as far as the fit saw it, and that of their mean."""
    rows, mean = len(mean), np.maximum(mean, 1e-100)
    variance, degrees = (part[:rows] for part in student(spread, freedom))
    relative = 1 / mean + kappa
    own = np.minimum(fit.dispersion * relative, np.minimum(noise[:rows], variance))
    dispersion = np.maximum(own, min(fit.dispersion, 1) / mean) / relative
    return Predictive(mean, dispersion, kappa, np.sqrt(variance - own), degrees)


def running_law(layout: FilterLayout, outlook: Outlook, fit: Result, origin: int, rows: int) -> Predictive:
    """Of the total of the blocks from ``origin`` up to each of the next ``rows``."""
    ahead = slice(origin, origin + rows)
    means = layout.design.rows.baseline[ahead] * np.exp(_log_rates(layout, outlook)[:rows])
    totals = np.maximum(means.cumsum(), 1e-100)
    kappa = fit.kappa * (means**2 * layout.squares[ahead]).cumsum() / totals**2
    return _law(totals, kappa, outlook.running, outlook.running_noise, outlook.freedom, fit)


def false_dates(layout: FilterLayout, outlooks: Outlook, fit: Result) -> list[FalseDate]:
    """How the same method fared earlier in the series."""
    found, rows, edges = [], layout.false_rows, layout.blocks.edges
    for stage, origin in enumerate(layout.false_dates, FALSE_DATES - len(layout.false_dates)):
        law = running_law(layout, outlook_at(outlooks, stage), fit, origin, rows).last
        total = float(layout.totals[origin : origin + rows].sum())
        found.append(
            FalseDate(
                int(edges[origin]), int(edges[origin + rows]), total, float(law.mean), law.p_value(total)
            )
        )
    return found


def _period_means(layout: FilterLayout, outlook: Outlook) -> np.ndarray:
    """From the start on. Inside a block the rate runs smoothly, and the block keeps its total."""
    blocks = layout.blocks.follow_up
    own = slice(blocks.edges[0] - layout.blocks.edges[0], None)
    baseline, is_counted = layout.baseline[own], layout.is_counted[own]
    log_rates = _log_rates(layout, outlook)[: blocks.after]
    smooth = baseline * np.exp(np.interp(blocks.positions, blocks.centres, log_rates))
    wanted, found = blocks.sums(baseline * is_counted) * np.exp(log_rates), blocks.sums(smooth * is_counted)
    return smooth * blocks.each(np.divide(wanted, found, out=np.ones(blocks.after), where=found > 0))


def bands(layout: FilterLayout, outlook: Outlook, fit: Result, level: float) -> tuple[Band, Band]:
    """Of each period from the start, and of the total of the counted periods so far."""
    blocks, means = layout.blocks.follow_up, _period_means(layout, outlook)
    rates = np.exp(_log_rates(layout, outlook)[: blocks.after])
    whole, rows = blocks.sums(means), slice(layout.blocks.before, layout.blocks.before + blocks.after)
    counted = layout.design.rows.baseline[rows] * rates
    law = _law(
        np.where(counted > 0, counted, whole),
        fit.kappa * layout.squares[rows],
        outlook.single,
        outlook.single_noise,
        outlook.freedom,
        fit,
    )
    law = Predictive(
        means, blocks.each(law.dispersion), fit.kappa, blocks.each(law.log_scale), blocks.each(law.freedom)
    )
    if blocks.size > 1:
        law = law._replace(dispersion=np.maximum(law.dispersion, layout.dispersion))
    each = Band(means, *law.interval(level))

    running = running_law(layout, outlook, fit, layout.blocks.before, blocks.after)
    so_far, ends = (means * layout.is_counted[-len(means) :]).cumsum(), np.append(0, counted.cumsum())
    bounds = [
        np.interp(so_far, ends, np.append(0, np.where(ends[1:] > 0, bound, 0)))
        for bound in running.interval(level)
    ]
    return each, Band(so_far, *bounds)
