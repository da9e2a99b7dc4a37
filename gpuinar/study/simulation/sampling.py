"""Poisson, binomial and gamma draws that are exact, and about equally quick, for means from 0 to 1e12.

``jax.random.poisson`` computes in float32 whatever the precision, which distorts large means, and the
samplers of ``jax.random`` split keys inside their loops, which takes seconds to compile. Here each draw
gets 64 random bits, ``seeds``, that start a SplitMix64 stream of its own. Small means are drawn by
inversion, large ones by Hormann's transformed rejection, and gamma numbers by Marsaglia and Tsang's method.
The arguments of a sampler share one shape and, apart from the seeds, are float64.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln, ndtri

_SMALL_MEAN = 10.0  # Hormann's constants hold from here on.
_LONGEST_WALK = 100  # Ends an inversion whose rounded probabilities sum to less than its uniform number.


class _Hat(NamedTuple):
    """The envelope of transformed rejection; ``a`` and ``b`` are Hormann's symbols."""

    a: Array
    b: Array
    centre: Array
    log_height: Array
    highest: Array | float


def poisson(seeds: Array, mean: Array) -> Array:
    large = mean >= _SMALL_MEAN
    by_inversion = _invert(_uniform(seeds, 0), jnp.exp(-mean), lambda k: mean / (k + 1), ~large)
    b = 0.931 + 2.53 * jnp.sqrt(mean)
    hat = _Hat(-0.059 + 0.02483 * b, b, mean + 0.43, jnp.log(1.1239 + 1.1328 / (b - 3.4)), jnp.inf)
    return _under_hat(seeds, hat, lambda k: _log_poisson(k, mean), large, by_inversion)


def binomial(seeds: Array, trials: Array, probability: Array) -> Array:
    p = jnp.minimum(probability, 1 - probability)
    mean, odds = trials * p, p / (1 - p)
    large = mean >= _SMALL_MEAN
    none = jnp.exp(trials * jnp.log1p(-p))
    by_inversion = _invert(_uniform(seeds, 0), none, lambda k: odds * (trials - k) / (k + 1), ~large)

    def log_weight(k: Array) -> Array:
        # A binomial count is a Poisson count given its sum with another.
        return _log_poisson(k, mean) + _log_poisson(trials - k, trials - mean)

    spread = jnp.sqrt(mean * (1 - p))
    b = 1.15 + 2.53 * spread
    log_height = jnp.log((2.83 + 5.1 / b) * spread) + log_weight(jnp.floor((trials + 1) * p))
    hat = _Hat(-0.0873 + 0.0248 * b + 0.01 * p, b, mean + 0.5, log_height, trials)
    rarer = jnp.minimum(_under_hat(seeds, hat, log_weight, large, by_inversion), trials)
    return jnp.where(probability > 0.5, trials - rarer, rarer)


def gamma(seeds: Array, shape: Array) -> Array:
    """Gamma draws of unit scale; 0 where ``shape`` is 0."""
    d = jnp.where(shape < 1, shape + 1, shape) - 1 / 3

    def propose(u: Array, v: Array) -> tuple[Array, Array]:
        normal = ndtri(u)
        w = normal / jnp.sqrt(9 * d)
        bound = normal**2 / 2 + d * (3 * jnp.log1p(w) - w * (3 + w * (3 + w)))
        return d * (1 + w) ** 3, (w > -1) & (jnp.log(v) < bound)

    draw = _reject(seeds, propose, shape > 0, jnp.zeros_like(shape))
    return jnp.where(shape < 1, draw * jnp.exp(jnp.log(_uniform(seeds, 0)) / shape), draw)


def _uniform(seeds: Array, position: Array | int) -> Array:
    """The number at ``position`` of each stream, strictly between 0 and 1."""
    bits = seeds + jnp.asarray(position, jnp.uint64) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> 27)) * np.uint64(0x94D049BB133111EB)
    return (((bits ^ (bits >> 31)) >> 12).astype(jnp.float64) + 0.5) * 2.0**-52


def _invert(uniform: Array, mass_at_zero: Array, ratio: Callable[[Array], Array], wanted: Array) -> Array:
    """The quantile of ``uniform`` where ``wanted``; ``ratio(k)`` is P(k + 1) / P(k)."""

    def unfinished(state: tuple[Array, ...]) -> Array:
        k, _, excess, _ = state
        return (excess > 0).any() & (k < _LONGEST_WALK)

    def walk(state: tuple[Array, ...]) -> tuple[Array, ...]:
        k, mass, excess, draw = state
        mass = mass * ratio(k)
        return k + 1, mass, excess - mass, draw + (excess > 0)

    excess = jnp.where(wanted, uniform - mass_at_zero, -jnp.inf)
    start: tuple[Array, ...] = (jnp.zeros(()), mass_at_zero, excess, jnp.zeros_like(excess))
    return lax.while_loop(unfinished, walk, start)[3]


def _under_hat(
    seeds: Array, hat: _Hat, log_mass: Callable[[Array], Array], wanted: Array, others: Array
) -> Array:
    """Transformed rejection where ``wanted``, and ``others`` elsewhere."""

    def propose(u: Array, v: Array) -> tuple[Array, Array]:
        edge = 0.5 - jnp.abs(u - 0.5)
        k = jnp.floor((2 * hat.a / edge + hat.b) * (u - 0.5) + hat.centre)
        below = jnp.log(v / (hat.a / edge**2 + hat.b)) + hat.log_height <= log_mass(k)
        return k, (k >= 0) & (k <= hat.highest) & below

    return _reject(seeds, propose, wanted, others)


def _reject(
    seeds: Array, propose: Callable[[Array, Array], tuple[Array, Array]], wanted: Array, others: Array
) -> Array:
    """The first proposal that is accepted where ``wanted``, and ``others`` elsewhere."""

    def attempt(state: tuple[Array, ...]) -> tuple[Array, ...]:
        position, pending, draw = state
        proposal, accepted = propose(_uniform(seeds, position), _uniform(seeds, position + 1))
        return position + 2, pending & ~accepted, jnp.where(pending, proposal, draw)

    start: tuple[Array, ...] = (jnp.uint64(1), wanted, others)
    return lax.while_loop(lambda state: state[1].any(), attempt, start)[2]


def _log_poisson(k: Array, mean: Array) -> Array:
    """log P(k). For large k, Stirling's series cancels the huge terms on paper rather than in rounding."""
    direct = k * jnp.log(mean) - mean - gammaln(k + 1)
    deviance = k * jnp.log1p((k - mean) / mean) - (k - mean)
    return jnp.where(k < 1000, direct, -deviance - 0.5 * jnp.log(2 * jnp.pi * k) - 1 / (12 * k))
