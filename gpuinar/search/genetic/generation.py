"""A generation of the islands, as stages that each propose chromosomes and then take their scores."""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gpuinar.search.genetic.annealing import Moments, anneal_locations, autocovariances, reorder
from gpuinar.search.genetic.breeding import breed, keep_changes
from gpuinar.search.genetic.chromosome import Chromosome, Rates, Rules, padded
from gpuinar.search.genetic.initial import random_chromosome, random_with_changes
from gpuinar.search.genetic.islands import Population, adopt_neighbour, keep_elite, migrate


class Plan(NamedTuple):
    """The settings of a run. They are data, so that changing one compiles nothing."""

    rules: Rules
    rates: Rates
    dispersion: Array
    n_changes: Array | None
    distinct: Array  # the three readings: see GASettings
    every_gene: Array
    last_order: Array
    max_shift: Array
    order_threshold: Array


class Generation(NamedTuple):
    """Scored islands, before annealing, elitism and migration have been applied to them."""

    parents: Population
    children: Population
    neighbours: Population  # (islands, 2): of each island's best child


class Stage(IntEnum):
    """The index of a stage in ``STAGES``."""

    START, JOIN, BREED, ANNEAL = range(4)


class Setting(NamedTuple):
    """What a stage may read beside the generation."""

    plan: Plan
    moments: Moments
    key: Array
    migrants: Array


# The generation so far, chromosomes in the shape of its children, and whether any of those overflowed.
Proposal = tuple[Generation, Chromosome, Array]


def _random(generation: Generation, setting: Setting) -> Proposal:
    plan, (*leading, capacity) = setting.plan, generation.children.chromosomes.starts.shape

    def one(key: Array) -> tuple[Chromosome, Array]:
        if plan.n_changes is None:
            return random_chromosome(key, plan.rates, plan.rules, capacity)
        return random_with_changes(key, plan.n_changes, plan.rules, capacity), jnp.array(False)

    chromosomes, overflowed = jax.vmap(jax.vmap(one))(jax.random.split(setting.key, tuple(leading)))
    return generation, chromosomes, overflowed.any()


def _take_first(generation: Generation, scored: Population) -> Generation:
    return generation._replace(parents=scored, children=scored)


def _as_proposal(generation: Generation, few: Chromosome, rules: Rules) -> Proposal:
    return generation, padded(few, generation.children.chromosomes.starts.shape, rules), jnp.array(False)


def _newcomer(generation: Generation, setting: Setting) -> Proposal:
    """A given chromosome, which waits unscored in the neighbours' place."""
    return _as_proposal(generation, generation.neighbours.chromosomes, setting.plan.rules)


def _take_newcomer(generation: Generation, scored: Population) -> Generation:
    """If it is the best of all, it replaces the first island's worst child."""
    children = generation.children
    worst, better = jnp.argmax(children.mdl[0]), scored.mdl[0, 0] < children.mdl.min()
    return generation._replace(
        children=jax.tree.map(
            lambda own, new: own.at[0, worst].set(jnp.where(better, new[0, 0], own[0, worst])),
            children,
            scored,
        )
    )


def _offspring(generation: Generation, setting: Setting) -> Proposal:
    """Finish this generation, and breed from its survivors."""
    plan = setting.plan
    annealed = jax.vmap(adopt_neighbour)(generation.children, generation.neighbours)
    parents = migrate(jax.vmap(keep_elite)(generation.parents, annealed), setting.migrants)

    def one(key: Array, island: Population) -> tuple[Chromosome, Array]:
        if plan.n_changes is not None:
            key, repair_key = jax.random.split(key)
        child, birth = breed(
            key, *island, plan.rates, plan.rules, distinct=plan.distinct, every_gene=plan.every_gene
        )
        if plan.n_changes is not None:
            father = Chromosome(*(field[birth.father] for field in island.chromosomes))
            child = keep_changes(repair_key, child, father, plan.n_changes, plan.rules)
        return child, birth.overflowed

    keys = jax.random.split(setting.key, parents.mdl.shape)
    children, overflowed = jax.vmap(jax.vmap(one, (0, None)))(keys, parents)
    return generation._replace(parents=parents), children, overflowed.any()


def _take_offspring(generation: Generation, scored: Population) -> Generation:
    return generation._replace(children=scored)


def _neighbours(generation: Generation, setting: Setting) -> Proposal:
    """Both annealing moves, on each island's best child."""
    plan, children = setting.plan, generation.children

    def one(key: Array, island: Population) -> Chromosome:
        best = Chromosome(*(field[jnp.argmin(island.mdl)] for field in island.chromosomes))
        moved = anneal_locations(key, best, plan.max_shift, plan.rules)
        covariances = autocovariances(setting.moments, best, plan.rules)
        reordered = reorder(best, covariances, plan.order_threshold, plan.rules, plan.last_order)
        return jax.tree.map(lambda *fields: jnp.stack(fields), moved, reordered)

    neighbours = jax.vmap(one)(jax.random.split(setting.key, len(children.mdl)), children)
    return _as_proposal(generation, neighbours, plan.rules)


def _take_neighbours(generation: Generation, scored: Population) -> Generation:
    return generation._replace(neighbours=jax.tree.map(lambda field: field[:, :2], scored))


STAGES: tuple[
    tuple[Callable[[Generation, Setting], Proposal], Callable[[Generation, Population], Generation]], ...
] = (
    (_random, _take_first),
    (_newcomer, _take_newcomer),
    (_offspring, _take_offspring),
    (_neighbours, _take_neighbours),
)
