"""The method "hybrid": recombination, then a small genetic algorithm if its settings are given."""

from collections.abc import Sequence

import numpy as np

from gpuinar.engine.requests import Task
from gpuinar.ga_settings import sized_for
from gpuinar.options import Options
from gpuinar.progress import Progress
from gpuinar.search.genetic.method import evolve
from gpuinar.search.outcome import Outcome, Solution
from gpuinar.search.pool import SegmentPool
from gpuinar.search.problem import Problem
from gpuinar.search.recombination.recombiner import Recombiner
from gpuinar.search.tasks import run_each


def search(problems: Sequence[Problem], options: Options, progress: Progress) -> list[Solution]:
    """The best segmentation found for each problem."""

    def task(problem: Problem) -> Task[Outcome]:
        series, criterion, previous, rough = problem
        pool = SegmentPool(series.n)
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
        history = np.array([recombiner.best.objective])
        return Outcome(recombiner.best, "settled: recombination is complete", history, history[:, None])

    solutions = run_each(problems, task, options)
    if options.ga is None:
        return solutions
    problems = [p._replace(previous=s.outcome.best) for p, s in zip(problems, solutions, strict=True)]
    evolved = evolve(problems, sized_for("hybrid", options.ga), options, progress)
    return [later.after(earlier) for later, earlier in zip(evolved, solutions, strict=True)]
