"""The way into the searches: one search, a path, a given segmentation, or searches until phi settles."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpuinar.common import Progress, by_kind
from gpuinar.model import DISPERSION_FLOOR, CountSeries, Options, Stack, has_feedback, in_stacks
from gpuinar.segments import methods
from gpuinar.segments.feedback import method as feedback
from gpuinar.segments.problem import Outcome, Problem, Segmentation, Solution, refit_all

_MAX_SEARCHES = 20


def search(problems: Sequence[Problem], options: Options, progress: Progress) -> list[Solution]:
    solvers = methods.search, feedback.search
    kinds = (feedback.applies(problem, options) for problem in problems)
    return by_kind(lambda kind, batch: solvers[kind](batch, options, progress), problems, kinds)


def path(problem: Problem, max_changes: int, options: Options, progress: Progress) -> list[Solution]:
    solver = feedback if feedback.applies(problem, options) else methods
    return solver.path(problem, max_changes, options, progress)


def given(problems: Sequence[Problem], options: Options) -> list[Solution]:
    """Fit each problem's ``previous`` segmentation, without a search. With feedback, choose its betas."""

    def outcome(problem: Problem) -> Outcome:
        assert problem.previous is not None
        return Outcome(problem.previous._replace(betas=None), "the segmentation was given")

    def fitted(has_feedback: bool, batch: list[Problem]) -> list[Solution]:
        if has_feedback:
            return feedback.given(batch, list(map(outcome, batch)), options)
        return refit_all(batch, [(outcome(problem), (0, 0)) for problem in batch], options)

    return by_kind(fitted, problems, (feedback.applies(problem, options) for problem in problems))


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
        for i, solution, dispersion in zip(pending, last, dispersions, strict=True):
            criterion = replace(pending[i].criterion, dispersion=dispersion)
            pending[i] = Problem(pending[i].series, criterion, solution.outcome.best)
    return [solutions[-1] for solutions in seen]
