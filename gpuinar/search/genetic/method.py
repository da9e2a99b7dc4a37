"""The method "ga": the paper's search. The host only draws seeds and applies the stopping rule."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from gpuinar.engine.devices import Devices, select_devices
from gpuinar.engine.fitting import lane_scale
from gpuinar.engine.launch import fetch, launch, put
from gpuinar.engine.runner import Engine
from gpuinar.engine.threads import side_by_side
from gpuinar.ga_settings import sized_for
from gpuinar.model.table import compact, padded_rows, size_class
from gpuinar.options import Options
from gpuinar.progress import Progress
from gpuinar.search.genetic import evolution
from gpuinar.search.genetic.evolution import Report, Turns
from gpuinar.search.genetic.generation import Stage
from gpuinar.search.genetic.plans import chromosome_for, first_capacity, plan_for
from gpuinar.search.outcome import IMPROVEMENT, Outcome, Segmentation, Solution
from gpuinar.search.problem import Problem
from gpuinar.search.tasks import refit


def search(problems: Sequence[Problem], options: Options, progress: Progress) -> list[Solution]:
    """The best segmentation found for each problem."""
    return evolve(problems, sized_for("ga", options.ga), options, progress)


def evolve(
    problems: Sequence[Problem], settings: Any, options: Options, progress: Progress
) -> list[Solution]:
    """``search`` with these ``settings``, in which every size is filled in. Each run takes one device."""
    devices = select_devices(options.device)
    label = f"Search at dispersion {problems[0].criterion.dispersion:.3g}" if len(problems) == 1 else "Search"
    progress.begin(label, len(problems) * settings.max_migrations * settings.migration_interval)

    def solve(index: int) -> tuple[Outcome, tuple[int, int]]:
        run = _Run(problems[index], settings, options, (devices[index % len(devices)],))
        return run.finish(progress), (run.fitted, run.waits)

    runs = side_by_side(solve, range(len(problems)))
    engine = Engine([problem.series for problem in problems], options.device)
    tasks = [refit(run[0], problem.criterion.dispersion) for run, problem in zip(runs, problems, strict=True)]
    return [solution._replace(effort=run[1]) for run, solution in zip(runs, engine.run(tasks), strict=True)]


class _Run:
    """One run of the island model, from its first generation on."""

    def __init__(self, problem: Problem, settings: Any, options: Options, devices: Devices) -> None:
        series, criterion, previous, _ = problem
        self._settings, self._devices, self._n = settings, devices, series.n
        self._plan = put(plan_for(criterion, settings), devices)
        # Every search of a fit draws the same numbers, so that only the criterion separates them.
        self._seeds = np.random.default_rng([options.seed])
        self._generation = [Stage.BREED, Stage.ANNEAL] if settings.annealing else [Stage.BREED]
        self._capacity = first_capacity(problem, settings)
        self.fitted = self.waits = 0
        bounds, orders = ([0, series.n], [criterion.min_order]) if previous is None else previous[:2]
        self._data, self._state = self._launch(
            partial(
                evolution.begin, shape=(settings.islands, settings.population), precision=options.precision
            ),
            compact([series], padded_rows(series.n, 2048))[0],
            chromosome_for(bounds[:-1], orders, self._capacity, series.n, criterion.min_order),
            self._plan.rules,
        )
        self._start = [Stage.START] if previous is None else [Stage.START, Stage.JOIN]

    def _launch(self, kernel: Any, *arguments: Any) -> Any:
        return launch(kernel, *arguments, devices=self._devices, keep=True)

    def _take(self, stages: list[Stage], migrants: int = 0) -> Report:
        """Take these turns. After an overflow, widen the chromosomes and repeat the same draws."""
        size = size_class(2 * self._settings.migration_interval, 16)
        seeds, drawing = np.zeros((size, 2), np.uint32), np.flatnonzero(np.array(stages) != Stage.JOIN)
        seeds[drawing] = self._seeds.integers(2**32, size=(len(drawing), 2), dtype=np.uint32)
        turns = Turns(np.resize(stages, size), seeds, migrants, len(stages))  # type: ignore[arg-type]
        kernel = partial(evolution.evolve, lanes=lane_scale(self._devices))
        while True:
            state, report = self._launch(kernel, self._data, self._plan, self._state, turns)
            report = fetch(report)
            self.fitted, self.waits = self.fitted + int(report.fitted), self.waits + 1
            if not report.overflowed:
                self._state = state
                return report._replace(history=report.history[: len(stages)])
            self._capacity *= 4
            widen = partial(evolution.widen, capacity=self._capacity)
            self._state = self._launch(widen, self._state, self._plan.rules)

    def finish(self, progress: Progress) -> Outcome:
        """Evolve until the stopping rule holds."""
        settings, turns = self._settings, len(self._generation)
        history, wins, stalled = [self._take(self._start).history[-1:]], 0, 0
        reason = f"completed {_migrations(settings.max_migrations)}"
        for migration in range(settings.max_migrations):
            migrants = settings.migrants if migration > 0 and settings.islands > 1 else 0
            report = self._take(self._generation * settings.migration_interval, migrants)
            progress.advance(settings.migration_interval)
            stalled = 0 if report.best.mdl < history[-1][-1].min() - IMPROVEMENT else stalled + 1
            history.append(report.history[turns - 1 :: turns])
            wins += int(report.annealing_wins)
            if stalled == settings.patience:
                reason = f"settled: the best MDL held for {_migrations(settings.patience)}"
                break
        starts, orders, valid = map(np.asarray, report.best.chromosomes)
        best = Segmentation(np.append(starts[valid], self._n), orders[valid], float(report.best.mdl))
        by_island = np.concatenate(history)
        return Outcome(best, reason, by_island.min(axis=1), by_island, wins)


def _migrations(count: int) -> str:
    return f"{count} migration{'s' * (count != 1)}"
