"""The formulas of ``deviance`` for kernels, with a logarithm that vectorises."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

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
