"""The variance's two parameters, by Gaussian pseudo-likelihood."""

import jax.numpy as jnp
from jax import Array, lax

from gpuinar.field.kernel.state import Rules
from gpuinar.model.criterion import DISPERSION_FLOOR

_STEPS = 6
# Where the means hardly vary, a dispersion and a kappa fit equally well. Real counts have the longer upper
# tail of the negative binomial, so it gets this head start.
_HEAD_START = 1.0


def _curves(squares: Array, means: Array, weight: Array, rules: Rules) -> tuple[Array, Array]:
    """Two fits of ``variance = a mean + c mean**2``: with a at 1 or as given, and with a free from 1 up.

    Counts whose noise grows faster than Poisson's at high levels do not have less than it at low ones.
    """
    fixed = jnp.where(rules.dispersion > 0, rules.dispersion, 1.0)
    ratio = squares / means

    def improve(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        a, c = carry
        w = weight[None] / (a[:, None] + c[:, None] * means[None]) ** 2
        powers = jnp.stack([jnp.ones_like(means), means, means**2, ratio, ratio * means], axis=1)
        w0, w1, w2, r0, r1 = (w @ powers).T
        determinant = w0 * w2 - w1**2
        free = jnp.where(determinant > 1e-9 * w0 * w2, (r0 * w2 - r1 * w1) / determinant, 1)
        free = jnp.maximum(jnp.minimum(free, r0 / w0), 1)
        a = jnp.where(jnp.arange(2) == 0, fixed, free)
        return a, jnp.maximum(r1 - a * w1, 0) / w2

    start = jnp.maximum(jnp.sum(weight * (ratio - fixed)), 0) / jnp.sum(weight * means)
    return lax.fori_loop(0, _STEPS, improve, (jnp.full(2, fixed), jnp.full(2, start)))


def estimate_noise(
    counts: Array, means: Array, kept: Array, spent: Array, rules: Rules
) -> tuple[Array, Array]:
    """The dispersion and kappa, from the ``kept`` rows, on whose means ``spent`` parameters were fitted."""
    weight = kept * 1.0
    n = weight.sum()
    squares = weight * (counts - means) ** 2 * n / jnp.maximum(n - spent, 1)
    a, c = _curves(squares, means, weight, rules)
    pearson = jnp.maximum(jnp.sum(squares / means) / n, DISPERSION_FLOOR)
    # Poisson; a dispersion alone; kappa alone; both. Each parameter costs half of log n.
    a, c = jnp.concatenate([jnp.stack([1.0, pearson]), a]), jnp.concatenate([jnp.zeros(2), c])
    factor = a[:, None] + c[:, None] * means[None]
    costs = (jnp.log(factor.astype(jnp.float32)) + (squares / means)[None] / factor) @ weight / 2
    costs += jnp.log(n) / 2 * jnp.array([0, 1, 1, 2]) - _HEAD_START * jnp.array([0, 0, 1, 0])
    has_kappa = jnp.arange(4) >= 2
    allowed = jnp.where(has_kappa, rules.variance > 0, rules.variance < 2)
    allowed &= (rules.dispersion == 0) | (jnp.arange(4) % 2 == 0)
    best = jnp.argmin(jnp.where(allowed, costs, jnp.inf))
    kappa = c[best] / a[best]
    pearson = jnp.maximum(jnp.sum(squares / (means * (1 + kappa * means))) / n, DISPERSION_FLOOR)
    return jnp.where(rules.dispersion > 0, rules.dispersion, pearson), kappa
