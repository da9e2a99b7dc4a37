"""Sections 4.1 to 4.7: chromosomes as padded, masked arrays, and the operators as pure functions of a key.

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
from gpuinar.model import MAX_ORDER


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
    first_span = rules.spans[recipe.first_order]
    walker = _Walker(genes.astype(jnp.int32), one, first_span, one, jnp.ones(2, int), one)
    walker = varying_with(walker, key, father, mother, recipe, rules)
    walker = lax.while_loop(lambda walker: walker.position <= last_start, visit, walker)
    is_valid = jnp.arange(capacity) < walker.segments
    child = Chromosome(*jnp.divmod(walker.genes.astype(starts.dtype), 32), is_valid)
    return child, walker.segments > capacity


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


def ranking(mdl: Array) -> Array:
    """The indices of ``mdl`` from best to worst, with NaN last."""
    return jnp.argsort(jnp.where(jnp.isnan(mdl), jnp.inf, mdl))


def roulette(uniform: Array, mdl: Array, distinct: Array | bool) -> Array:
    """Where a uniform number falls on the wheel of ``select_distinct_parent``, or of ``select_parent``."""
    order = ranking(mdl)
    ranked = jnp.asarray(mdl)[order]
    has_slot = jnp.logical_not(distinct) | jnp.append(True, ranked[1:] != ranked[:-1])
    wheel = jnp.cumsum(jnp.where(has_slot, 1 / jnp.cumsum(has_slot), 0))
    return order[jnp.sum(wheel[:-1] <= uniform * wheel[-1])]


def select_parent(key: Array, mdl: Array) -> Array:
    """Rank roulette: an index into ``mdl``, with chance proportional to 1 / rank. NaN ranks last."""
    return roulette(jax.random.uniform(key), mdl, False)


def select_distinct_parent(key: Array, mdl: Array) -> Array:
    """As ``select_parent``, but equal MDLs have one rank and one chance between them.

    Copies of the best chromosome then cannot take every high rank, and so crowd out the other genes.
    """
    return roulette(jax.random.uniform(key), mdl, True)


def uniform_recipe(draws: Array, father: Chromosome, mother: Chromosome) -> Recipe:
    """The recipe of ``uniform_crossover``, from one uniform number."""
    return Recipe(jnp.where(draws[0] < 0.5, father.orders[0], mother.orders[0]), father_share=0.5)


def one_point_recipe(draws: Array, father: Chromosome, rules: Rules) -> Recipe:
    """The recipe of ``one_point_crossover``, from one uniform number."""
    # The father's last gene is one of his starts, or lies past that start's minimum span.
    ends = stops(father, rules)
    choices = jnp.where(father.valid, ends - father.starts - rules.spans[father.orders] + 1, 0)
    upto = jnp.cumsum(choices)
    pick = (draws[0] * upto[-1]).astype(upto.dtype)
    segment = jnp.sum(upto <= pick)
    from_end = upto[segment] - pick
    last_gene = jnp.where(from_end == choices[segment], father.starts[segment], ends[segment] - from_end)
    return Recipe(father.orders[0], cut=last_gene + 1)


def uniform_crossover(
    key: Array, father: Chromosome, mother: Chromosome, rules: Rules
) -> tuple[Chromosome, Array]:
    """Take each free gene from either parent with equal chance."""
    key, draws = split_draws(key, 1)
    return walk(key, father, mother, uniform_recipe(draws, father, mother), rules)


def one_point_crossover(
    key: Array, father: Chromosome, mother: Chromosome, rules: Rules
) -> tuple[Chromosome, Array]:
    """Take the father's genes up to a uniform cut outside his minimum spans, then the mother's."""
    key, draws = split_draws(key, 1)
    return walk(key, father, mother, one_point_recipe(draws, father, rules), rules)


def mutation_recipe(
    draws: Array, parent: Chromosome, rates: Rates, rules: Rules, every_gene: Array | bool
) -> Recipe:
    """The recipe of ``mutate`` if ``every_gene``, else of ``mutate_starts``, from two uniform numbers."""
    inherited = rates.keep + rates.clear
    return Recipe(
        jnp.where(draws[0] < rates.keep_first, parent.orders[0], draw_order(draws[1], rules)),
        fresh_rate=jnp.where(every_gene, 1 - inherited, 0),
        father_share=jnp.where(every_gene, rates.keep / jnp.maximum(inherited, 1e-30), 1 - rates.clear),
        redraw_share=jnp.where(every_gene, 0, 1 - inherited),
        has_mother=False,
    )


def mutate(key: Array, parent: Chromosome, rates: Rates, rules: Rules) -> tuple[Chromosome, Array]:
    """Keep each free gene (``rates.keep``), clear it (``rates.clear``), or give it a random order."""
    key, draws = split_draws(key, 2)
    return walk(key, parent, parent, mutation_recipe(draws, parent, rates, rules, True), rules)


def mutate_starts(key: Array, parent: Chromosome, rates: Rates, rules: Rules) -> Chromosome:
    """Keep each change (``rates.keep``), remove it (``rates.clear``), or give its segment a random order.

    No change is added, so the child cannot overflow. One that a longer minimum span covers is removed.
    """
    key, draws = split_draws(key, 2)
    return walk(key, parent, parent, mutation_recipe(draws, parent, rates, rules, False), rules)[0]


class Birth(NamedTuple):
    """How a child came about."""

    overflowed: Array
    operator: Array  # 0 for uniform crossover, 1 for one-point crossover, 2 for mutation
    father: Array  # his index on the island


def breed(
    key: Array,
    island: Chromosome,
    mdl: Array,
    rates: Rates,
    rules: Rules,
    *,
    distinct: Array | bool,
    every_gene: Array | bool,
) -> tuple[Chromosome, Birth]:
    """One child of an island ``(population, capacity)``: select parents, then cross them or mutate one."""
    key, draws = split_draws(key, 6)
    parents = jax.vmap(roulette, (0, None, None))(draws[2:4], mdl, distinct)
    father, mother = (Chromosome(*(field[parent] for field in island)) for parent in parents)
    operator = jnp.where(draws[4] < rates.crossover, draws[5] >= rates.uniform, 2)
    # Choosing the recipe, not the child, leaves one walk to run under vmap instead of three.
    crossed = uniform_recipe(draws, father, mother), one_point_recipe(draws, father, rules)
    mutated = mutation_recipe(draws, father, rates, rules, every_gene)
    recipe = jax.tree.map(lambda *choices: jnp.stack(choices)[operator], *crossed, mutated)
    child, overflowed = walk(key, father, mother, recipe, rules)
    return child, Birth(overflowed, operator, parents[0])


def keep_changes(
    key: Array, child: Chromosome, parent: Chromosome, n_changes: Array, rules: Rules
) -> Chromosome:
    """``child`` with random changes removed until ``n_changes`` remain, or ``parent`` if it has too few."""
    index = jnp.arange(len(child.starts))
    luck = jnp.where(child.valid, jax.random.uniform(key, index.shape) * (index > 0), 1)
    kept = jnp.argsort(luck > jnp.sort(luck)[n_changes])
    valid = index <= n_changes
    kept_starts = jnp.where(valid, child.starts[kept], rules.n)
    trimmed = Chromosome(kept_starts, jnp.where(valid, child.orders[kept], rules.min_order), valid)
    return jax.tree.map(lambda new, old: jnp.where(child.valid[n_changes], new, old), trimmed, parent)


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
    above = yule_walker(autocovariance, rules.max_order) > threshold
    lags = jnp.arange(1, MAX_ORDER + 1)
    last_above = jnp.max(jnp.where(above, lags, 0))
    order = jnp.where(last, last_above, jnp.min(jnp.where(above, MAX_ORDER, lags - 1)))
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
    orders = jax.vmap(lambda row: suggested_order(row, threshold, rules, True))(autocovariances)
    return with_orders(chromosome, orders, rules)


def anneal_leading_orders(
    chromosome: Chromosome, autocovariances: Array, threshold: Array, rules: Rules
) -> Chromosome:
    """As ``anneal_orders``, but an order counts the leading run of coefficients above ``threshold``."""
    orders = jax.vmap(lambda row: suggested_order(row, threshold, rules, False))(autocovariances)
    return with_orders(chromosome, orders, rules)


class Moments(NamedTuple):
    """Prefix sums of a centred series, and of its lagged products."""

    sums: Array  # (rows + 1,)
    products: Array  # (21, rows + 1)


def moments_of(values: Array, n: Array) -> Moments:
    inside = jnp.arange(len(values)) < n
    centred = jnp.where(inside, values - jnp.sum(jnp.where(inside, values, 0)) / n, 0)
    earlier = jnp.arange(len(values))[None] - jnp.arange(MAX_ORDER + 1)[:, None]
    terms = jnp.concatenate([centred[None], jnp.where(earlier >= 0, centred[None] * centred[earlier], 0)])
    totals = jnp.pad(jnp.cumsum(terms, axis=1), ((0, 0), (1, 0)))
    return Moments(totals[0], totals[1:])


def autocovariance(moments: Moments, start: Array, stop: Array) -> Array:
    """One segment's, shape ``(21,)``. Only pairs that lie wholly inside it count."""
    sums, products = moments
    lags = jnp.arange(MAX_ORDER + 1)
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


