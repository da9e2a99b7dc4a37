"""The way into the searches: one search, a path, a given segmentation, or searches until phi settles."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from gpuinar.engine.requests import Fits
from gpuinar.engine.runner import Engine
from gpuinar.model.criterion import DISPERSION_FLOOR
from gpuinar.model.feedback import has_feedback
from gpuinar.model.series import CountSeries
from gpuinar.options import Options
from gpuinar.progress import Progress
from gpuinar.search import methods
from gpuinar.search.feedback import method as feedback
from gpuinar.search.outcome import Outcome, Segmentation, Solution
from gpuinar.search.problem import Problem
from gpuinar.search.tasks import refit

_MAX_SEARCHES = 20

_Solver = Callable[[list[Problem]], list[Solution]]


def _by_kind(
    problems: Sequence[Problem], options: Options, without_feedback: _Solver, with_feedback: _Solver
) -> list[Solution]:
    """Solve the problems of each kind as one batch, and answer in the order asked."""
    solutions: dict[int, Solution] = {}
    for kind, solve in ((False, without_feedback), (True, with_feedback)):
        if members := [i for i, problem in enumerate(problems) if feedback.applies(problem, options) == kind]:
            solutions.update(zip(members, solve([problems[i] for i in members]), strict=True))
    return [solutions[i] for i in range(len(problems))]


def search(problems: Sequence[Problem], options: Options, progress: Progress) -> list[Solution]:
    """One search for each problem, by ``options.method``."""
    return _by_kind(
        problems,
        options,
        lambda batch: methods.search(batch, options, progress),
        lambda batch: feedback.search(batch, options, progress),
    )


def path(problem: Problem, max_changes: int, options: Options, progress: Progress) -> list[Solution]:
    """The best segmentation for each number of changes from 0 to ``max_changes``."""
    return (feedback if feedback.applies(problem, options) else methods).path(
        problem, max_changes, options, progress
    )


def given(problems: Sequence[Problem], options: Options) -> list[Solution]:
    """Fit each problem's ``previous`` segmentation, without a search. With feedback, choose its betas."""

    def outcome(problem: Problem) -> Outcome:
        assert problem.previous is not None
        return Outcome(problem.previous._replace(betas=None), "the segmentation was given")

    def without_feedback(batch: list[Problem]) -> list[Solution]:
        engine = Engine([problem.series for problem in batch], options.device)
        tasks = [refit(outcome(problem), problem.criterion.dispersion) for problem in batch]
        return [solution._replace(effort=engine.effort(i)) for i, solution in enumerate(engine.run(tasks))]

    return _by_kind(
        problems,
        options,
        without_feedback,
        lambda batch: feedback.given(batch, list(map(outcome, batch)), options),
    )


def estimate_dispersion(series: CountSeries, segmentation: Segmentation, fits: Fits) -> float:
    """Pearson's chi-square over its degrees of freedom, and at least 0.25."""
    means = series.fitted_means(segmentation.bounds, segmentation.orders, fits.theta, segmentation.betas)
    chi_square = np.sum((series.response - means) ** 2 / series.variance(means))
    parameters = np.sum(segmentation.orders + 1) + np.sum(has_feedback(segmentation.betas))
    return max(DISPERSION_FLOOR, float(chi_square / (series.n - parameters)))


def _repeats(found: Segmentation, earlier: Segmentation) -> bool:
    # A segment's best beta does not depend on the dispersion, but whether it has one does.
    return found.same_as(earlier) and np.array_equal(has_feedback(found.betas), has_feedback(earlier.betas))


def settle(problems: Sequence[Problem], options: Options, progress: Progress) -> list[Solution]:
    """Search; with ``dispersion="auto"``, re-estimate and search again until a segmentation repeats."""
    automatic = options.dispersion == "auto"
    pending = {i: problem._replace(rough=automatic) for i, problem in enumerate(problems)}
    seen: list[list[Solution]] = [[] for _ in problems]
    while pending:
        solutions = search(list(pending.values()), options, progress)
        for (i, problem), solution in zip(list(pending.items()), solutions, strict=True):
            best = solution.outcome.best
            settled = not automatic or any(_repeats(best, earlier.outcome.best) for earlier in seen[i])
            solution = solution.after(seen[i][-1]) if seen[i] else solution
            seen[i].append(solution._replace(dispersion_settled=settled))
            if settled or len(seen[i]) == _MAX_SEARCHES:
                del pending[i]
            else:
                dispersion = estimate_dispersion(problem.series, best, solution.fits)
                pending[i] = Problem(problem.series, replace(problem.criterion, dispersion=dispersion), best)
    return [solutions[-1] for solutions in seen]
