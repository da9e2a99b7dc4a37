"""The genetic operators of Auto-PGINARM, each a pure function of a key, for one chromosome.

Map them over a population with ``jax.vmap``. Those that can add segments return ``(child, overflowed)``:
see ``chromosome.walk``.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gpuinar.search.genetic.chromosome import Chromosome, Recipe, Rules, draw_order, stops, walk


class Rates(NamedTuple):
    """The operators' probabilities; ``gpuinar.GASettings`` describes them."""

    change: Array
    crossover: Array
    uniform: Array
    keep: Array
    clear: Array
    keep_first: Array


def _draw(key: Array, count: int) -> tuple[Array, Array]:
    """A key for the walk, and ``count`` uniform numbers."""
    key, other = jax.random.split(key)
    return key, jax.random.uniform(other, (count,))


def _recipe(first_order: Array, **parts: Array | float) -> Recipe:
    parts = {
        "fresh_rate": 0.0,
        "cut": 0,
        "father_share": 0.0,
        "has_mother": True,
        "redraw_share": 0.0,
    } | parts
    return Recipe(first_order, **{name: jnp.asarray(part) for name, part in parts.items()})


def _uniform_recipe(draws: Array, father: Chromosome, mother: Chromosome) -> Recipe:
    return _recipe(jnp.where(draws[0] < 0.5, father.orders[0], mother.orders[0]), father_share=0.5)


def _one_point_recipe(draws: Array, father: Chromosome, rules: Rules) -> Recipe:
    # The father's last gene is one of his starts, or lies past that start's minimum span.
    ends = stops(father, rules)
    choices = jnp.where(father.valid, ends - father.starts - rules.spans[father.orders] + 1, 0)
    upto = jnp.cumsum(choices)
    pick = (draws[0] * upto[-1]).astype(upto.dtype)
    segment = jnp.sum(upto <= pick)
    from_end = upto[segment] - pick
    last_gene = jnp.where(from_end == choices[segment], father.starts[segment], ends[segment] - from_end)
    return _recipe(father.orders[0], cut=last_gene + 1)


def _mutation_recipe(
    draws: Array, parent: Chromosome, rates: Rates, rules: Rules, every_gene: Array | bool
) -> Recipe:
    inherited = rates.keep + rates.clear
    return _recipe(
        jnp.where(draws[0] < rates.keep_first, parent.orders[0], draw_order(draws[1], rules)),
        fresh_rate=jnp.where(every_gene, 1 - inherited, 0),
        father_share=jnp.where(every_gene, rates.keep / jnp.maximum(inherited, 1e-30), 1 - rates.clear),
        redraw_share=jnp.where(every_gene, 0, 1 - inherited),
        has_mother=False,
    )


def _blank(capacity: int, rules: Rules) -> Chromosome:
    first = jnp.arange(capacity) == 0
    return Chromosome(jnp.where(first, 0, rules.n), jnp.full(capacity, rules.min_order), first)


def random_chromosome(key: Array, rates: Rates, rules: Rules, capacity: int) -> tuple[Chromosome, Array]:
    """Start a segment at each free position with chance ``rates.change``, with a uniform order."""
    key, draws = _draw(key, 1)
    blank = _blank(capacity, rules)
    return walk(key, blank, blank, _recipe(draw_order(draws[0], rules), fresh_rate=rates.change), rules)


def select_parent(key: Array, mdl: Array) -> Array:
    """Rank roulette: an index into ``mdl``, with chance proportional to 1 / rank. NaN ranks last."""
    return _roulette(jax.random.uniform(key), mdl)


def ranking(mdl: Array) -> Array:
    """The indices of ``mdl`` from best to worst, with NaN last."""
    return jnp.argsort(jnp.where(jnp.isnan(mdl), jnp.inf, mdl))


def _roulette(uniform: Array, mdl: Array) -> Array:
    wheel = jnp.cumsum(1 / jnp.arange(1, len(mdl) + 1))
    return ranking(mdl)[jnp.sum(wheel[:-1] <= uniform * wheel[-1])]


def uniform_crossover(
    key: Array, father: Chromosome, mother: Chromosome, rules: Rules
) -> tuple[Chromosome, Array]:
    """Take each free gene from either parent with equal chance."""
    key, draws = _draw(key, 1)
    return walk(key, father, mother, _uniform_recipe(draws, father, mother), rules)


