"""The half-deviance, the loss behind every fit, for kernels. ``series.half_deviances`` is NumPy's."""

import jax
import jax.numpy as jnp
from jax import Array, lax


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


def poisson_loss(counts: Array, means: Array) -> Array:
    """``mean - x + x log(x / mean)`` for each count, without cancellation when counts are large."""
    ratio = means * (1 / jnp.maximum(counts, 1))
    return jnp.where(counts > 0, counts * (ratio - 1 - quick_log(ratio, ratio - 1)), means)


def negative_binomial_loss(counts: Array, means: Array, kappa: Array) -> Array:
    """The half-deviance for the variance ``mean * (1 + kappa * mean)``. It is Poisson's at ``kappa`` 0."""
    kappa = jnp.maximum(kappa, 1e-30)
    grown, grown_count = 1 + kappa * means, 1 + kappa * counts
    inverse = 1 / (grown * jnp.maximum(counts, 1))
    first = quick_log(grown * (1 / grown_count), kappa * (means - counts) * (1 / grown_count)) * (1 / kappa)
    return first - counts * quick_log(means * grown_count * inverse, (means - counts) * inverse)


def half_deviance(counts: Array, means: Array, kappa: Array) -> Array:
    """Each count's loss. The arguments broadcast. Only the branch that ``kappa`` calls for is evaluated."""
    return lax.cond(
        jnp.any(kappa > 0),
        negative_binomial_loss,
        lambda *data: poisson_loss(*data[:2]),
        counts,
        means,
        kappa,
    )
