"""The kernels of "ga", with the series as an array axis, and their inputs."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from gpuinar.common.hardware import Hardware
from gpuinar.common.loops import SERIES
from gpuinar.engine.devices import Devices, hardware_of
from gpuinar.engine.scheduler import deal
from gpuinar.engine.threads import cores
from gpuinar.model.criterion import Criterion
from gpuinar.model.options.genetic import GASettings
from gpuinar.model.table import Compact, compact, padded_rows, size_class
from gpuinar.segments.genetic import evolution
from gpuinar.segments.genetic.chromosome import Chromosome, Rates, Rules, padded
from gpuinar.segments.genetic.evolution import Evolved, Plan, RunData, Status, Tally, Turns
from gpuinar.segments.genetic.operators import Population
from gpuinar.segments.genetic.scores import Memory, empty_memory
from gpuinar.segments.problem import Problem

# A run fits some 20 segments for each chromosome, so few of them lose their place.
_MEMORY_A_CHROMOSOME, _MOST_MEMORY = 128, 2**22


class Ring(NamedTuple):
    """The islands of a run. Each of its equal ``parts`` is a call of its own, with a memory of its own."""

    islands: int
    population: int
    parts: int


class RunStart(NamedTuple):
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
            evolution.unscored(start.newcomer, ring.islands, ring.population),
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
    size = ring.islands // ring.parts
    side_by_side = hardware.wide and len(runs.tally.status) > 1

    def one(run: Runs) -> tuple[Evolved, Memory]:
        parents = jax.tree.map(lambda field: lax.dynamic_slice_in_dim(field, part * size, size), run.parents)
        before = Evolved.before(parents, run.tally.best.chromosomes, turns)
        wanted = run.tally.status == Status.RUNNING
        run_turns = turns if side_by_side else turns._replace(size=turns.size * wanted)
        return evolution.evolve(
            run.data, before, run.memories[0], run_turns, wanted, part * size, hardware=hardware
        )

    return jax.vmap(one, axis_name=SERIES)(runs) if side_by_side else lax.map(one, runs)


def meet_all(
    parents: Population, tally: Tally, parts: tuple[Evolved, ...], turns: Turns, policy: evolution.Policy
) -> tuple[Population, Tally, Array]:
    return jax.vmap(evolution.meet, (0, 0, 0, None, None))(parents, tally, parts, turns, policy)


def resume(runs: Runs, places: Array, count: Array, *, capacity: int) -> Runs:
    """The runs at these places, running and with this capacity. Those from ``count`` on are padding."""

    def one(run: Runs, wanted: Array) -> Runs:
        def widened(some: Population) -> Population:
            shape = (*some.mdl.shape, capacity)
            return some._replace(chromosomes=padded(some.chromosomes, shape, run.data.plan.rules))

        tally = run.tally._replace(status=Status.of(wanted), best=widened(run.tally.best))
        return run._replace(parents=widened(run.parents), tally=tally)

    return jax.vmap(one)(jax.tree.map(lambda field: field[places], runs), jnp.arange(len(places)) < count)


# Parts fit some segments twice, and a small one costs more to launch than it saves.
_MOST_PARTS, _SMALLEST_PART = 4, 256
# A call cannot be interrupted, so a CPU's core takes no more rows than this in one.
_CPU_ROWS = 2**14


class Layout(NamedTuple):
    ring: Ring
    hardware: Hardware
    at_once: int  # groups

    @classmethod
    def of(cls, settings: Any, devices: Devices) -> "Layout":
        islands = settings.islands
        population = settings.population
        hardware = hardware_of(devices)
        if hardware.wide or len(devices) > 1:
            return cls(Ring(islands, population, 1), hardware, len(devices))
        most = min(cores(), _MOST_PARTS, max(islands * population // _SMALLEST_PART, 1))
        parts = max(count for count in range(1, most + 1) if islands % count == 0)
        return cls(Ring(islands, population, parts), hardware, -(-cores() // parts))

    def room(self, count: int, rows: int, capacity: int) -> int:
        """How many runs a group holds, if ``count`` want to join. Each size compiles, so there are few."""
        chromosomes = self.ring.islands * self.ring.population
        cells = chromosomes * capacity + 4 * rows
        if self.hardware.wide:
            return min(size_class(count, 1, 8), _power_of_two_below(self.hardware.ga_cells // cells))
        # A CPU skips the padding but for copying it, so a small run needs no other program to go alone.
        if count == 1 and chromosomes >= _SMALLEST_PART:
            return 1
        return _power_of_two_below(min(self.hardware.ga_cells // cells, _CPU_ROWS // rows))

    def deal(self, members: Sequence[int], rows: int, capacity: int) -> list[tuple[Sequence[int], int]]:
        """Groups of runs that have the same shapes, each with its room."""
        room = self.room(-(-len(members) // self.at_once), rows, capacity)
        return [(group, room) for group in deal(members, room, self.at_once)]


def _power_of_two_below(limit: int) -> int:
    return 1 << max(limit.bit_length() - 1, 0)


# A random chromosome has about ten changes, and its descendants fewer.
_FIRST_CAPACITY = 32


def rules_for(criterion: Criterion) -> Rules:
    """The operators' view of a criterion."""
    values: Any = (criterion.n, criterion.spans, criterion.min_order, criterion.max_order)
    return Rules(*map(np.asarray, values))  # type: ignore[arg-type]


def rates_for(settings: GASettings, n: int) -> Rates:
    """The operators' probabilities for a series of ``n`` observations."""
    values: Any = (
        10 / n if settings.change_probability is None else settings.change_probability,
        (n - 10) / n if settings.crossover_probability is None else settings.crossover_probability,
        settings.uniform_probability,
        settings.keep_probability,
        settings.clear_probability,
        settings.keep_first_probability,
    )
    return Rates(*values)


def plan_for(criterion: Criterion, settings: GASettings) -> Plan:
    values: Any = (
        float(criterion.dispersion),
        criterion.n_changes,
        settings.selection == "distinct",
        settings.mutation == "genes",
        settings.order_rule == "last",
        settings.max_shift,
        settings.order_threshold,
    )
    return Plan(rules_for(criterion), rates_for(settings, criterion.n), *values)


def first_capacity(problem: Problem, settings: GASettings) -> int:
    """Room for the segments that a run is likely to need. It widens if it needs more, and compiles again."""
    criterion, previous = problem.criterion, problem.previous
    needs = [(criterion.n_changes or 0) + 1, 1 if previous is None else len(previous.orders)]
    if settings.mutation == "genes":  # a mutant is cut nearly everywhere
        needs.append(
            criterion.n // int(criterion.spans[criterion.min_order : criterion.max_order + 1].mean())
        )
    return size_class(max(needs), _FIRST_CAPACITY, 4)


def chromosome_for(starts: ArrayLike, orders: ArrayLike, capacity: int, n: int, min_order: int) -> Chromosome:
    fields: Any = np.repeat([[n], [min_order]], capacity, axis=1)
    fields[:, : np.size(starts)] = starts, orders
    return Chromosome(*fields, fields[0] < n)  # type: ignore[call-arg]


def start_for(problem: Problem, settings: GASettings) -> RunStart:
    series, criterion, previous = problem.series, problem.criterion, problem.previous
    starts, orders = np.empty((2, 0), int) if previous is None else (previous.bounds[:-1], previous.orders)
    return RunStart(
        compact([series], padded_rows(series.n, 2048))[0],
        plan_for(criterion, settings),
        chromosome_for(starts, orders, first_capacity(problem, settings), series.n, criterion.min_order),
    )
