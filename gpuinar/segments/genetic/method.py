"""The method "ga" on the devices: its kernels, with the series as an array axis, and its groups of runs."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import cycle, islice
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from gpuinar.common import Hardware, Progress, alike, plural
from gpuinar.common.loops import SERIES
from gpuinar.engine.devices import Devices, hardware_of, select_devices
from gpuinar.engine.launch import fetch, launch, shapes_of
from gpuinar.engine.scheduler import SubBatch, deal, padded
from gpuinar.engine.threads import cores, side_by_side
from gpuinar.model import Compact, Criterion, Options, compact, padded_rows, size_class
from gpuinar.model.options.genetic import GASettings, sized_for
from gpuinar.segments.genetic import evolution, operators
from gpuinar.segments.genetic.evolution import Evolved, Plan, Policy, RunData, Stage, Status, Tally, Turns
from gpuinar.segments.genetic.operators import Chromosome, Population, Rates, Rules
from gpuinar.segments.genetic.scores import Memory, empty_memory
from gpuinar.segments.problem import Outcome, Problem, Segmentation, Solution, refit_all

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
        population = evolution.unscored(start.newcomer, ring.islands, ring.population)
        memories = (empty_memory(places // ring.parts),) * ring.parts
        data = RunData.of(start.series, start.plan, precision)
        return Runs(data, population, Tally.first(start.newcomer, wanted), memories)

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
            return some._replace(chromosomes=operators.padded(some.chromosomes, shape, run.data.plan.rules))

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
    variants = settings.selection == "distinct", settings.mutation == "genes", settings.order_rule == "last"
    annealing = settings.max_shift, settings.order_threshold
    values: Any = (float(criterion.dispersion), criterion.n_changes, *variants, *annealing)
    return Plan(rules_for(criterion), rates_for(settings, criterion.n), *values)


def first_capacity(problem: Problem, settings: GASettings) -> int:
    """Room for the segments that a run is likely to need. It widens if it needs more, and compiles again."""
    criterion, previous = problem.criterion, problem.previous
    needs = [(criterion.n_changes or 0) + 1, 1 if previous is None else len(previous.orders)]
    if settings.mutation == "genes":  # a mutant is cut nearly everywhere
        usual_span = int(criterion.spans[criterion.min_order : criterion.max_order + 1].mean())
        needs.append(criterion.n // usual_span)
    return size_class(max(needs), _FIRST_CAPACITY, 4)


def chromosome_for(starts: ArrayLike, orders: ArrayLike, capacity: int, n: int, min_order: int) -> Chromosome:
    fields: Any = np.repeat([[n], [min_order]], capacity, axis=1)
    fields[:, : np.size(starts)] = starts, orders
    return Chromosome(*fields, fields[0] < n)  # type: ignore[call-arg]


def start_for(problem: Problem, settings: GASettings) -> RunStart:
    series, criterion, previous = problem.series, problem.criterion, problem.previous
    starts, orders = np.empty((2, 0), int) if previous is None else (previous.bounds[:-1], previous.orders)
    capacity = first_capacity(problem, settings)
    newcomer = chromosome_for(starts, orders, capacity, series.n, criterion.min_order)
    counts = compact([series], padded_rows(series.n, 2048))[0]
    return RunStart(counts, plan_for(criterion, settings), newcomer)


class Ending(NamedTuple):
    tally: Tally
    history: np.ndarray  # (generations + 1, islands)
    waits: int


class _Group(NamedTuple):
    """Runs that share their launches, and so are at the same migration."""

    members: np.ndarray  # the series behind each run; -1 for padding, and once a run has left
    runs: Runs
    devices: Devices
    rows: int
    history: list[np.ndarray]  # each (runs, islands, generations): the first generation, then each migration
    waits: int = 0


class _Schedule:
    """The turns up to each migration. Every run draws the same numbers, so only its problem sets it apart."""

    def __init__(self, settings: Any, seed: int) -> None:
        self._seeds = np.random.default_rng([seed])
        self._interval = settings.migration_interval
        self._generation = [Stage.BREED, Stage.ANNEAL] if settings.annealing else [Stage.BREED]
        self._turns = [self._drawn([Stage.START, Stage.JOIN], 1)]

    def _drawn(self, stages: list[Stage], drawing: int) -> Turns:
        size = size_class(2 * self._interval, 16)
        seeds = np.zeros((size, 2), np.uint32)
        seeds[:drawing] = self._seeds.integers(2**32, size=(drawing, 2), dtype=np.uint32)
        return Turns(np.resize(stages, size), seeds, len(stages))  # type: ignore[arg-type]

    def turns(self, migration: int) -> Turns:
        """Those that lead to this migration; for 0, to the first generation."""
        if migration == len(self._turns):
            stages = self._generation * self._interval
            self._turns.append(self._drawn(stages, len(stages)))
        return self._turns[migration]

    def generations(self, migration: int) -> slice:
        """Which of those turns end a generation."""
        each = len(self._generation) if migration else 2
        return slice(each - 1, self._turns[migration].size, each)


class Batch:
    def __init__(self, settings: Any, options: Options, progress: Progress) -> None:
        self._settings = settings
        self._precision = options.precision
        self._progress = progress
        self._devices = select_devices(options.device)
        self._layout = Layout.of(settings, self._devices)
        self._schedule = _Schedule(settings, options.seed)
        policy: Any = settings.migrants * (settings.islands > 1), settings.patience, settings.max_migrations
        self._policy = Policy(*policy)
        self._endings: dict[int, Ending] = {}

    def finish(self, starts: Sequence[RunStart]) -> list[Ending]:
        """Take every run to its end. Only as many groups as fill the devices are on them at a time."""
        waiting, at_once = self._begun(starts), self._layout.at_once
        while groups := list(islice(waiting, at_once)):
            while groups:
                groups = self._advance(groups[:at_once]) + groups[at_once:]
        return [self._endings[index] for index in range(len(starts))]

    def _begun(self, starts: Sequence[RunStart]) -> Iterator[_Group]:
        kernel = partial(begin_all, ring=self._layout.ring, precision=self._precision)
        turns = cycle(self._devices)
        for indices in alike(map(shapes_of, starts)).values():
            rows, capacity = len(starts[indices[0]].series.latest), len(starts[indices[0]].newcomer.starts)
            for members, room in self._layout.deal(indices, rows, capacity):
                sub_batch = SubBatch(members, room, (next(turns),))
                stacked = sub_batch.stacked(starts, repeat=True)
                runs = launch(kernel, stacked, len(members), devices=sub_batch.devices, keep=True)
                yield _Group(padded(np.array(members), room, -1), runs, sub_batch.devices, rows, [])

    def _advance(self, groups: list[_Group]) -> list[_Group]:
        """One migration of every group, and the groups that then remain."""
        ring = self._layout.ring
        turns = [self._schedule.turns(len(group.history)) for group in groups]
        kernel = partial(evolve_all, ring=ring, hardware=self._layout.hardware)

        def evolved(call: int) -> Any:
            index, part = divmod(call, ring.parts)
            runs, devices = groups[index].runs, groups[index].devices
            runs = runs._replace(memories=runs.memories[part : part + 1])
            # A thread that did not wait would take the next call too, and its calls run in turn.
            return jax.block_until_ready(launch(kernel, runs, turns[index], part, devices=devices, keep=True))

        outputs = iter(side_by_side(evolved, range(len(groups) * ring.parts)))
        remaining = []
        for group, own_turns in zip(groups, turns, strict=True):
            parts, memories = zip(*islice(outputs, ring.parts), strict=True)
            arguments = group.runs.parents, group.runs.tally, parts, own_turns, self._policy
            parents, tally, history = launch(meet_all, *arguments, devices=group.devices, keep=True)
            runs = Runs(group.runs.data, parents, tally, memories)
            remaining += self._sorted(
                group._replace(runs=runs, waits=group.waits + 2), *fetch((tally, history))
            )
        return remaining

    def _sorted(self, before: _Group, tally: Tally, history: np.ndarray) -> list[_Group]:
        migration = len(before.history)
        capacity = tally.best.chromosomes.starts.shape[-1]
        latest = history[..., self._schedule.generations(migration)]
        after = before._replace(history=[*before.history, latest])
        status = np.where(before.members >= 0, tally.status, Status.PADDING)
        running, overflowed = (np.flatnonzero(status == kind) for kind in (Status.RUNNING, Status.OVERFLOWED))
        ended = np.flatnonzero(status >= Status.SETTLED)
        generations = (migration > 0) * self._settings.migration_interval
        self._progress.advance(generations * (len(running) + len(ended)))
        if len(ended):
            self._record(after, ended, tally)
        groups = []
        if len(overflowed):  # They take the same turns again, with the same draws.
            dealt = self._layout.deal(overflowed.tolist(), before.rows, 4 * capacity)
            groups += [_resumed(before, np.array(places), room, 4 * capacity) for places, room in dealt]
        if len(running):
            room = self._layout.room(len(running), before.rows, capacity)
            # Only runs that go side by side are slowed by those that have ended.
            if self._layout.hardware.wide and room < len(status):
                groups.append(_resumed(after, running, room, capacity))
            else:
                groups.append(after._replace(members=np.where(status == Status.RUNNING, after.members, -1)))
        return groups

    def _record(self, group: _Group, places: np.ndarray, tally: Tally) -> None:
        history = np.concatenate(group.history, axis=-1)
        leaves, structure = jax.tree.flatten(tally)
        for place in places:
            member_state = jax.tree.unflatten(structure, [leaf[place] for leaf in leaves])
            self._endings[group.members[place]] = Ending(member_state, history[place].T.copy(), group.waits)


def _resumed(group: _Group, places: np.ndarray, room: int, capacity: int) -> _Group:
    filled, kernel = np.resize(places, room), partial(resume, capacity=capacity)
    return group._replace(
        members=padded(group.members[places], room, -1),
        runs=launch(kernel, group.runs, filled, len(places), devices=group.devices, keep=True),
        history=[part[filled] for part in group.history],
    )


def search(problems: Sequence[Problem], options: Options, progress: Progress) -> list[Solution]:
    return evolve_with(problems, sized_for("ga", options.ga), options, progress)


def evolve_with(
    problems: Sequence[Problem], settings: Any, options: Options, progress: Progress
) -> list[Solution]:
    label = f"Search at dispersion {problems[0].criterion.dispersion:.3g}" if len(problems) == 1 else "Search"
    progress.begin(label, len(problems) * settings.max_migrations * settings.migration_interval)
    run_starts = [start_for(problem, settings) for problem in problems]
    endings = Batch(settings, options, progress).finish(run_starts)
    efforts = [(int(ending.tally.fitted), ending.waits) for ending in endings]
    outcomes = list(zip(map(_outcome, endings, [each.series.n for each in problems]), efforts, strict=True))
    return refit_all(problems, outcomes, options)


def _outcome(ending: Ending, n: int) -> Outcome:
    tally = ending.tally
    starts, orders, valid = map(np.asarray, tally.best.chromosomes)
    best = Segmentation(np.append(starts[valid], n), orders[valid], float(tally.best.mdl))
    if tally.status == Status.SETTLED:
        reason = f"settled: the best MDL held for {plural(int(tally.stalled), 'migration')}"
    else:
        reason = f"completed {plural(int(tally.migrations), 'migration')}"
    return Outcome(best, reason, ending.history.min(axis=1), ending.history, int(tally.annealing_wins))
