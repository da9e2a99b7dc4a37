"""The three methods behind one call. Each solves a batch of problems, with GINAR segments."""

from collections.abc import Sequence
from dataclasses import replace

from gpuinar.common import Progress
from gpuinar.model import Options
from gpuinar.segments import hybrid
from gpuinar.segments.exact import method as exact
from gpuinar.segments.genetic import method as genetic
from gpuinar.segments.problem import Problem, Solution

_METHODS = {"hybrid": hybrid.search, "ga": genetic.search, "exact": exact.search}


def search(problems: Sequence[Problem], options: Options, progress: Progress) -> list[Solution]:
    """One search for each problem. An answer does not depend on the other problems."""
    return _METHODS[options.method](problems, options, progress) if problems else []


def path(problem: Problem, max_changes: int, options: Options, progress: Progress) -> list[Solution]:
    if options.method == "exact":
        return exact.path(problem, max_changes, options, progress)
    criteria = (replace(problem.criterion, n_changes=changes) for changes in range(max_changes + 1))
    return [search([Problem(problem.series, criterion)], options, progress)[0] for criterion in criteria]
