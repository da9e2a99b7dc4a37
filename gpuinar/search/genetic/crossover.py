"""Section 4.4: the two crossovers. Each returns ``(child, overflowed)``: see ``chromosome.walk``."""

import jax.numpy as jnp
from jax import Array

from gpuinar.search.genetic.chromosome import (
    Chromosome,
    Recipe,
    Rules,
    split_draws,
    stops,
    walk,
)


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
