"""The method "exact"."""

from collections.abc import Sequence

from gpuinar.engine.requests import Task
from gpuinar.engine.runner import Engine
from gpuinar.model.series import CountSeries
from gpuinar.options import Options
from gpuinar.progress import Progress
from gpuinar.search.exact import partitioning
from gpuinar.search.outcome import Solution
from gpuinar.search.problem import Problem
from gpuinar.search.tasks import refit, run_each


def qualified(solution: Solution, series: CountSeries) -> Solution:
    """Say what the proof rests on where the loss is not convex, so that a fit may be a local optimum."""
    outcome = solution.outcome
    if series.kappa == 0 or not outcome.proven_optimal:
        return solution
    reason = f"{outcome.stop_reason}, if each negative-binomial fit is its segment's best"
    return solution._replace(outcome=outcome._replace(stop_reason=reason))


def search(problems: Sequence[Problem], options: Options, progress: Progress) -> list[Solution]:
    """The proven optimum of each problem."""
    solutions = run_each(problems, lambda problem: partitioning.optimum(problem.criterion, progress), options)
    return [
        qualified(solution, problem.series) for problem, solution in zip(problems, solutions, strict=True)
    ]


def path(problem: Problem, max_changes: int, options: Options, progress: Progress) -> list[Solution]:
    """The proven optimum for each number of changes, from one pass."""

    def task() -> Task[list[Solution]]:
        solutions = []
        for outcome in (yield from partitioning.best_by_count(problem.criterion, max_changes + 1, progress)):
            solutions.append((yield from refit(outcome, problem.criterion.dispersion)))
        return solutions

    engine = Engine([problem.series], options.device)
    return [
        qualified(solution._replace(effort=engine.effort(0)), problem.series)
        for solution in engine.run([task()])[0]
    ]
