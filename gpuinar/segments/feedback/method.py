"""Searches with feedback, by any of the three methods.

"hybrid" and "ga" search the series without feedback and at a few fixed betas; "exact" finds the optimum over
the whole grid of betas. Their answers seed a refinement, in which each segment takes its own beta.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from itertools import pairwise

import numpy as np

from gpuinar.common import Progress, bounded
from gpuinar.engine.devices import select_devices
from gpuinar.model import CountSeries, Criterion, Options, feedback_orders
from gpuinar.segments import methods
from gpuinar.segments.exact.bounds import ExactRequest
from gpuinar.segments.exact.method import best_by_count, optima, qualified
from gpuinar.segments.feedback.layers import RESIDENT_ROWS, Layers, LayerTask
from gpuinar.segments.feedback.refinement import Refinement, Stretches
from gpuinar.segments.fitter.host import Fitter
from gpuinar.segments.fitter.pqml import Fits
from gpuinar.segments.problem import Outcome, Problem, Segmentation, Solution
from gpuinar.segments.stretches import Bounds

_SEARCHED_BETAS = (0.0, 0.55, 0.88)


def applies(problem: Problem, options: Options) -> bool:
    """Whether a segment of this problem may have feedback. Where only the level changes, none may."""
    return options.feedback and len(feedback_orders(problem.criterion)) > 0


def search(problems: Sequence[Problem], options: Options, progress: Progress) -> list[Solution]:
    """One search for each problem. No answer is worse than the method's answer without feedback."""
    groups = bounded(problems, lambda problem: problem.series.n, RESIDENT_ROWS)
    return [solution for group in groups for solution in _search(group, options, progress)]


def path(problem: Problem, max_changes: int, options: Options, progress: Progress) -> list[Solution]:
    criteria = [replace(problem.criterion, n_changes=changes) for changes in range(max_changes + 1)]
    problems = [Problem(problem.series, criterion) for criterion in criteria]
    if options.method != "exact":
        return search(problems, options, progress)
    problems = _after_hybrid(problems, options, progress)
    devices = select_devices(options.device)
    request = ExactRequest(len(criteria))
    ((outcomes, effort),) = best_by_count([problem], [request], devices, progress, feedback=True)

    def task() -> LayerTask[list[Solution]]:
        solutions = []
        for entry, outcome in zip(problems, outcomes, strict=True):
            solutions.append((yield from _refine(entry, [outcome])))
        return solutions

    layers = Layers([problem.series], options.device)
    (refined,) = layers.run([task()])
    return [_after(solution._replace(effort=layers.effort(0)), effort) for solution in refined]


def given(problems: Sequence[Problem], outcomes: Sequence[Outcome], options: Options) -> list[Solution]:
    """Keep each outcome's change points and orders, and give each segment its best beta, or none."""

    def task(criterion: Criterion, outcome: Outcome) -> LayerTask[Solution]:
        stretches, bounds = Stretches(criterion), tuple(outcome.best.bounds.tolist())
        yield from stretches.choose_betas(list(pairwise(bounds)), outcome.best.orders)
        return _solution(criterion, stretches, bounds, outcome)

    tasks = [task(problem.criterion, outcome) for problem, outcome in zip(problems, outcomes, strict=True)]
    return _run(problems, tasks, options)


def best_orders(
    series: CountSeries, criterion: Criterion, start: np.ndarray, stop: np.ndarray, options: Options
) -> tuple[np.ndarray, np.ndarray]:
    """The order and the cost of each stretch's best form: GINAR, or INGARCH if the options allow it."""
    if not (options.feedback and criterion.max_order):
        return Fitter([series], options.device, one_kernel=True).best_orders(criterion, start, stop)
    stretches = Stretches(criterion)
    wanted = list(zip(start.tolist(), stop.tolist(), strict=True))
    Layers([series], options.device).run([stretches.settle(wanted)])
    forms = [stretches.forms[stretch] for stretch in wanted]
    return np.array([form.order for form in forms]), np.array([form.cost for form in forms])


