"""Section 4.2: the first generation."""

import jax
import jax.numpy as jnp
from jax import Array

from gpuinar.search.genetic.chromosome import (
    Chromosome,
    Rates,
    Recipe,
    Rules,
    draw_order,
    split_draws,
    walk,
)


def random_chromosome(key: Array, rates: Rates, rules: Rules, capacity: int) -> tuple[Chromosome, Array]:
    """Start a segment at each free position with chance ``rates.change``, with a uniform order."""
    key, draws = split_draws(key, 1)
    first = jnp.arange(capacity) == 0
    blank = Chromosome(jnp.where(first, 0, rules.n), jnp.full(capacity, rules.min_order), first)
    return walk(key, blank, blank, Recipe(draw_order(draws[0], rules), fresh_rate=rates.change), rules)


def random_with_changes(key: Array, n_changes: Array, rules: Rules, capacity: int) -> Chromosome:
    """A random chromosome with exactly ``n_changes`` changes: uniform orders, and the spare rows dealt out.

    If the drawn orders need more rows than there are, all take the lowest order.
    """
    # The width of the draws is part of the random stream, which must not follow a small capacity.
    draws = jax.random.uniform(key, (2, max(capacity, 128)))[:, :capacity]
    index = jnp.arange(capacity)
    valid = index <= n_changes
    orders = draw_order(draws[0], rules)
    orders = jnp.where(valid & (jnp.sum(rules.spans[orders] * valid) <= rules.n), orders, rules.min_order)
    spans = rules.spans[orders] * valid
    shares = jnp.sort(jnp.where(valid, draws[1] * (index > 0), 1))
    starts = jnp.cumsum(spans) - spans + (shares * (rules.n - spans.sum() + 1)).astype(spans.dtype)
    return Chromosome(jnp.where(valid, starts, rules.n), orders, valid)
