"""Sections 4.3 to 4.5 together: one child, from parents and an operator chosen at random."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gpuinar.search.genetic.chromosome import (
    Chromosome,
    Rates,
    Rules,
    split_draws,
    walk,
)
from gpuinar.search.genetic.crossover import one_point_recipe, uniform_recipe
from gpuinar.search.genetic.mutation import mutation_recipe
from gpuinar.search.genetic.selection import roulette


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
    recipe = jax.tree.map(
        lambda *choices: jnp.stack(choices)[operator],
        uniform_recipe(draws, father, mother),
        one_point_recipe(draws, father, rules),
        mutation_recipe(draws, father, rates, rules, every_gene),
    )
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
    trimmed = Chromosome(
        jnp.where(valid, child.starts[kept], rules.n),
        jnp.where(valid, child.orders[kept], rules.min_order),
        valid,
    )
    return jax.tree.map(lambda new, old: jnp.where(child.valid[n_changes], new, old), trimmed, parent)
