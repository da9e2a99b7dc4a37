"""The kernels of a run. Its state stays on the device, and one launch goes from a migration to the next."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gpuinar.model.table import DESIGN, RESPONSE, Compact, Table, expand
from gpuinar.search.genetic.annealing import Moments, moments_of
from gpuinar.search.genetic.chromosome import Chromosome, Rules, padded
from gpuinar.search.genetic.fitness import Scorer
from gpuinar.search.genetic.generation import STAGES, Generation, Plan, Setting, Stage
from gpuinar.search.genetic.islands import Population
from gpuinar.search.genetic.memory import Memory, empty_memory
from gpuinar.search.outcome import IMPROVEMENT

# A run fits some 20 segments for each chromosome, so few of them lose their place.
_MEMORY_A_CHROMOSOME, _MOST_MEMORY = 128, 2**22


class Data(NamedTuple):
    """A series, as the stages read it."""

    table: Table
    moments: Moments


class State(NamedTuple):
    """All that changes in a run."""

    generation: Generation
    memory: Memory


class Turns(NamedTuple):
    """The stages of one launch. Entries from ``size`` on are padding."""

    stages: Array  # (turns,)
    seeds: Array  # (turns, 2)
    migrants: Array  # how many pass to the next island, if the first turn breeds
    size: Array


class Report(NamedTuple):
    """What the host reads after a launch."""

    best: Population  # of one chromosome
    history: Array  # (turns, islands): each island's best objective after each turn
    annealing_wins: Array
    fitted: Array
    overflowed: Array  # a chromosome was cut short, so the turns must be taken again with more capacity


def begin(
    series: Compact, newcomer: Chromosome, rules: Rules, *, shape: tuple[int, int], precision: str
) -> tuple[Data, State]:
    """A run of ``shape`` (islands, population) before its first turn, with the capacity of ``newcomer``."""
    rates = series.columns[RESPONSE] / jnp.where(series.columns[DESIGN] > 0, series.columns[DESIGN], 1)

    def unscored(*leading: int) -> Population:
        copies = Chromosome(*(jnp.broadcast_to(field, (*leading, len(field))) for field in newcomer))
        return Population(copies, jnp.full(leading, jnp.inf, float))

    generation = Generation(unscored(*shape), unscored(*shape), unscored(shape[0], 2))
    memory = empty_memory(min(_MEMORY_A_CHROMOSOME * shape[0] * shape[1], _MOST_MEMORY))
    return Data(expand(series, precision), moments_of(rates, rules.n)), State(generation, memory)


def widen(state: State, rules: Rules, *, capacity: int) -> State:
    """The same state with more padding."""
    parts = (
        part._replace(chromosomes=padded(part.chromosomes, (*part.mdl.shape, capacity), rules))
        for part in state.generation
    )
    return state._replace(generation=Generation(*parts))


def evolve(data: Data, plan: Plan, state: State, turns: Turns, *, lanes: int) -> tuple[State, Report]:
    """Take these turns. All score their chromosomes at one place in the loop, so the fitter compiles once."""
    scorer, (propose, take) = (
        Scorer(data.table, plan.rules, plan.dispersion, lanes),
        zip(*STAGES, strict=True),
    )

    def advance(carry: tuple[Array, State, Report]) -> tuple[Array, State, Report]:
        turn, (generation, memory), report = carry
        stage, key = turns.stages[turn], jax.random.wrap_key_data(turns.seeds[turn])
        setting = Setting(plan, data.moments, key, jnp.where(turn == 0, turns.migrants, 0))
        generation, chromosomes, overflowed = lax.switch(stage, propose, generation, setting)
        mdl, fitted, memory = scorer.score(chromosomes, memory)
        generation = lax.switch(stage, take, generation, Population(chromosomes, mdl))
        parents, children, neighbours = (part.mdl.min(axis=1) for part in generation)
        wins = jnp.sum((stage == Stage.ANNEAL) & (neighbours < children - IMPROVEMENT))
        history = report.history.at[turn].set(jnp.minimum(parents, jnp.minimum(children, neighbours)))
        report = Report(
            report.best, history, report.annealing_wins + wins, report.fitted + fitted, overflowed
        )
        return turn + 1, State(generation, memory), report

    zero, history = jnp.zeros((), int), jnp.zeros((len(turns.stages), len(state.generation.children.mdl)))
    carry = (zero, state, Report(None, history, zero, zero, jnp.array(False)))  # type: ignore[arg-type]
    _, state, report = lax.while_loop(lambda c: (c[0] < turns.size) & ~c[2].overflowed, advance, carry)
    return state, report._replace(best=_best(state.generation))


def _best(generation: Generation) -> Population:
    everyone = jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=1), *generation)
    place = jnp.unravel_index(jnp.argmin(everyone.mdl), everyone.mdl.shape)
    return jax.tree.map(lambda field: field[place], everyone)
