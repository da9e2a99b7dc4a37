"""The way into the searches: one search, a path, a given segmentation, or searches until phi settles."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpuinar.common.progress import Progress
from gpuinar.model.criterion import DISPERSION_FLOOR, has_feedback
from gpuinar.model.options import Options
from gpuinar.model.series import CountSeries
from gpuinar.model.stack import Stack, in_stacks
from gpuinar.segments import methods
from gpuinar.segments.feedback import method as feedback
from gpuinar.segments.problem import Outcome, Problem, Segmentation, Solution, refit_all

_MAX_SEARCHES = 20

_Solver = Callable[[list[Problem]], list[Solution]]


def _by_kind(
    problems: Sequence[Problem], options: Options, without_feedback: _Solver, with_feedback: _Solver
) -> list[Solution]:
    solutions: dict[int, Solution] = {}
    for kind, solve in ((False, without_feedback), (True, with_feedback)):
        if members := [i for i, problem in enumerate(problems) if feedback.applies(problem, options) == kind]:
            solutions.update(zip(members, solve([problems[i] for i in members]), strict=True))
    return [solutions[i] for i in range(len(problems))]


def search(problems: Sequence[Problem], options: Options, progress: Progress) -> list[Solution]:
    return _by_kind(
        problems,
        options,
        lambda batch: methods.search(batch, options, progress),
        lambda batch: feedback.search(batch, options, progress),
    )


def path(problem: Problem, max_changes: int, options: Options, progress: Progress) -> list[Solution]:
    return (feedback if feedback.applies(problem, options) else methods).path(
        problem, max_changes, options, progress
    )


def given(problems: Sequence[Problem], options: Options) -> list[Solution]:
    """Fit each problem's ``previous`` segmentation, without a search. With feedback, choose its betas."""

    def outcome(problem: Problem) -> Outcome:
        assert problem.previous is not None
        return Outcome(problem.previous._replace(betas=None), "the segmentation was given")

    return _by_kind(
        problems,
        options,
        lambda batch: refit_all(batch, [(outcome(problem), (0, 0)) for problem in batch], options),
        lambda batch: feedback.given(batch, list(map(outcome, batch)), options),
    )


class _Solved(NamedTuple):
    series: CountSeries
    solution: Solution


def estimate_dispersions(batch: Sequence[CountSeries], solutions: Sequence[Solution]) -> list[float]:
    def estimates(alike: list[_Solved]) -> list[float]:
        series, solved = zip(*alike, strict=True)
        stack = Stack(series, [each.outcome.best for each in solved], [each.fits.theta for each in solved])
        return np.maximum(stack.chi_squares() / (stack.n - stack.parameters), DISPERSION_FLOOR).tolist()

    return in_stacks(estimates, list(map(_Solved, batch, solutions)))


def _repeats(new: Segmentation, earlier: Segmentation) -> bool:
    # A segment's best beta does not depend on the dispersion, but whether it has one does.
    return new.same_as(earlier) and np.array_equal(has_feedback(new.betas), has_feedback(earlier.betas))


def settle(problems: Sequence[Problem], options: Options, progress: Progress) -> list[Solution]:
    """Search; with ``dispersion="auto"``, re-estimate and search again until a segmentation repeats."""
    automatic = options.dispersion == "auto"
    pending = {i: problem._replace(rough=automatic) for i, problem in enumerate(problems)}
    seen: list[list[Solution]] = [[] for _ in problems]
    while pending:
        solutions = search(list(pending.values()), options, progress)
        for i, solution in zip(list(pending), solutions, strict=True):
            best = solution.outcome.best
            settled = not automatic or any(_repeats(best, earlier.outcome.best) for earlier in seen[i])
            solution = solution.after(seen[i][-1]) if seen[i] else solution
            seen[i].append(solution._replace(dispersion_settled=settled))
            if settled or len(seen[i]) == _MAX_SEARCHES:
                del pending[i]
        last = [seen[i][-1] for i in pending]
        dispersions = estimate_dispersions([problem.series for problem in pending.values()], last)
        pending = {
            i: Problem(
                problem.series, replace(problem.criterion, dispersion=dispersion), solution.outcome.best
            )
            for (i, problem), solution, dispersion in zip(pending.items(), last, dispersions, strict=True)
        }
    return [solutions[-1] for solutions in seen]
