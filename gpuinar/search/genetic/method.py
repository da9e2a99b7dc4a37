"""The method "ga": the paper's search."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuinar.common.progress import Progress
from gpuinar.options import Options
from gpuinar.options.genetic import sized_for
from gpuinar.search.genetic.batches import Batch, Ending
from gpuinar.search.genetic.migration import Status
from gpuinar.search.genetic.plans import start_for
from gpuinar.search.outcome import Outcome, Segmentation, Solution
from gpuinar.search.problem import Problem
from gpuinar.search.tasks import refit_all


def search(problems: Sequence[Problem], options: Options, progress: Progress) -> list[Solution]:
    """The best segmentation found for each problem."""
    return evolve(problems, sized_for("ga", options.ga), options, progress)


def evolve(
    problems: Sequence[Problem], settings: Any, options: Options, progress: Progress
) -> list[Solution]:
    """``search`` with these ``settings``, in which every size is filled in."""
    label = f"Search at dispersion {problems[0].criterion.dispersion:.3g}" if len(problems) == 1 else "Search"
    progress.begin(label, len(problems) * settings.max_migrations * settings.migration_interval)
    endings = Batch(settings, options, progress).finish(
        [start_for(problem, settings) for problem in problems]
    )
    found = [
        (_outcome(ending, problem.series.n), (int(ending.tally.fitted), ending.waits))
        for ending, problem in zip(endings, problems, strict=True)
    ]
    return refit_all(problems, found, options)


def _outcome(ending: Ending, n: int) -> Outcome:
    tally = ending.tally
    starts, orders, valid = map(np.asarray, tally.best.chromosomes)
    best = Segmentation(np.append(starts[valid], n), orders[valid], float(tally.best.mdl))
    if tally.status == Status.SETTLED:
        reason = f"settled: the best MDL held for {_migrations(int(tally.stalled))}"
    else:
        reason = f"completed {_migrations(int(tally.migrations))}"
    return Outcome(best, reason, ending.history.min(axis=1), ending.history, int(tally.annealing_wins))


def _migrations(count: int) -> str:
    return f"{count} migration{'' if count == 1 else 's'}"
