"""For kernels: the formulas of ``deviance`` with a logarithm that vectorises, and the tails of a count."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import log_ndtr

from gpuinar.model import deviance


@jax.custom_jvp
def quick_log(value: Array, excess: Array) -> Array:
    """``log`` of a positive, normal float, to within a few units in the last place.

    ``excess`` is ``value - 1``, from before any rounding of that sum.

    XLA calls the scalar C function for float64 on CPUs, which would be half the cost of a low-order fit.
    This series vectorises: with ``value = 2**e * m``, ``log m = 2 atanh((m - 1) / (m + 1))``.
    """
    if value.dtype != jnp.float64:
        return jnp.where(excess > -0.5, jnp.log1p(excess), jnp.log(value))
    bits = lax.bitcast_convert_type(value, jnp.int64)
    exponent = (bits - 0x3FE6A09E667F3BCD) >> 52  # the bits of sqrt(1/2), to centre m on 1
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    ratio = jnp.where(exponent == 0, excess, mantissa - 1) / (mantissa + 1)
    square, series = ratio * ratio, 2 / 19
    for odd in range(17, 0, -2):
        series = series * square + 2 / odd  # type: ignore[assignment]
    return ratio * series + exponent.astype(jnp.int32) * 0.6931471805599453


quick_log.defjvps(lambda tangent, _, value, excess: tangent / value, None)


def _log(value: Array, excess: Array | None = None) -> Array:
    return quick_log(value, value - 1 if excess is None else excess)


poisson_loss = partial(deviance.poisson, xp=jnp, log=_log)
negative_binomial_loss = partial(deviance.negative_binomial, xp=jnp, log=_log)
surprisal = partial(deviance.surprisal, xp=jnp, log=_log)


def half_deviance(counts: Array, means: Array, kappa: Array) -> Array:
    """Each count's loss. The arguments broadcast. Only the branch that ``kappa`` calls for is evaluated."""
    losses = negative_binomial_loss, lambda *data: poisson_loss(*data[:2])
    return lax.cond(jnp.any(kappa > 0), *losses, counts, means, kappa)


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
    loss = total * negative_binomial_loss(jnp.ones_like(total), mean / total, kappa * total)
    root = jnp.sign(total - mean) * jnp.sqrt(2 * jnp.maximum(loss, 0))
    spread = jnp.sqrt(total * (1 + kappa * total))
    wald = 2 * (total - mean) / (total + mean + 2 * kappa * total * mean) * spread
    is_central = jnp.abs(root) < 1e-3
    skew = (1 + 2 * extra) / jnp.sqrt(mean * (1 + extra))
    score = root + jnp.where(is_central, skew / 6, jnp.log(wald / root) / root)
    score = jnp.sign(score) * jnp.sqrt((freedom - 0.5) * jnp.log1p(score**2 / freedom))
    return log_ndtr(-side * score) - jnp.log(thinning)
