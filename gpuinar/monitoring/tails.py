"""From a total and its forecast to a p-value, and from the p-values of all windows to one."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import logsumexp
from jax.scipy.special import log_ndtr

from gpuinar.model.deviance import negative_binomial

WINDOWS = 32
# The weight of the window of each length from 1. The first two are for bursts.
WEIGHTS = np.array([4.0, 10.0, *np.ones(WINDOWS - 2)])
WEIGHTS /= WEIGHTS.sum()
# The share of periods that alarm, if one does whenever the windows' harmonic mean is at most so much. It is
# measured on Gaussian noise by benchmarks/monitor_table.py.
MEANS = (1e-9, 1e-5, 1e-4, 1e-3, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0)
RATES = (6.79e-10, 5.61e-06, 5.73e-05, 0.000536, 0.00146, 0.00457, 0.0125, 0.0358, 0.0905, 1.0)
# Below this shape the saddlepoint fails, but the upper tail is in proportion to the shape.
_LEAST_SHAPE = 0.1
_ZERO = 0.25  # the count whose smooth tail is the chance of none


def log_tail(total: Array, mean: Array, variance: Array, side: Any, freedom: Any) -> Array:
    """The log of the mid-p-value of a negative binomial, upward if ``side`` is 1 and downward if it is -1.

    It is Barndorff-Nielsen's saddlepoint, and holds for totals that are not whole. A variance under the mean
    makes a scaled Poisson law. The variance has ``freedom`` degrees of freedom, as in Student's t.
    """
    unit = jnp.minimum(variance / mean, 1)
    total, mean, extra = total / unit, mean / unit, jnp.maximum(variance / mean - 1, 0)
    thinning = jnp.where((side > 0) & (total >= 0.5), jnp.maximum(_LEAST_SHAPE * extra / mean, 1), 1)
    mean *= thinning
    total, kappa = jnp.maximum(total, jnp.minimum(_ZERO, mean / 2)), extra / mean
    # The loss takes any count under 1 for 0, so it is given one in other units.
    loss = total * negative_binomial(jnp.ones_like(total), mean / total, kappa * total, jnp, _log)
    root = jnp.sign(total - mean) * jnp.sqrt(2 * jnp.maximum(loss, 0))
    spread = jnp.sqrt(total * (1 + kappa * total))
    wald = 2 * (total - mean) / (total + mean + 2 * kappa * total * mean) * spread
    is_central = jnp.abs(root) < 1e-3
    skew = (1 + 2 * extra) / jnp.sqrt(mean * (1 + extra))
    score = root + jnp.where(is_central, skew / 6, jnp.log(wald / root) / root)
    score = jnp.sign(score) * jnp.sqrt((freedom - 0.5) * jnp.log1p(score**2 / freedom))
    return log_ndtr(-side * score) - jnp.log(thinning)


def _log(value: Array, excess: Array) -> Array:
    return jnp.where(excess > -0.5, jnp.log1p(excess), jnp.log(value))


def log_p_value(evidence: Array) -> Array:
    """From each window's log of weight over p-value, along the last axis, to the period's log p-value."""
    log_mean = jnp.minimum(-logsumexp(evidence, axis=-1), 0)
    return log_mean + jnp.interp(log_mean, np.log(MEANS), np.log(RATES) - np.log(MEANS))
