"""The size of each change, as a ratio of rates."""

from typing import NamedTuple

import numpy as np

from gpuinar.inference.correlation import leftover_dependence
from gpuinar.inference.fitted import FittedModel
from gpuinar.inference.lines import doubt, line_errors
from gpuinar.model.course import STEP
from gpuinar.options.questions import checked_level

# However its level wanders, a segment counts for this many independent values.
_FEWEST_VALUES = 4


class Size(NamedTuple):
    """The jump at a change, as a ratio of rates, and the ends of its confidence interval.

    After a segment of zeros, ``ratio`` and ``high`` are infinite. Between two, ``ratio`` is 1.
    """

    ratio: float
    low: float
    high: float


def rate_ratios(rates: np.ndarray) -> np.ndarray:
    """Each rate over the one before it."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(rates[1:] == rates[:-1], 1, rates[1:] / rates[:-1])


def sizes(model: FittedModel, level: float) -> tuple[Size, ...]:
    """Wilson's interval for two totals, with their variances under dependence and an estimated baseline."""
    from scipy.special import stdtrit

    level = checked_level(level)
    if not model.n_changes:
        return ()
    totals, ratios = model.totals(model.series.response), rate_ratios(model.rates / model.units)
    variances, df = _variances_of_totals(model)
    relative = np.maximum(variances / np.maximum(totals, 1) ** 2, 1e-100)
    spread = relative[:-1] + relative[1:] + _from_effects(model)
    # Satterthwaite's degrees of freedom.
    df = np.maximum(spread**2 / ((relative**2 / df)[:-1] + (relative**2 / df)[1:]), _FEWEST_VALUES)
    quantiles = stdtrit(df, (1 + level) / 2)
    factors = np.exp(2 * np.arcsinh(quantiles * np.sqrt(spread) / 2))
    low, high = ratios / factors, ratios * factors
    if (course := model.course) is not None:
        has_counts, unsure = (totals[:-1] > 0) & (totals[1:] > 0), doubt(model)
        ratios = np.where(has_counts | (course.kinds[1:] & STEP == 0), np.exp(course.jumps), ratios)
        factors = np.exp(2 * np.arcsinh(unsure.quantile(level) * line_errors(model).jumps / 2)) ** (
            course.kinds[1:] & STEP
        )
        low, high = ratios / factors, ratios * factors
    # A total of 0 has no variance of its own, so it is taken to clump as its neighbour's counts do.
    exposures = model.totals(model.series.scale) * model.units
    for j in np.flatnonzero(
        ((totals[:-1] == 0) | (totals[1:] == 0)) & ((ratios != 1) | (totals[1:] == totals[:-1]))
    ):
        other = j if totals[j] else j + 1
        share = quantiles[j] ** 2 * max(relative[other], 1 / max(totals[other], 1))
        even = exposures[j] / exposures[j + 1]
        low[j], high[j] = even / share if totals[j + 1] else 0, even * share if totals[j] else np.inf
    return tuple(map(Size, ratios.tolist(), low.tolist(), high.tolist()))


def _variances_of_totals(model: FittedModel) -> tuple[np.ndarray, np.ndarray]:
    """The variance of each segment's total count, and the degrees of freedom of that estimate."""
    series, persistence = model.series, model.persistence
    rows = series.n if model.level_only else model.lengths
    # Short segments understate their lags, and a shock cannot echo for longer than its segment lasts.
    centrings = len(model.lengths) if model.level_only else 1
    bias = (model.orders > 0) * centrings * (1 + 3 * persistence) / rows
    gain = 1 / np.maximum(1 - persistence - bias, np.sqrt(3) / model.lengths)
    # A surprise in one count returns in the following ones, in proportion to their baselines.
    baseline = np.ones(len(series.counts)) if series.baseline is None else series.baseline
    echo = np.zeros(series.n)
    for lag in range(1, model.orders.max() + 1):
        later = baseline[np.minimum(series.positions + lag, len(baseline) - 1)]
        echo += model.by_row(model.theta[:, lag]) * (later / series.scale - 1)
    weights = model.by_row(gain) * (1 + echo)
    noise = model.by_row(model.dispersions) * series.variance(model.means)
    scatter = model.totals((series.response - model.by_row(model.rates) * series.scale) ** 2)
    most = np.maximum(scatter * model.lengths / _FEWEST_VALUES, model.totals(noise))
    variances = np.minimum(model.totals(weights**2 * noise) * leftover_dependence(model), most)
    # The logarithm of a variance with d degrees of freedom has variance 2 / d. The gain's error adds to it.
    unsure = 2 / model.degrees_of_freedom + 4 * (model.orders + (model.betas > 0)) * (2 * gain - 1) / rows
    return variances, 2 / unsure


def _from_effects(model: FittedModel) -> np.ndarray | float:
    """What the error of the baseline adds to the variance of each ratio's logarithm."""
    if model.terms is None or not model.n_effects:
        return 0.0
    contrasts = np.diff(model.mean_effect_columns, axis=0)
    return np.maximum(np.sum(contrasts @ model.terms.covariance * contrasts, axis=1), 0)