class Population(NamedTuple):
    """Chromosomes and their MDL, with leading axes ``(islands, population)`` or ``(population,)``."""

    chromosomes: Chromosome
    mdl: Array


def _replace(island: Population, wanted: Array, donors: Population, source: Array) -> Population:
    """Overwrite individual ``i``, where ``wanted[i]``, with donor ``source[i]``."""
    return jax.tree.map(
        lambda leaf, other: jnp.where(wanted.reshape(-1, *[1] * (leaf.ndim - 1)), other[source], leaf),
        island,
        donors,
    )


def adopt_neighbour(island: Population, neighbours: Population) -> Population:
    """The last step of annealing: the best neighbour replaces the island's best, if it is better."""
    home, best = jnp.nanargmin(island.mdl), jnp.nanargmin(neighbours.mdl)
    index = jnp.arange(len(island.mdl))
    wanted = (index == home) & (neighbours.mdl[best] < island.mdl[home])
    return _replace(island, wanted, neighbours, jnp.full_like(index, best))


def keep_elite(parents: Population, children: Population) -> Population:
    """Elitism on one island: the best parent replaces the worst child."""
    index = jnp.arange(len(children.mdl))
    elite = jnp.full_like(index, jnp.nanargmin(parents.mdl))
    return _replace(children, index == jnp.argmax(children.mdl), parents, elite)


def migrate(population: Population, migrants: Array) -> Population:
    """Ring migration: each island's ``migrants`` best replace the worst of the next island."""

    def receive(island: Population, order: Array, donors: Population, donor_order: Array) -> Population:
        from_worst = jnp.zeros_like(order).at[order].set(jnp.arange(len(order))[::-1])
        return _replace(island, from_worst < migrants, donors, donor_order[from_worst])

    ranked = (population, jax.vmap(ranking)(population.mdl))
    return jax.vmap(receive)(*ranked, *jax.tree.map(lambda field: jnp.roll(field, 1, axis=0), ranked))
