"""The method "ga": groups of runs on the devices."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import cycle, islice
from typing import Any, NamedTuple

import jax
import numpy as np

from gpuinar.common.progress import Progress
from gpuinar.engine.devices import Devices, select_devices
from gpuinar.engine.launch import fetch, launch
from gpuinar.engine.scheduler import SubBatch, alike, padded, shapes_of
from gpuinar.engine.threads import side_by_side
from gpuinar.model.options import Options
from gpuinar.model.options.genetic import sized_for
from gpuinar.model.table import size_class
from gpuinar.segments.genetic.evolution import Policy, Stage, Status, Tally, Turns
from gpuinar.segments.genetic.runs import (
    Layout,
    Runs,
    RunStart,
    begin_all,
    evolve_all,
    meet_all,
    resume,
    start_for,
)
from gpuinar.segments.problem import Outcome, Problem, Segmentation, Solution, refit_all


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
        """Record the runs that have just ended, and group the others."""
        migration = len(before.history)
        capacity = tally.best.chromosomes.starts.shape[-1]
        after = before._replace(
            history=[*before.history, history[..., self._schedule.generations(migration)]]
        )
        status = np.where(before.members >= 0, tally.status, Status.PADDING)
        running, overflowed = (np.flatnonzero(status == kind) for kind in (Status.RUNNING, Status.OVERFLOWED))
        ended = np.flatnonzero(status >= Status.SETTLED)
        self._progress.advance(
            (migration > 0) * self._settings.migration_interval * (len(running) + len(ended))
        )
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
    return evolve(problems, sized_for("ga", options.ga), options, progress)


def evolve(
    problems: Sequence[Problem], settings: Any, options: Options, progress: Progress
) -> list[Solution]:
    """``search`` with these ``settings``, in which every size is filled in."""
    label = f"Search at dispersion {problems[0].criterion.dispersion:.3g}" if len(problems) == 1 else "Search"
    progress.begin(label, len(problems) * settings.max_migrations * settings.migration_interval)
    endings = Batch(settings, options, progress).finish(
        [start_for(problem, settings) for problem in problems]
    )
    outcomes = [
        (_outcome(ending, problem.series.n), (int(ending.tally.fitted), ending.waits))
        for ending, problem in zip(endings, problems, strict=True)
    ]
    return refit_all(problems, outcomes, options)


def _outcome(ending: Ending, n: int) -> Outcome:
    tally = ending.tally
    starts, orders, valid = map(np.asarray, tally.best.chromosomes)
    best = Segmentation(np.append(starts[valid], n), orders[valid], float(tally.best.mdl))
    if tally.status == Status.SETTLED:
        reason = f"settled: the best MDL held for {_migrations(int(tally.stalled))}"
    else:
        reason = f"completed {_migrations(int(tally.migrations))}"
    return Outcome(best, reason, ending.history.min(axis=1), ending.history, int(tally.annealing_wins))


def _migrations(count: int) -> str:
    return f"{count} migration{'' if count == 1 else 's'}"