def one_point_crossover(
    key: Array, father: Chromosome, mother: Chromosome, rules: Rules
) -> tuple[Chromosome, Array]:
    """Take the father's genes up to a uniform cut outside his minimum spans, then the mother's."""
    key, draws = _draw(key, 1)
    return walk(key, father, mother, _one_point_recipe(draws, father, rules), rules)


def mutate(key: Array, parent: Chromosome, rates: Rates, rules: Rules) -> tuple[Chromosome, Array]:
    """Keep each free gene (``rates.keep``), clear it (``rates.clear``), or give it a random order."""
    key, draws = _draw(key, 2)
    return walk(key, parent, parent, _mutation_recipe(draws, parent, rates, rules, True), rules)


def mutate_starts(key: Array, parent: Chromosome, rates: Rates, rules: Rules) -> Chromosome:
    """Keep each change (``rates.keep``), remove it (``rates.clear``), or give its segment a random order.

    No change is added, so the child cannot overflow. One that a longer minimum span covers is removed.
    """
    key, draws = _draw(key, 2)
    return walk(key, parent, parent, _mutation_recipe(draws, parent, rates, rules, False), rules)[0]


class Birth(NamedTuple):
    """How a child came about."""

    overflowed: Array
    operator: Array  # 0 for uniform crossover, 1 for one-point crossover, 2 for mutation
    father: Array  # his index on the island


def breed(
    key: Array, island: Chromosome, mdl: Array, rates: Rates, rules: Rules, every_gene: Array | bool = False
) -> tuple[Chromosome, Birth]:
    """One child of an island ``(population, capacity)``: select parents, then cross them or mutate one."""
    key, draws = _draw(key, 6)
    parents = jax.vmap(_roulette, (0, None))(draws[2:4], mdl)
    father, mother = (Chromosome(*(field[parent] for field in island)) for parent in parents)
    operator = jnp.where(draws[4] < rates.crossover, draws[5] >= rates.uniform, 2)
    # Choosing the recipe, not the child, leaves one walk to run under vmap instead of three.
    recipe = jax.tree.map(
        lambda *choices: jnp.stack(choices)[operator],
        _uniform_recipe(draws, father, mother),
        _one_point_recipe(draws, father, rules),
        _mutation_recipe(draws, father, rates, rules, every_gene),
    )
    child, overflowed = walk(key, father, mother, recipe, rules)
    return child, Birth(overflowed, operator, parents[0])


def random_with_changes(key: Array, n_changes: Array, rules: Rules, capacity: int) -> Chromosome:
    """A random chromosome with exactly ``n_changes`` changes: uniform orders, and the spare rows dealt out.

    If the drawn orders need more rows than there are, all take the lowest order.
    """
    draws = jax.random.uniform(key, (2, capacity))
    index = jnp.arange(capacity)
    valid = index <= n_changes
    orders = draw_order(draws[0], rules)
    orders = jnp.where(valid & (jnp.sum(rules.spans[orders] * valid) <= rules.n), orders, rules.min_order)
    spans = rules.spans[orders] * valid
    shares = jnp.sort(jnp.where(valid, draws[1] * (index > 0), 1))
    starts = jnp.cumsum(spans) - spans + (shares * (rules.n - spans.sum() + 1)).astype(spans.dtype)
    return Chromosome(jnp.where(valid, starts, rules.n), orders, valid)


def keep_changes(
    key: Array, child: Chromosome, parent: Chromosome, n_changes: Array, rules: Rules
) -> Chromosome:
    """``child`` with random changes removed until ``n_changes`` remain, or ``parent`` if it has too few."""
    index = jnp.arange(len(child.starts))
    luck = jnp.where(child.valid, jax.random.uniform(key, index.shape) * (index > 0), 1)
    kept = jnp.argsort(luck > jnp.sort(luck)[n_changes])
    valid = index <= n_changes
    trimmed = Chromosome(
        jnp.where(valid, child.starts[kept], rules.n),
        jnp.where(valid, child.orders[kept], rules.min_order),
        valid,
    )
    return jax.tree.map(lambda new, old: jnp.where(child.valid[n_changes], new, old), trimmed, parent)
