"""A run from one migration to the next. Islands do not meet until then, so part of the ring can go alone."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gpuinar.common.hardware import Hardware
from gpuinar.model.table import DESIGN, RESPONSE, Compact, Tiled, expand
from gpuinar.search.genetic.annealing import Moments, moments_of
from gpuinar.search.genetic.chromosome import Chromosome
from gpuinar.search.genetic.fitness import Scorer
from gpuinar.search.genetic.generation import STAGES, Generation, Plan, Stage, StageInput, leaders, unscored
from gpuinar.search.genetic.islands import Population
from gpuinar.search.genetic.memory import Memory
from gpuinar.search.outcome import IMPROVEMENT


class RunData(NamedTuple):
    """All that stays the same in a run."""

    table: Tiled
    moments: Moments
    plan: Plan

    @classmethod
    def of(cls, series: Compact, plan: Plan, precision: str) -> "RunData":
        rates = series.columns[RESPONSE] / jnp.where(series.columns[DESIGN] > 0, series.columns[DESIGN], 1)
        return cls(expand(series, precision), moments_of(rates, plan.rules.n), plan)


class Turns(NamedTuple):
    """The stages between two migrations, which all runs share. Entries from ``size`` on are padding."""

    stages: Array  # (turns,)
    seeds: Array  # (turns, 2)
    size: Array


class Evolved(NamedTuple):
    """Some neighbouring islands after their turns."""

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
