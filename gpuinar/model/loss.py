"""The Poisson half-deviance, the loss behind every fit."""

import jax
import jax.numpy as jnp
from jax import Array, lax


@jax.custom_jvp
def _log(value: Array) -> Array:
    """``log`` of a positive, normal float, to within a few units in the last place.

    XLA calls the scalar C function for float64 on CPUs, which would be half the cost of a low-order fit.
    This series vectorises: with ``value = 2**e * m``, ``log m = 2 atanh((m - 1) / (m + 1))``.
    """
    if value.dtype != jnp.float64:
        return jnp.log(value)
    bits = lax.bitcast_convert_type(value, jnp.int64)
    exponent = (bits - 0x3FE6A09E667F3BCD) >> 52  # the bits of sqrt(1/2), to centre m on 1
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    square, series = ratio * ratio, 2 / 19
    for odd in range(17, 0, -2):
        series = series * square + 2 / odd  # type: ignore[assignment]
    return ratio * series + exponent.astype(jnp.int32) * 0.6931471805599453


_log.defjvps(lambda tangent, _, value: tangent / value)


def half_deviance(counts: Array, means: Array) -> Array:
    """``mean - x + x log(x / mean)`` for each count, without cancellation when counts are large."""
    ratio = means * (1 / jnp.maximum(counts, 1))
    return jnp.where(counts > 0, counts * (ratio - 1 - _log(ratio)), means)
