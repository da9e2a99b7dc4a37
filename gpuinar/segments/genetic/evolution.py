"""One run: the islands' generations, their migrations and the stopping rule."""

from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gpuinar.common import Hardware
from gpuinar.model import DESIGN, RESPONSE, Compact, Tiled, expand
from gpuinar.segments.genetic import operators
from gpuinar.segments.genetic.operators import Chromosome, Moments, Population, Rates, Rules, padded, stops
from gpuinar.segments.genetic.scores import Memory, Scorer
from gpuinar.segments.problem import IMPROVEMENT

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
    return jnp.concatenate([part.mdl for part in generation], axis=1).min(axis=1)


def survivors(generation: Generation) -> Population:
    """The children, after annealing and elitism."""
    annealed = jax.vmap(operators.adopt_neighbour)(generation.children, generation.neighbours)
    return jax.vmap(operators.keep_elite)(generation.parents, annealed)


# The generation so far, chromosomes in the shape of its children, and whether any of those overflowed.
Proposal = tuple[Generation, Chromosome, Array]


def _random(generation: Generation, setting: StageInput) -> Proposal:
    plan = setting.plan
    _, population, capacity = generation.children.chromosomes.starts.shape

    def one(key: Array) -> tuple[Chromosome, Array]:
        if plan.n_changes is None:
            return operators.random_chromosome(key, plan.rates, plan.rules, capacity)
        return operators.random_with_changes(key, plan.n_changes, plan.rules, capacity), jnp.array(False)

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
        child, birth = operators.breed(
            key, *island, plan.rates, plan.rules, distinct=plan.distinct, every_gene=plan.every_gene
        )
        if plan.n_changes is not None:
            father = Chromosome(*(field[birth.father] for field in island.chromosomes))
            child = operators.keep_changes(repair_key, child, father, plan.n_changes, plan.rules)
        return child, birth.overflowed

    children, overflowed = jax.vmap(jax.vmap(one, (0, None)))(setting.keys(parents.mdl.shape[1]), parents)
    return generation._replace(parents=parents), children, overflowed.any()


def _take_offspring(generation: Generation, scored: Population) -> Generation:
    return generation._replace(children=scored)


def _suggested_orders(best: Chromosome, setting: StageInput) -> Array:
    """Shape ``(islands, capacity)``. Most of the capacity is padding, so it is read a block at a time."""
    plan, bounds = setting.plan, (best.starts, stops(best, setting.plan.rules))

    def one(start: Array, stop: Array) -> Array:
        covariance = operators.autocovariance(setting.moments, start, stop)
        return operators.suggested_order(covariance, plan.order_threshold, plan.rules, plan.last_order)

    def fill(block: Array, orders: Array) -> Array:
        first = block * _ANNEALED_AT_ONCE
        window = (lax.dynamic_slice_in_dim(bound, first, _ANNEALED_AT_ONCE, axis=1) for bound in bounds)
        annealed = jax.vmap(jax.vmap(one))(*window).astype(orders.dtype)
        return lax.dynamic_update_slice_in_dim(orders, annealed, first, axis=1)

    return lax.fori_loop(0, best.valid[:, ::_ANNEALED_AT_ONCE].any(axis=0).sum(), fill, best.orders)


def _neighbours(generation: Generation, setting: StageInput) -> Proposal:
    """Both annealing moves, on each island's best child."""
    plan = setting.plan
    children, mdl = generation.children
    best = Chromosome(*(field[jnp.arange(len(mdl)), jnp.argmin(mdl, axis=1)] for field in children))

    def one(key: Array, chromosome: Chromosome, orders: Array) -> Chromosome:
        moved = operators.anneal_locations(key, chromosome, plan.max_shift, plan.rules)
        reordered = operators.with_orders(chromosome, orders, plan.rules)
        return jax.tree.map(lambda *fields: jnp.stack(fields), moved, reordered)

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


class RunData(NamedTuple):
    table: Tiled
    moments: Moments
    plan: Plan

    @classmethod
    def of(cls, series: Compact, plan: Plan, precision: str) -> "RunData":
        rates = series.columns[RESPONSE] / jnp.where(series.columns[DESIGN] > 0, series.columns[DESIGN], 1)
        return cls(expand(series, precision), operators.moments_of(rates, plan.rules.n), plan)


class Turns(NamedTuple):
    """The stages between two migrations, which all runs share. Entries from ``size`` on are padding."""

    stages: Array  # (turns,)
    seeds: Array  # (turns, 2)
    size: Array


class Evolved(NamedTuple):
    generation: Generation
    history: Array  # (islands, turns): each one's best objective after each turn
    annealing_wins: Array
    fitted: Array
    overflowed: Array  # a chromosome was cut short, so the turns must be taken again with more capacity

    @classmethod
    def before(cls, parents: Population, newcomer: Chromosome, turns: Turns) -> "Evolved":
        islands, zero = len(parents.mdl), jnp.zeros((), int)
        generation = Generation(parents, parents, unscored(newcomer, islands, 2))
        return cls(generation, jnp.zeros((islands, len(turns.stages))), zero, zero, jnp.array(False))


