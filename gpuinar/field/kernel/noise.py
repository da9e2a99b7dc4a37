"""The variance: its parameters by Gaussian pseudo-likelihood, and its form by the counts' own likelihood."""

import jax.numpy as jnp
from jax import Array, lax

from gpuinar.field.kernel.frame import Observed
from gpuinar.field.kernel.pieces import cut
from gpuinar.model.criterion import DISPERSION_FLOOR
from gpuinar.model.loss import negative_binomial_loss, quick_log
from gpuinar.model.terms import can_vary

_STEPS = 5
# Where the means hardly vary, a dispersion and a kappa fit equally well. Real counts have the longer upper
# tail of the negative binomial, so it gets this head start.
_HEAD_START = 0.5


def _curves(series: Observed, squares: Array, means: Array, weight: Array) -> tuple[Array, Array]:
    """Two fits of ``variance = a mean + c mean**2``: with a at 1 or as given, and with a free from 1 up.

    Counts whose noise grows faster than Poisson's at high levels do not have less than it at low ones.
    """
    fixed = jnp.where(series.rules.dispersion > 0, series.rules.dispersion, 1.0)
    ratio = squares / means

    def improve(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        a, c = carry

        def add(first: Array, length: int, sums: list[Array]) -> list[Array]:
            m, r, kept = (cut(values, first, length)[None] for values in (means, ratio, weight))
            w = kept / (a[:, None] + c[:, None] * m) ** 2
            terms = w, w * m, w * m**2, w * r, w * r * m
            return [old + new.sum(axis=1) for old, new in zip(sums, terms, strict=True)]

        w0, w1, w2, r0, r1 = series.by_stretches(add, [jnp.zeros(2)] * 5)
        determinant = w0 * w2 - w1**2
        free = jnp.where(determinant > 1e-9 * w0 * w2, (r0 * w2 - r1 * w1) / determinant, 1)
        free = jnp.maximum(jnp.minimum(free, r0 / w0), 1)
        a = jnp.where(jnp.arange(2) == 0, fixed, free)
        return a, jnp.maximum(r1 - a * w1, 0) / w2

    start = jnp.maximum(jnp.sum(weight * (ratio - fixed)), 0) / jnp.sum(weight * means)
    return lax.fori_loop(0, _STEPS, improve, (jnp.full(2, fixed), jnp.full(2, start)), unroll=series.wide)


def _surprisal(counts: Array, means: Array, a: Array, c: Array) -> Array:
    """Minus the log probability of each count, up to a constant, by Stirling's formula.

    The law is the negative binomial of variance ``a mean + c mean**2``, or Poisson's if that is larger.
    """
    kappa = jnp.maximum(a - 1 + c * means, 0) / means
    grown = 1 + kappa * counts
    # Half of log(1 + 1 / 6z) is the error of Stirling's formula at z, to within 0.02 for every z.
    spread = grown * (6 + kappa) / (6 + kappa / grown)
    return negative_binomial_loss(counts, means, kappa) + quick_log(spread, spread - 1) / 2


def estimate_noise(series: Observed, means: Array, kept: Array, spent: Array) -> tuple[Array, Array]:
    """Pearson's dispersion and kappa, from the ``kept`` rows, whose means took ``spent`` parameters."""
    counts = series.counts
    weight = 1.0 * (kept & can_vary(counts, means, jnp.sum(means * kept) / kept.sum(), jnp))
    n = weight.sum()
    squares = weight * (counts - means) ** 2 * n / jnp.maximum(n - spent, 1)
    a, c = _curves(series, squares, means, weight)
    pearson = jnp.maximum(jnp.sum(squares / means) / n, DISPERSION_FLOOR)
    # Poisson; a dispersion alone; kappa alone; both. Each parameter costs half of log n.
    a, c = jnp.concatenate([jnp.stack([1.0, pearson]), a]), jnp.concatenate([jnp.zeros(2), c])

    def add(first: Array, length: int, sums: Array) -> Array:
        x, m, own = (cut(values, first, length)[None] for values in (counts, means, weight))
        return sums + jnp.sum(_surprisal(x, m, a[:, None], c[:, None]) * own, axis=1)

    costs = series.by_stretches(add, jnp.zeros(4))
    costs += jnp.log(n) / 2 * jnp.array([0, 1, 1, 2]) - _HEAD_START * jnp.array([0, 0, 1, 0])
    has_kappa = jnp.arange(4) >= 2
    allowed = jnp.where(has_kappa, series.rules.variance > 0, series.rules.variance < 2)
    allowed &= (series.rules.dispersion == 0) | (jnp.arange(4) % 2 == 0)
    best = jnp.argmin(jnp.where(allowed, costs, jnp.inf))
    kappa = c[best] / a[best]
    return jnp.sum(squares / (means * (1 + kappa * means))) / n, kappa
