"""The method "ga": the paper's search."""

from collections.abc import Sequence

from gpuinar.engine.requests import Task
from gpuinar.ga_settings import sized_for
from gpuinar.options import Options
from gpuinar.progress import Progress
from gpuinar.search.genetic.annealing import Autocovariances
from gpuinar.search.genetic.evolution import Evolution
from gpuinar.search.outcome import Outcome, Solution
from gpuinar.search.pool import SegmentPool
from gpuinar.search.problem import Problem
from gpuinar.search.tasks import run_each


def search(problems: Sequence[Problem], options: Options, progress: Progress) -> list[Solution]:
    """The best segmentation found for each problem."""
    settings = sized_for("ga", options.ga)

    def task(problem: Problem) -> Task[Outcome]:
        series, criterion, previous, _ = problem
        pool = SegmentPool(series.n)
        autocovariances = Autocovariances(series.response / series.scale) if settings.annealing else None
        # Every search of a fit draws the same numbers, so that only the criterion separates them.
        evolution = Evolution(pool, criterion, settings, autocovariances, [options.seed])
        if previous is not None:
            ids = yield from pool.fit(previous.bounds[:-1], previous.bounds[1:], previous.orders)
            previous = pool.segmentation(criterion, ids)
        label = f"Search at dispersion {criterion.dispersion:.3g}"
        progress.begin(label, settings.max_migrations * settings.migration_interval)
        yield from evolution.begin()
        if previous is not None and previous.objective < evolution.best.objective:
            evolution.adopt(previous)
        return (yield from evolution.run(progress))

    return run_each(problems, task, options)