def evolve(
    data: RunData,
    islands: Evolved,
    memory: Memory,
    turns: Turns,
    wanted: Array,
    first: Array,
    *,
    hardware: Hardware,
) -> tuple[Evolved, Memory]:
    """Take these turns on islands that are numbered from ``first``. Unless ``wanted``, fit nothing.

    All stages score their chromosomes at one place in the loop, so the fitter compiles once. The loop does
    not end early, so that under ``vmap`` all runs are at the same stage, and only that one is computed.
    """
    scorer = Scorer(data.table, data.plan.rules, data.plan.dispersion, hardware)
    propose, take = zip(*STAGES, strict=True)

    def advance(turn: Array, carry: tuple[Evolved, Memory]) -> tuple[Evolved, Memory]:
        (generation, history, wins, fitted, overflowed), memory = carry
        stage, key = turns.stages[turn], jax.random.wrap_key_data(turns.seeds[turn])
        setting = StageInput(data.plan, data.moments, key, turn, first + jnp.arange(len(history)))
        generation, chromosomes, is_cut = lax.switch(stage, propose, generation, setting)
        overflowed |= is_cut
        scored = chromosomes._replace(valid=chromosomes.valid & wanted & ~overflowed)
        mdl, fresh, memory = scorer.score(scored, memory)
        generation = lax.switch(stage, take, generation, Population(chromosomes, mdl))
        _, children, neighbours = (part.mdl.min(axis=1) for part in generation)
        wins += jnp.sum((stage == Stage.ANNEAL) & (neighbours < children - IMPROVEMENT))
        history = history.at[:, turn].set(leaders(generation))
        return Evolved(generation, history, wins, fitted + fresh, overflowed), memory

    return lax.fori_loop(0, turns.size, advance, (islands, memory))


class Status(IntEnum):
    """Only a run that is ``RUNNING`` changes. One that ``OVERFLOWED`` stands where it stood before."""

    PADDING, RUNNING, OVERFLOWED, SETTLED, COMPLETED = range(5)

    @classmethod
    def of(cls, wanted: Array) -> Array:
        return jnp.where(wanted, cls.RUNNING, cls.PADDING).astype(int)


class Policy(NamedTuple):
    migrants: Array
    patience: Array
    max_migrations: Array


class Tally(NamedTuple):
    status: Array
    best: Population  # of one chromosome; before the first generation, the newcomer
    migrations: Array
    stalled: Array  # migrations since the best last improved
    annealing_wins: Array
    fitted: Array

    @classmethod
    def first(cls, newcomer: Chromosome, wanted: Array) -> "Tally":
        return cls(Status.of(wanted), unscored(newcomer), *jnp.zeros(4, int))


def meet(
    parents: Population, tally: Tally, parts: Sequence[Evolved], turns: Turns, policy: Policy
) -> tuple[Population, Tally, Array]:
    """The next parents and tally, once all ``parts`` of the ring have taken ``turns``; and their history."""
    generation, history = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *(part[:2] for part in parts))
    wins, fitted, overflows = (sum(leaves) for leaves in zip(*(part[2:] for part in parts), strict=True))
    is_first = turns.stages[0] == Stage.START
    generation = _admit_newcomer(generation, is_first)
    best, migrations = _best(generation), tally.migrations + ~is_first
    stalled = jnp.where(is_first | (best.mdl < tally.best.mdl - IMPROVEMENT), 0, tally.stalled + 1)
    endings = [stalled == policy.patience, migrations == policy.max_migrations]
    status = jnp.select(endings, [Status.SETTLED, Status.COMPLETED], Status.RUNNING)
    is_running = tally.status == Status.RUNNING
    tally = tally._replace(fitted=tally.fitted + fitted)
    migrated = operators.migrate(survivors(generation), jnp.where(is_first, 0, policy.migrants))
    advanced = migrated, Tally(status, best, migrations, stalled, tally.annealing_wins + wins, tally.fitted)
    held = parents, tally._replace(status=jnp.where(is_running, Status.OVERFLOWED, tally.status))
    advances = is_running & (overflows == 0)
    parents, tally = jax.tree.map(lambda new, old: jnp.where(advances, new, old), advanced, held)
    return parents, tally, history.at[:, turns.size - 1].set(leaders(generation))


def _admit_newcomer(generation: Generation, is_first: Array) -> Generation:
    """It leaves the neighbours' place. If it is the best of all, it replaces island 0's worst child."""
    parents, children, neighbours = generation
    worst = jnp.argmax(children.mdl[0])
    better = is_first & (neighbours.mdl[0, 0] < children.mdl.min())
    children = jax.tree.map(
        lambda leaf, new: leaf.at[0, worst].set(jnp.where(better, new[0, 0], leaf[0, worst])),
        children,
        neighbours,
    )
    neighbours = neighbours._replace(mdl=jnp.where(is_first, jnp.inf, neighbours.mdl))
    return Generation(parents, children, neighbours)


def _best(generation: Generation) -> Population:
    everyone = jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=1), *generation)
    place = jnp.unravel_index(jnp.argmin(everyone.mdl), everyone.mdl.shape)
    return jax.tree.map(lambda field: field[place], everyone)
