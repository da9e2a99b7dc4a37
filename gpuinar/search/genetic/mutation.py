"""Section 4.5: mutation, in both readings of "starts with the second change-point"."""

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
