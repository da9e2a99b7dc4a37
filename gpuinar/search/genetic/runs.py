"""The kernels of "ga", with the series as an array axis. The state of every run stays on the device."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gpuinar.common.hardware import Hardware
from gpuinar.common.loops import SERIES
from gpuinar.model.table import Compact
from gpuinar.search.genetic.chromosome import Chromosome, padded
from gpuinar.search.genetic.evolution import Evolved, RunData, Turns, evolve
from gpuinar.search.genetic.generation import Plan, unscored
from gpuinar.search.genetic.islands import Population
from gpuinar.search.genetic.memory import Memory, empty_memory
from gpuinar.search.genetic.migration import Policy, Status, Tally, meet

# A run fits some 20 segments for each chromosome, so few of them lose their place.
_MEMORY_A_CHROMOSOME, _MOST_MEMORY = 128, 2**22


class Ring(NamedTuple):
    """The islands of a run. Each of its equal ``parts`` is a call of its own, with a memory of its own."""

    islands: int
    population: int
    parts: int


class RunStart(NamedTuple):
    """What the host sends for one run."""

    series: Compact
    plan: Plan
    newcomer: Chromosome  # an earlier answer, or one with no valid entry; its capacity is the run's


class Runs(NamedTuple):
    """Every array has a leading axis of runs."""

    data: RunData
    parents: Population
    tally: Tally
    memories: tuple[Memory, ...]


def begin_all(starts: RunStart, count: Array, *, ring: Ring, precision: str) -> Runs:
    """Runs before their first turn. Those from ``count`` on are padding."""

    def begin(start: RunStart, wanted: Array) -> Runs:
        places = min(_MEMORY_A_CHROMOSOME * ring.islands * ring.population, _MOST_MEMORY)
        return Runs(
            RunData.of(start.series, start.plan, precision),
            unscored(start.newcomer, ring.islands, ring.population),
            Tally.first(start.newcomer, wanted),
            (empty_memory(places // ring.parts),) * ring.parts,
        )

    return jax.vmap(begin)(starts, jnp.arange(len(starts.plan.dispersion)) < count)


def evolve_all(
    runs: Runs, turns: Turns, part: Array, *, ring: Ring, hardware: Hardware
) -> tuple[Evolved, Memory]:
    """One part of every ring, up to the next migration. ``runs`` hold that part's memory alone.

    Runs go side by side on an accelerator, and in turn on a CPU's core, which skips those that have ended.
    """
    size, side_by_side = ring.islands // ring.parts, hardware.wide and len(runs.tally.status) > 1

    def one(run: Runs) -> tuple[Evolved, Memory]:
        parents = jax.tree.map(lambda field: lax.dynamic_slice_in_dim(field, part * size, size), run.parents)
        before = Evolved.before(parents, run.tally.best.chromosomes, turns)
        wanted = run.tally.status == Status.RUNNING
        own = turns if side_by_side else turns._replace(size=turns.size * wanted)
        return evolve(run.data, before, run.memories[0], own, wanted, part * size, hardware=hardware)

    return jax.vmap(one, axis_name=SERIES)(runs) if side_by_side else lax.map(one, runs)


def meet_all(
    parents: Population, tally: Tally, parts: tuple[Evolved, ...], turns: Turns, policy: Policy
) -> tuple[Population, Tally, Array]:
    """``meet`` for every run."""
    return jax.vmap(meet, (0, 0, 0, None, None))(parents, tally, parts, turns, policy)


def resume(runs: Runs, places: Array, count: Array, *, capacity: int) -> Runs:
    """The runs at these places, running and with this capacity. Those from ``count`` on are padding."""

    def one(run: Runs, wanted: Array) -> Runs:
        def widened(some: Population) -> Population:
            shape = (*some.mdl.shape, capacity)
            return some._replace(chromosomes=padded(some.chromosomes, shape, run.data.plan.rules))

        tally = run.tally._replace(status=Status.of(wanted), best=widened(run.tally.best))
        return run._replace(parents=widened(run.parents), tally=tally)

    return jax.vmap(one)(jax.tree.map(lambda field: field[places], runs), jnp.arange(len(places)) < count)
