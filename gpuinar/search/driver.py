"""The way into the searches: one search, a path, a given segmentation, or searches until phi settles."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpuinar.engine.requests import Fits
from gpuinar.engine.runner import Engine
from gpuinar.model.criterion import DISPERSION_FLOOR
from gpuinar.model.series import CountSeries
from gpuinar.options import Options
from gpuinar.progress import Progress
from gpuinar.search import methods
from gpuinar.search.outcome import Outcome, Segmentation, Solution
from gpuinar.search.problem import Problem
from gpuinar.search.tasks import refit

_MAX_SEARCHES = 20


def search(problems: Sequence[Problem], options: Options, progress: Progress) -> list[Solution]:
    """One search for each problem, by ``options.method``."""
    return methods.search(problems, options, progress)


def path(problem: Problem, max_changes: int, options: Options, progress: Progress) -> list[Solution]:
    """The best segmentation for each number of changes from 0 to ``max_changes``."""
    return methods.path(problem, max_changes, options, progress)


def given(problems: Sequence[Problem], options: Options) -> list[Solution]:
    """Fit each problem's ``previous`` segmentation, without a search."""
    engine = Engine([problem.series for problem in problems], options.device)
    tasks = [
        refit(Outcome(problem.previous, "the segmentation was given"), problem.criterion.dispersion)  # type: ignore[arg-type]
        for problem in problems
    ]
    return [solution._replace(effort=engine.effort(i)) for i, solution in enumerate(engine.run(tasks))]


def estimate_dispersion(series: CountSeries, segmentation: Segmentation, fits: Fits) -> float:
    """Pearson's chi-square over its degrees of freedom, and at least 0.25."""
    means = series.fitted_means(segmentation.bounds, segmentation.orders, fits.theta, segmentation.betas)
    chi_square = np.sum((series.response - means) ** 2 / series.variance(means))
    parameters = np.sum(segmentation.orders + 1) + np.count_nonzero(segmentation.betas)  # type: ignore[arg-type]
    return max(DISPERSION_FLOOR, float(chi_square / (series.n - parameters)))


def settle(problems: Sequence[Problem], options: Options, progress: Progress) -> list[Solution]:
    """Search; with ``dispersion="auto"``, re-estimate and search again until a segmentation repeats."""
    automatic = options.dispersion == "auto"
    pending = {i: problem._replace(rough=automatic) for i, problem in enumerate(problems)}
    seen: list[list[Solution]] = [[] for _ in problems]
    while pending:
        solutions = search(list(pending.values()), options, progress)
        for (i, problem), solution in zip(list(pending.items()), solutions, strict=True):
            best = solution.outcome.best
            settled = not automatic or any(best.same_as(earlier.outcome.best) for earlier in seen[i])
            solution = solution.after(seen[i][-1]) if seen[i] else solution
            seen[i].append(solution._replace(dispersion_settled=settled))
            if settled or len(seen[i]) == _MAX_SEARCHES:
                del pending[i]
            else:
                dispersion = estimate_dispersion(problem.series, best, solution.fits)
                pending[i] = Problem(problem.series, replace(problem.criterion, dispersion=dispersion), best)
    return [solutions[-1] for solutions in seen]
