"""The method "exact"."""

from collections.abc import Sequence

from gpuinar.common.progress import Progress
from gpuinar.engine.devices import select_devices
from gpuinar.model.series import CountSeries
from gpuinar.options import Options
from gpuinar.search.exact.batches import best_by_count, optima
from gpuinar.search.exact.goal import Wish
from gpuinar.search.outcome import Solution
from gpuinar.search.problem import Problem
from gpuinar.search.tasks import refit_all


def qualified(solution: Solution, series: CountSeries) -> Solution:
    """Say what the proof rests on where the loss is not convex, so that a fit may be a local optimum."""
    outcome = solution.outcome
    if series.kappa == 0 or not outcome.proven_optimal:
        return solution
    reason = f"{outcome.stop_reason}, if each negative-binomial fit is its segment's best"
    return solution._replace(outcome=outcome._replace(stop_reason=reason))


def search(problems: Sequence[Problem], options: Options, progress: Progress) -> list[Solution]:
    """The proven optimum of each problem."""
    solutions = refit_all(problems, optima(problems, select_devices(options.device), progress), options)
    return [
        qualified(solution, problem.series) for problem, solution in zip(problems, solutions, strict=True)
    ]


def path(problem: Problem, max_changes: int, options: Options, progress: Progress) -> list[Solution]:
    """The proven optimum for each number of changes, from one pass."""
    ((outcomes, effort),) = best_by_count(
        [problem], [Wish(max_changes + 1)], select_devices(options.device), progress
    )
    solutions = refit_all([problem] * len(outcomes), [(outcome, effort) for outcome in outcomes], options)
    return [qualified(solution, problem.series) for solution in solutions]
