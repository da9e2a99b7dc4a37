"""Section 4.6: the two annealing moves, which propose neighbours of an island's best chromosome."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gpuinar.common.loops import varying_with
from gpuinar.model.criterion import MAX_ORDER
from gpuinar.search.genetic.chromosome import Chromosome, Rules, stops


def anneal_locations(key: Array, chromosome: Chromosome, max_shift: Array, rules: Rules) -> Chromosome:
    """Move each change in turn by a uniform step of at most ``max_shift``, unless that breaks a span."""
    starts, spans = chromosome.starts, rules.spans[chromosome.orders]
    shifts = (jax.random.uniform(key, starts.shape) * (2 * max_shift + 1)).astype(starts.dtype) - max_shift
    fits_before_next = chromosome.valid & (starts + shifts + spans <= stops(chromosome, rules))

    def move(earliest: Array, change: tuple[Array, ...]) -> tuple[Array, Array]:
        start, shift, span, fits = change
        start = jnp.where(fits & (start + shift >= earliest), start + shift, start)
        return start + span, start

    # No position is as late as n, so the first segment stays at 0.
    each = (starts, shifts, spans, fits_before_next)
    return chromosome._replace(starts=lax.scan(move, varying_with(rules.n, each), each, unroll=8)[1])


def yule_walker(autocovariance: Array, order: Array) -> Array:
    """Coefficients ``(20,)`` of an autoregression of this ``order``, from autocovariances ``(21,)``."""
    lags = jnp.arange(1, MAX_ORDER + 1)

    # The Durbin-Levinson recursion. `mirrored` holds the coefficients in reverse, to spare a gather.
    def extend(lag: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        alpha, mirrored, variance = state
        usable = (lag <= order) & (variance > 1e-12 * autocovariance[0])
        unexplained = autocovariance[lag] - jnp.sum(mirrored * autocovariance[1:])
        partial = jnp.where(usable, unexplained / jnp.where(usable, variance, 1), 0)
        return (
            jnp.where(lags == lag, partial, alpha - partial * mirrored),
            jnp.concatenate([partial[None], (mirrored - partial * alpha)[:-1]]),
            variance * (1 - partial**2),
        )

    blank = varying_with(jnp.zeros((2, MAX_ORDER)), autocovariance)
    return lax.fori_loop(1, MAX_ORDER + 1, extend, (*blank, autocovariance[0]), unroll=4)[0]


def suggested_order(autocovariance: Array, threshold: Array, rules: Rules, last: Array | bool) -> Array:
    """For one segment, the order that ``anneal_orders`` tries if ``last``, else ``anneal_leading_orders``."""
    above, lags = yule_walker(autocovariance, rules.max_order) > threshold, jnp.arange(1, MAX_ORDER + 1)
    order = jnp.where(
        last, jnp.max(jnp.where(above, lags, 0)), jnp.min(jnp.where(above, MAX_ORDER, lags - 1))
    )
    return jnp.maximum(order, rules.min_order)


def with_orders(chromosome: Chromosome, orders: Array, rules: Rules) -> Chromosome:
    """``chromosome`` with those of these orders that its segments are long enough for."""
    allowed = chromosome.valid & (chromosome.starts + rules.spans[orders] <= stops(chromosome, rules))
    return chromosome._replace(orders=jnp.where(allowed, orders, chromosome.orders))


def anneal_orders(
    chromosome: Chromosome, autocovariances: Array, threshold: Array, rules: Rules
) -> Chromosome:
    """Set each order to the last lag whose Yule-Walker coefficient exceeds ``threshold``, if its span allows.

    ``autocovariances`` has shape ``(capacity, 21)``. The move is deterministic, so it takes no key.
    """
    orders = jax.vmap(lambda own: suggested_order(own, threshold, rules, True))(autocovariances)
    return with_orders(chromosome, orders, rules)


def anneal_leading_orders(
    chromosome: Chromosome, autocovariances: Array, threshold: Array, rules: Rules
) -> Chromosome:
    """As ``anneal_orders``, but an order counts the leading run of coefficients above ``threshold``."""
    orders = jax.vmap(lambda own: suggested_order(own, threshold, rules, False))(autocovariances)
    return with_orders(chromosome, orders, rules)


class Moments(NamedTuple):
    """Prefix sums of a centred series, and of its lagged products."""

    sums: Array  # (rows + 1,)
    products: Array  # (21, rows + 1)


def moments_of(values: Array, n: Array) -> Moments:
    """The moments of the first ``n`` of these values."""
    inside = jnp.arange(len(values)) < n
    centred = jnp.where(inside, values - jnp.sum(jnp.where(inside, values, 0)) / n, 0)
    earlier = jnp.arange(len(values))[None] - jnp.arange(MAX_ORDER + 1)[:, None]
    terms = jnp.concatenate([centred[None], jnp.where(earlier >= 0, centred[None] * centred[earlier], 0)])
    totals = jnp.pad(jnp.cumsum(terms, axis=1), ((0, 0), (1, 0)))
    return Moments(totals[0], totals[1:])


def autocovariance(moments: Moments, start: Array, stop: Array) -> Array:
    """One segment's, shape ``(21,)``. Only pairs that lie wholly inside it count."""
    (sums, products), lags = moments, jnp.arange(MAX_ORDER + 1)
    length = jnp.maximum(stop - start, 1)
    skipped = jnp.minimum(lags, length)
    mean = (sums[stop] - sums[start]) / length
    edges = sums[stop] - sums[start + skipped] + sums[stop - skipped] - sums[start]
    inner = products[lags, stop] - products[lags, start + skipped]
    return (inner - mean * edges + (length - skipped) * mean**2) / length


def autocovariances(moments: Moments, chromosome: Chromosome, rules: Rules) -> Array:
    """Each segment's, shape ``(capacity, 21)``, with zeros in the padding."""
    each = jax.vmap(autocovariance, (None, 0, 0))(moments, chromosome.starts, stops(chromosome, rules))
    return jnp.where(chromosome.valid[:, None], each, 0)
