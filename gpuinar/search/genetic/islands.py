"""Whole generations of the island model, as pure functions of ``(islands, population, capacity)`` arrays."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gpuinar.engine.programs import kernel_output
from gpuinar.search.genetic import operators
from gpuinar.search.genetic.annealing import anneal_locations, reorder
from gpuinar.search.genetic.chromosome import Chromosome, Rules
from gpuinar.search.genetic.operators import Rates, ranking


@kernel_output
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


def _keys(seed: Array, shape: tuple[int, ...]) -> Array:
    return jax.random.split(jax.random.wrap_key_data(seed, impl="threefry2x32"), shape)


def initialise(
    seed: Array, sizes: Array, n_changes: Array | None, rates: Rates, rules: Rules
) -> tuple[Chromosome, Array]:
    """A random generation, and whether any overflowed. ``sizes`` has shape ``(0, *leading, capacity)``."""
    capacity = sizes.shape[-1]

    def one(key: Array) -> tuple[Chromosome, Array]:
        if n_changes is None:
            return operators.random_chromosome(key, rates, rules, capacity)
        return operators.random_with_changes(key, n_changes, rules, capacity), jnp.array(False)

    chromosomes, overflowed = jax.vmap(jax.vmap(one))(_keys(seed, sizes.shape[1:-1]))
    return chromosomes, overflowed.any()


class State(NamedTuple):
    """A scored generation, before annealing, elitism and migration have been applied to it."""

    parents: Population
    children: Population
    neighbours: Population  # (islands, 2): of each island's best child


def step(
    seed: Array,
    state: State,
    migrants: Array,
    every_gene: Array,
    n_changes: Array | None,
    rates: Rates,
    rules: Rules,
) -> tuple[Population, Chromosome, Array]:
    """Finish one generation and breed the next: the survivors, their children, and whether any overflowed.

    Scoring needs the host's memory of fitted segments, so this is all that can run between two scorings.
    """
    annealed = jax.vmap(adopt_neighbour)(state.children, state.neighbours)
    parents = migrate(jax.vmap(keep_elite)(state.parents, annealed), migrants)

    def one(key: Array, island: Population) -> tuple[Chromosome, Array]:
        if n_changes is not None:
            key, repair_key = jax.random.split(key)
        child, birth = operators.breed(key, *island, rates, rules, every_gene)
        if n_changes is not None:
            father = Chromosome(*(field[birth.father] for field in island.chromosomes))
            child = operators.keep_changes(repair_key, child, father, n_changes, rules)
        return child, birth.overflowed

    children, overflowed = jax.vmap(jax.vmap(one, (0, None)))(_keys(seed, parents.mdl.shape), parents)
    return parents, children, overflowed.any()


def anneal(
    seed: Array,
    best: Chromosome,
    autocovariances: Array,
    max_shift: Array,
    threshold: Array,
    rules: Rules,
    last: Array,
) -> Chromosome:
    """Both neighbours of each island's best chromosome, with leading axes ``(islands, 2)``."""
    moved = jax.vmap(anneal_locations, (0, 0, None, None))(
        _keys(seed, (len(best.starts),)), best, max_shift, rules
    )
    reordered = jax.vmap(reorder, (0, 0, None, None, None))(best, autocovariances, threshold, rules, last)
    return jax.tree.map(lambda *fields: jnp.stack(fields, axis=1), moved, reordered)
