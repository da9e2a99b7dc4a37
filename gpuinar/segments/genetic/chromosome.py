"""Section 4.1: chromosomes as padded, masked arrays, and the walk that writes them.

The paper's chromosome has one gene for each time: an order where a segment starts, -1 elsewhere. Here
only the starts are stored. Its initialisation, crossovers and mutation all visit the genes from left to
right and skip a minimum span after each start; they differ only in where a gene comes from. ``walk``
does this once for all of them, jumping from one possible start to the next.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gpuinar.common.loops import varying_with


class Chromosome(NamedTuple):
    """A segmentation. Each field has shape ``(capacity,)``; a population adds leading axes.

    Valid entries come first, in order. In the padding, ``starts`` is the length of the series.
    """

    starts: Array
    orders: Array
    valid: Array


class Rules(NamedTuple):
    """Which chromosomes are admissible. ``max_order`` must have a span of at most ``n``."""

    n: Array
    spans: Array  # (21,): the minimum span of each order
    min_order: Array
    max_order: Array


class Rates(NamedTuple):
    """The operators' probabilities; ``gpuinar.GASettings`` describes them."""

    change: Array
    crossover: Array
    uniform: Array
    keep: Array
    clear: Array
    keep_first: Array


class Recipe(NamedTuple):
    """Where the walk takes each gene from."""

    first_order: Array
    fresh_rate: Array | float = 0.0  # chance that a free gene gets a new random order
    cut: Array | int = 0  # otherwise it is the father's before this position,
    father_share: Array | float = 0.0  # and from there on the father's with this chance, else the mother's
    has_mother: Array | bool = True  # without a mother, her genes are -1
    redraw_share: Array | float = 0.0  # the part of the father's share in which his start gets a new order


def padded(chromosomes: Chromosome, shape: tuple[int, ...], rules: Rules) -> Chromosome:
    """``chromosomes`` grown to ``shape``. Along a leading axis, the new ones have no valid entry."""
    widths = [(0, new - old) for new, old in zip(shape, chromosomes.starts.shape, strict=True)]
    fillers = zip(chromosomes, (rules.n, rules.min_order, False), strict=True)
    return Chromosome(*(jnp.pad(field, widths, constant_values=filler) for field, filler in fillers))


def stops(chromosome: Chromosome, rules: Rules) -> Array:
    """Where each segment ends, in the shape of ``starts``."""
    following = chromosome.starts[..., 1:]
    return jnp.concatenate([following, jnp.full((*following.shape[:-1], 1), rules.n)], axis=-1)


def split_draws(key: Array, count: int) -> tuple[Array, Array]:
    """A key for the walk, and ``count`` uniform numbers for its recipe."""
    key, other = jax.random.split(key)
    return key, jax.random.uniform(other, (count,))


def draw_order(uniform: Array, rules: Rules) -> Array:
    return rules.min_order + (uniform * (rules.max_order - rules.min_order + 1)).astype(rules.min_order.dtype)


class _Walker(NamedTuple):
    genes: Array  # (capacity,): 32 * start + order, to keep the loop's state small
    segments: Array
    free: Array  # the first position outside the last start's minimum span
    position: Array  # the first position not yet visited
    next_of_parent: Array  # (2,)
    steps: Array


def walk(
    key: Array, father: Chromosome, mother: Chromosome, recipe: Recipe, rules: Rules
) -> tuple[Chromosome, Array]:
    """Write a child, and say whether it has more segments than its capacity.

    A start whose minimum span would pass the end of the series is dropped. After an overflow the child
    is cut short but admissible; the same key with a larger capacity gives the whole of it.
    """
    capacity, parent = len(father.starts), jnp.arange(2)
    starts = jnp.stack([father.starts, jnp.where(recipe.has_mother, mother.starts, rules.n)])
    orders = jnp.stack([father.orders, mother.orders])
    last_start = rules.n - rules.spans[rules.min_order]

    def visit(walker: _Walker) -> _Walker:
        wait, coin, order = jax.random.uniform(jax.random.fold_in(key, walker.steps), (3,))
        # The wait for a fresh gene is geometric, so it can be drawn anew at every visit.
        wait = jnp.where(recipe.fresh_rate > 0, jnp.log1p(-wait) / jnp.log1p(-recipe.fresh_rate), rules.n)
        fresh = jnp.maximum(walker.position, walker.free) + jnp.minimum(wait, rules.n).astype(starts.dtype)
        inherited = starts.at[parent, walker.next_of_parent].get(mode="clip")
        inherited = jnp.where(walker.next_of_parent < capacity, inherited, rules.n)
        position = jnp.minimum(fresh, inherited.min())
        donor = 1 * ((position >= recipe.cut) & (coin >= recipe.father_share))
        is_fresh = position == fresh
        is_drawn = is_fresh | (coin < recipe.redraw_share)
        order = jnp.where(is_drawn, draw_order(order, rules), orders[donor, walker.next_of_parent[donor]])
        end = position + rules.spans[order]
        taken = (is_fresh | (inherited[donor] == position)) & (position >= walker.free) & (end <= rules.n)
        gene = (32 * position + order).astype(jnp.int32)
        return _Walker(
            jnp.where(taken & (jnp.arange(capacity) == walker.segments), gene, walker.genes),
            walker.segments + taken,
            jnp.where(taken, end, walker.free),
            position + 1,
            walker.next_of_parent + (inherited == position),
            walker.steps + 1,
        )

    genes = jnp.where(jnp.arange(capacity) == 0, recipe.first_order, 32 * rules.n + rules.min_order)
    one = jnp.ones((), starts.dtype)
    walker = _Walker(
        genes.astype(jnp.int32), one, rules.spans[recipe.first_order], one, jnp.ones(2, int), one
    )
    walker = varying_with(walker, key, father, mother, recipe, rules)
    walker = lax.while_loop(lambda walker: walker.position <= last_start, visit, walker)
    child = Chromosome(
        *jnp.divmod(walker.genes.astype(starts.dtype), 32), jnp.arange(capacity) < walker.segments
    )
    return child, walker.segments > capacity
