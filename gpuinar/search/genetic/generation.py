"""A generation of the islands, as stages that each propose chromosomes and then take their scores."""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gpuinar.search.genetic.annealing import (
    Moments,
    anneal_locations,
    autocovariance,
    suggested_order,
    with_orders,
)
from gpuinar.search.genetic.breeding import breed, keep_changes
from gpuinar.search.genetic.chromosome import Chromosome, Rates, Rules, padded, stops
from gpuinar.search.genetic.initial import random_chromosome, random_with_changes
from gpuinar.search.genetic.islands import Population, adopt_neighbour, keep_elite

_ANNEALED_AT_ONCE = 4  # segments of each island; it divides every capacity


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
    """Scored islands, before annealing and elitism have been applied to them."""

    parents: Population
    children: Population
    neighbours: Population  # (islands, 2): of each island's best child


class Stage(IntEnum):
    """The index of a stage in ``STAGES``."""

    START, JOIN, BREED, ANNEAL = range(4)


class StageInput(NamedTuple):
    """What a stage may read beside the generation."""

    plan: Plan
    moments: Moments
    key: Array
    turn: Array  # since the last migration
    islands: Array  # their places in the ring

    def keys(self, each: int) -> Array:
        """Shape ``(islands, each)``: these islands' rows of ``split(key, (ring, each))``."""
        numbers = self.islands[:, None] * each + jnp.arange(each)[None]
        return jax.vmap(jax.vmap(lambda number: jax.random.fold_in(self.key, number)))(numbers)


def unscored(chromosome: Chromosome, *leading: int) -> Population:
    """Copies of a chromosome, with an infinite objective."""
    copies = Chromosome(*(jnp.broadcast_to(field, (*leading, len(field))) for field in chromosome))
    return Population(copies, jnp.full(leading, jnp.inf, float))


def leaders(generation: Generation) -> Array:
    """Each island's best objective."""
    return jnp.concatenate([part.mdl for part in generation], axis=1).min(axis=1)


def survivors(generation: Generation) -> Population:
    """The children, after annealing and elitism."""
    annealed = jax.vmap(adopt_neighbour)(generation.children, generation.neighbours)
    return jax.vmap(keep_elite)(generation.parents, annealed)


# The generation so far, chromosomes in the shape of its children, and whether any of those overflowed.
Proposal = tuple[Generation, Chromosome, Array]


def _random(generation: Generation, setting: StageInput) -> Proposal:
    plan, (_, population, capacity) = setting.plan, generation.children.chromosomes.starts.shape

    def one(key: Array) -> tuple[Chromosome, Array]:
        if plan.n_changes is None:
            return random_chromosome(key, plan.rates, plan.rules, capacity)
        return random_with_changes(key, plan.n_changes, plan.rules, capacity), jnp.array(False)

    chromosomes, overflowed = jax.vmap(jax.vmap(one))(setting.keys(population))
    return generation, chromosomes, overflowed.any()


def _take_first(generation: Generation, scored: Population) -> Generation:
    return generation._replace(parents=scored, children=scored)


def _as_proposal(generation: Generation, few: Chromosome, rules: Rules) -> Proposal:
    return generation, padded(few, generation.children.chromosomes.starts.shape, rules), jnp.array(False)


def _newcomer(generation: Generation, setting: StageInput) -> Proposal:
    """A given chromosome, which waits unscored in the neighbours' place."""
    return _as_proposal(generation, generation.neighbours.chromosomes, setting.plan.rules)


def _offspring(generation: Generation, setting: StageInput) -> Proposal:
    """Finish this generation, unless a migration has, and breed from its survivors."""
    plan = setting.plan
    parents = lax.cond(setting.turn > 0, survivors, lambda finished: finished.parents, generation)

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

    children, overflowed = jax.vmap(jax.vmap(one, (0, None)))(setting.keys(parents.mdl.shape[1]), parents)
    return generation._replace(parents=parents), children, overflowed.any()


def _take_offspring(generation: Generation, scored: Population) -> Generation:
    return generation._replace(children=scored)


def _suggested_orders(best: Chromosome, setting: StageInput) -> Array:
    """Shape ``(islands, capacity)``. Most of the capacity is padding, so it is read a block at a time."""
    plan, bounds = setting.plan, (best.starts, stops(best, setting.plan.rules))

    def one(start: Array, stop: Array) -> Array:
        covariance = autocovariance(setting.moments, start, stop)
        return suggested_order(covariance, plan.order_threshold, plan.rules, plan.last_order)

    def fill(block: Array, orders: Array) -> Array:
        first = block * _ANNEALED_AT_ONCE
        own = (lax.dynamic_slice_in_dim(bound, first, _ANNEALED_AT_ONCE, axis=1) for bound in bounds)
        return lax.dynamic_update_slice_in_dim(
            orders, jax.vmap(jax.vmap(one))(*own).astype(orders.dtype), first, axis=1
        )

    return lax.fori_loop(0, best.valid[:, ::_ANNEALED_AT_ONCE].any(axis=0).sum(), fill, best.orders)


def _neighbours(generation: Generation, setting: StageInput) -> Proposal:
    """Both annealing moves, on each island's best child."""
    plan, (children, mdl) = setting.plan, generation.children
    best = Chromosome(*(field[jnp.arange(len(mdl)), jnp.argmin(mdl, axis=1)] for field in children))

    def one(key: Array, own: Chromosome, orders: Array) -> Chromosome:
        moved = anneal_locations(key, own, plan.max_shift, plan.rules)
        return jax.tree.map(lambda *fields: jnp.stack(fields), moved, with_orders(own, orders, plan.rules))

    neighbours = jax.vmap(one)(setting.keys(1)[:, 0], best, _suggested_orders(best, setting))
    return _as_proposal(generation, neighbours, plan.rules)


def _take_neighbours(generation: Generation, scored: Population) -> Generation:
    return generation._replace(neighbours=jax.tree.map(lambda field: field[:, :2], scored))


STAGES: tuple[
    tuple[Callable[[Generation, StageInput], Proposal], Callable[[Generation, Population], Generation]], ...
] = (
    (_random, _take_first),
    (_newcomer, _take_neighbours),
    (_offspring, _take_offspring),
    (_neighbours, _take_neighbours),
)
