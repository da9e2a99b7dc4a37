"""The method "hybrid": recombination, then a small genetic algorithm."""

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
from gpuinar.search.recombination.recombiner import Recombiner
from gpuinar.search.tasks import run_each


def search(problems: Sequence[Problem], options: Options, progress: Progress) -> list[Solution]:
    """The best segmentation found for each problem."""
    settings = sized_for("hybrid", options.ga)

    def task(problem: Problem) -> Task[Outcome]:
        series, criterion, previous, rough = problem
        pool = SegmentPool(series.n)
        autocovariances = Autocovariances(series.response / series.scale) if settings.annealing else None
        # Every search of a fit draws the same numbers, so that only the criterion separates them.
        evolution = Evolution(pool, criterion, settings, autocovariances, [options.seed])
        if previous is not None:
            ids = yield from pool.fit(previous.bounds[:-1], previous.bounds[1:], previous.orders)
            previous = pool.segmentation(criterion, ids)
        label = f"Search at dispersion {criterion.dispersion:.3g}"
        progress.begin(label)
        recombiner = Recombiner(pool, progress)
        yield from recombiner.begin(criterion, previous)
        yield from recombiner.improve()
        if not rough:
            yield from recombiner.polish()
        others = yield from recombiner.runners_up(settings.islands * settings.population - 1)
        yield from evolution.begin([recombiner.best, *others])
        return (yield from evolution.run(progress, recombiner))

    return run_each(problems, task, options)
