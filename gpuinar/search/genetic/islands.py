"""Section 4.7: elitism and the island model."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gpuinar.search.genetic.chromosome import Chromosome
from gpuinar.search.genetic.selection import ranking


class Population(NamedTuple):
    """Chromosomes and their MDL, with leading axes ``(islands, population)`` or ``(population,)``."""

    chromosomes: Chromosome
    mdl: Array


def _replace(island: Population, wanted: Array, donors: Population, source: Array) -> Population:
    """Overwrite individual ``i``, where ``wanted[i]``, with donor ``source[i]``."""
    return jax.tree.map(
        lambda own, other: jnp.where(wanted.reshape(-1, *[1] * (own.ndim - 1)), other[source], own),
        island,
        donors,
    )


def adopt_neighbour(island: Population, neighbours: Population) -> Population:
    """The last step of annealing: the best neighbour replaces the island's best, if it is better."""
    own, best = jnp.nanargmin(island.mdl), jnp.nanargmin(neighbours.mdl)
    index = jnp.arange(len(island.mdl))
    wanted = (index == own) & (neighbours.mdl[best] < island.mdl[own])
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
