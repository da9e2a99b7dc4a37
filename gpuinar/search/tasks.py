"""Fits the answers of searches in float64."""

from collections.abc import Sequence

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


def refit_all(
    problems: Sequence[Problem], found: Sequence[tuple[Outcome, tuple[int, int]]], options: Options
) -> list[Solution]:
    """Fit each problem's outcome, in shared device batches, and add to the effort of its search."""
    if not problems:
        return []
    engine = Engine([problem.series for problem in problems], options.device)
    tasks = [
        refit(own[0], problem.criterion.dispersion) for problem, own in zip(problems, found, strict=True)
    ]
    return [
        solution._replace(effort=effort).after(solution._replace(effort=engine.effort(i)))
        for i, (solution, (_, effort)) in enumerate(zip(engine.run(tasks), found, strict=True))
    ]
