"""Runs searches that the host steers, one for each problem, and fits their answers in float64."""

from collections.abc import Callable, Sequence

from gpuinar.engine.requests import FitRequest, Task
from gpuinar.engine.runner import Engine
from gpuinar.options import Options
from gpuinar.search.outcome import Outcome, Solution
from gpuinar.search.problem import Problem


def refit(outcome: Outcome, dispersion: float) -> Task[Solution]:
    """Fit an outcome's segments in float64."""
    best = outcome.best
    fits = yield FitRequest(best.bounds[:-1], best.bounds[1:], best.orders, final=True)
    return Solution(outcome, fits, dispersion)


def run_each(
    problems: Sequence[Problem], search: Callable[[Problem], Task[Outcome]], options: Options
) -> list[Solution]:
    """``search`` on every problem, in shared device batches."""

    def task(problem: Problem) -> Task[Solution]:
        return (yield from refit((yield from search(problem)), problem.criterion.dispersion))

    engine = Engine([problem.series for problem in problems], options.device, options.precision)
    solutions = engine.run([task(problem) for problem in problems])
    return [solution._replace(effort=engine.effort(i)) for i, solution in enumerate(solutions)]
