"""The method "hybrid": recombination on the device and, if its settings are given, a genetic algorithm."""

from collections.abc import Sequence

import numpy as np

from gpuinar.common.progress import Progress
from gpuinar.engine.devices import select_devices
from gpuinar.model.options import Options
from gpuinar.model.options.genetic import sized_for
from gpuinar.model.stack import Segments, joined
from gpuinar.segments.fitter.pqml import Fits
from gpuinar.segments.genetic.method import evolve
from gpuinar.segments.problem import IMPROVEMENT, Outcome, Problem, Segmentation, Solution, refit_all
from gpuinar.segments.recombination.batches import expect, recombine
from gpuinar.segments.recombination.margins import MAX_ROUNDS
from gpuinar.segments.recombination.rounds import HybridAnswer


def search(problems: Sequence[Problem], options: Options, progress: Progress) -> list[Solution]:
    solutions = _recombined(problems, options, progress)
    if options.ga is None:
        return solutions
    evolved = evolve(_continued(problems, solutions), sized_for("hybrid", options.ga), options, progress)
    evolved = [new.after(old) for new, old in zip(evolved, solutions, strict=True)]
    for index, (problem, old, new) in enumerate(zip(problems, solutions, evolved, strict=True)):
        if new.outcome.best.objective < old.outcome.best.objective - IMPROVEMENT:
            (last,) = _recombined(_continued([problem], [new]), options, progress)
            by_island = new.outcome.island_history.copy()
            by_island[-1, 0] = min(by_island[-1, 0], last.outcome.best.objective)
            outcome = new.outcome._replace(
                best=last.outcome.best, history=by_island.min(axis=1), island_history=by_island
            )
            evolved[index] = last._replace(outcome=outcome).after(new)
    return evolved


def prepare(problem: Problem, options: Options) -> None:
    """Say that a search of this size is coming. A first fit then compiles on two cores."""
    if options.method == "hybrid":
        expect(problem, select_devices(options.device), options.precision)


def _continued(problems: Sequence[Problem], solutions: Sequence[Solution]) -> list[Problem]:
    return [problem._replace(previous=s.outcome.best) for problem, s in zip(problems, solutions, strict=True)]


def _recombined(problems: Sequence[Problem], options: Options, progress: Progress) -> list[Solution]:
    progress.begin(f"Search at dispersion {problems[0].criterion.dispersion:.3g}")
    answers = recombine(problems, select_devices(options.device), options.precision, progress)
    solutions = _solutions(problems, answers)
    if options.precision == "float64":
        return solutions
    return refit_all(problems, [(solution.outcome, solution.effort) for solution in solutions], options)


def _solutions(problems: Sequence[Problem], answers: Sequence[HybridAnswer]) -> list[Solution]:
    segmentations, fits = [], []
    for answer in answers:
        count = answer.segments[:, 1].nonzero()[0].size
        bounds = np.zeros(count + 1, np.int64)
        bounds[1:] = answer.segments[:count, 1]
        segmentations.append(Segmentation(bounds, np.array(answer.segments[:count, 2], np.int64), np.nan))
        fits.append(Fits(*[field[:count].copy() for field in answer.fits]))
    dispersions = [problem.criterion.dispersion for problem in problems]
    objectives = (
        Segments(segmentations).objectives(joined([fit.deviance for fit in fits]), dispersions).tolist()
    )
    return [
        Solution(
            _outcome(answer, best, objective),
            fit,
            phi,
            effort=(int(answer.segments_fitted), int(answer.waits)),
        )
        for answer, best, objective, fit, phi in zip(
            answers, segmentations, objectives, fits, dispersions, strict=True
        )
    ]


def _outcome(answer: HybridAnswer, best: Segmentation, objective: float) -> Outcome:
    rounds = int(answer.rounds)
    # The search's own fits are a little less exact than the answer's.
    history = np.array(answer.history[:rounds])
    history += objective - history[-1]
    reason = (
        "settled: no nearby segmentation scores better"
        if rounds < MAX_ROUNDS
        else f"completed {rounds} rounds"
    )
    return Outcome(best._replace(objective=objective), reason, history, history[:, None])