def _run(problems: Sequence[Problem], tasks: list[LayerTask[Solution]], options: Options) -> list[Solution]:
    layers = Layers([problem.series for problem in problems], options.device)
    return [solution._replace(effort=layers.effort(i)) for i, solution in enumerate(layers.run(tasks))]


def _search(problems: list[Problem], options: Options, progress: Progress) -> list[Solution]:
    if options.method == "exact":
        problems = _after_hybrid(problems, options, progress)
        found = optima(problems, select_devices(options.device), progress, True)
        outcomes, efforts = zip(*found, strict=True)
        tasks = [_refine(problem, [outcome]) for problem, outcome in zip(problems, outcomes, strict=True)]
        return list(map(_after, _run(problems, tasks, options), efforts))
    layered = [_at_beta(problem, beta) for problem in problems for beta in _SEARCHED_BETAS]
    size = len(layered) if problems[0].series.n <= RESIDENT_ROWS else 1
    solutions: list[Solution] = []
    while layered:
        solutions += methods.search(layered[:size], options, progress)
        del layered[:size]
    seeds = [solutions[i : i + len(_SEARCHED_BETAS)] for i in range(0, len(solutions), len(_SEARCHED_BETAS))]
    progress.begin("Choosing each segment's feedback")
    tasks = [
        _refine(problem, list(map(_with_beta, layer_solutions, _SEARCHED_BETAS)))
        for problem, layer_solutions in zip(problems, seeds, strict=True)
    ]
    refined = zip(_run(problems, tasks, options), seeds, strict=True)
    return [reduce(Solution.after, layer_solutions, best) for best, layer_solutions in refined]


def _at_beta(problem: Problem, beta: float) -> Problem:
    criterion, previous = problem.criterion, problem.previous
    if not beta:
        return problem._replace(previous=previous and previous._replace(betas=None))
    orders = feedback_orders(criterion)
    criterion = replace(criterion, min_order=int(orders[0]), max_order=int(orders[-1]))
    return Problem(problem.series.with_feedback(beta), criterion, rough=problem.rough)


def _with_beta(solution: Solution, beta: float) -> Outcome:
    best = solution.outcome.best
    return solution.outcome._replace(best=best._replace(betas=np.full(len(best.orders), beta)))


def _after_hybrid(problems: list[Problem], options: Options, progress: Progress) -> list[Problem]:
    """The proof covers the grid alone. Off it, the exact method must still not lose to the default one."""
    solutions = search(problems, replace(options, method="hybrid"), progress)
    return [p._replace(previous=s.outcome.best) for p, s in zip(problems, solutions, strict=True)]


def _after(solution: Solution, effort: tuple[int, int]) -> Solution:
    return solution.after(solution._replace(effort=effort))


def _refine(problem: Problem, outcomes: list[Outcome]) -> LayerTask[Solution]:
    """Improve on these and on the problem's previous answer. The first supplies the report of the search."""
    seeds: list[Segmentation] = [outcome.best for outcome in outcomes]
    refinement = Refinement(problem.series, problem.criterion)
    yield from refinement.begin(seeds if problem.previous is None else [*seeds, problem.previous])
    bounds = yield from refinement.improve()
    return qualified(_solution(problem.criterion, refinement.stretches, bounds, outcomes[0]), problem.series)


def _solution(criterion: Criterion, stretches: Stretches, bounds: Bounds, outcome: Outcome) -> Solution:
    forms = [stretches.forms[stretch] for stretch in pairwise(bounds)]
    costs, orders, betas, theta, deviance, converged = map(np.array, zip(*forms, strict=True))
    objective = float(costs.sum() + criterion.change_penalty(len(forms) - 1))
    best = Segmentation(np.array(bounds), orders, objective, betas)
    return Solution(outcome._replace(best=best), Fits(deviance, theta, converged), criterion.dispersion)
