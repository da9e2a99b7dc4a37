"""Fits the answers of searches in float64."""

from collections.abc import Sequence

from gpuinar.engine.requests import FitRequest, Task
from gpuinar.engine.runner import Engine
from gpuinar.options import Options
from gpuinar.search.outcome import Outcome, Solution
from gpuinar.search.problem import Problem


def _refit(outcome: Outcome, dispersion: float, effort: tuple[int, int]) -> Task[Solution]:
    best = outcome.best
    fits = yield FitRequest(best.bounds[:-1], best.bounds[1:], best.orders, final=True)
    return Solution(outcome, fits, dispersion, effort=(effort[0] + len(best.orders), effort[1] + 1))


def refit_all(
    problems: Sequence[Problem], found: Sequence[tuple[Outcome, tuple[int, int]]], options: Options
) -> list[Solution]:
    """Fit each problem's outcome, in shared device batches, and add to the effort of its search."""
    if not problems:
        return []
    tasks = [
        _refit(outcome, problem.criterion.dispersion, effort)
        for problem, (outcome, effort) in zip(problems, found, strict=True)
    ]
    return Engine([problem.series for problem in problems], options.device).run(tasks)
