"""Where the islands of a run meet: the best so far, the stopping rule, and the migration."""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gpuinar.search.genetic.chromosome import Chromosome
from gpuinar.search.genetic.evolution import Evolved, Turns
from gpuinar.search.genetic.generation import Generation, Stage, leaders, survivors, unscored
from gpuinar.search.genetic.islands import Population, migrate
from gpuinar.search.outcome import IMPROVEMENT


class Status(IntEnum):
    """Only a run that is ``RUNNING`` changes. One that ``OVERFLOWED`` stands where it stood before."""

    PADDING, RUNNING, OVERFLOWED, SETTLED, COMPLETED = range(5)

    @classmethod
    def of(cls, wanted: Array) -> Array:
        return jnp.where(wanted, cls.RUNNING, cls.PADDING).astype(int)


class Policy(NamedTuple):
    """The settings that a meeting reads: see ``GASettings``."""

    migrants: Array
    patience: Array
    max_migrations: Array


class Tally(NamedTuple):
    """How a run has gone so far."""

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
    generation, history = jax.tree.map(lambda *own: jnp.concatenate(own), *(part[:2] for part in parts))
    wins, fitted, overflows = (sum(own) for own in zip(*(part[2:] for part in parts), strict=True))
    is_first = turns.stages[0] == Stage.START
    generation = _admit_newcomer(generation, is_first)
    best, migrations = _best(generation), tally.migrations + ~is_first
    stalled = jnp.where(is_first | (best.mdl < tally.best.mdl - IMPROVEMENT), 0, tally.stalled + 1)
    status = jnp.select(
        [stalled == policy.patience, migrations == policy.max_migrations],
        [Status.SETTLED, Status.COMPLETED],
        Status.RUNNING,
    )
    is_running, tally = tally.status == Status.RUNNING, tally._replace(fitted=tally.fitted + fitted)
    parents, tally = jax.tree.map(
        lambda new, old: jnp.where(is_running & (overflows == 0), new, old),
        (
            migrate(survivors(generation), jnp.where(is_first, 0, policy.migrants)),
            Tally(status, best, migrations, stalled, tally.annealing_wins + wins, tally.fitted),
        ),
        (parents, tally._replace(status=jnp.where(is_running, Status.OVERFLOWED, tally.status))),
    )
    return parents, tally, history.at[:, turns.size - 1].set(leaders(generation))


def _admit_newcomer(generation: Generation, is_first: Array) -> Generation:
    """It leaves the neighbours' place. If it is the best of all, it replaces island 0's worst child."""
    parents, children, neighbours = generation
    worst, better = jnp.argmax(children.mdl[0]), is_first & (neighbours.mdl[0, 0] < children.mdl.min())
    children = jax.tree.map(
        lambda own, new: own.at[0, worst].set(jnp.where(better, new[0, 0], own[0, worst])),
        children,
        neighbours,
    )
    return Generation(
        parents, children, neighbours._replace(mdl=jnp.where(is_first, jnp.inf, neighbours.mdl))
    )


def _best(generation: Generation) -> Population:
    everyone = jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=1), *generation)
    place = jnp.unravel_index(jnp.argmin(everyone.mdl), everyone.mdl.shape)
    return jax.tree.map(lambda field: field[place], everyone)
