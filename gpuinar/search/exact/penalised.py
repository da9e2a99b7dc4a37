"""penQLIK (Diop & Kengne): one order throughout, and ``-2 L`` plus a penalty for each segment."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from gpuinar.checks import is_number, whole_number
from gpuinar.engine.requests import Task
from gpuinar.engine.runner import Engine
from gpuinar.errors import DataError, OptionError
from gpuinar.model.criterion import Criterion
from gpuinar.options import Options
from gpuinar.progress import Progress
from gpuinar.search.exact import partitioning
from gpuinar.search.outcome import Outcome, Solution
from gpuinar.search.problem import Problem
from gpuinar.search.tasks import refit

# The slope is read from the larger half of the models, which must hold at least three.
_FEWEST_CHANGES_FOR_SLOPE = 4
_SLOPE_CHANGES = 15


@dataclass(frozen=True)
class _Contrast(Criterion):
    """Half of penQLIK, up to a constant of the series."""

    per_segment: float = 0.0

    def penalty(self, length: ArrayLike, order: ArrayLike) -> np.ndarray:
        return np.full(np.broadcast(length, order).shape, self.per_segment / 2)

    def change_penalty(self, n_changes: ArrayLike) -> np.ndarray:
        return np.zeros(np.shape(n_changes))


def settings(
    criterion: Criterion, penalty: str | float, max_changes: int | None
) -> tuple[float | None, int | None]:
    """The penalty as a number, or ``None`` for the slope heuristic, and the most changes to consider."""
    if max_changes is not None:
        max_changes = whole_number("max_changes", max_changes, 0)
    named = {"log": np.log(criterion.n), "cube-root": np.cbrt(criterion.n)}
    if is_number(penalty, 0, 1e300):
        return float(penalty), max_changes
    if not isinstance(penalty, str) or penalty not in (*named, "slope"):
        raise OptionError(
            f"penalty must be 'slope', 'log', 'cube-root' or a number from 0 up, not {penalty!r}."
        )
    if penalty in named:
        return float(named[penalty]), max_changes
    max_changes = _SLOPE_CHANGES if max_changes is None else max_changes
    if min(max_changes, criterion.n // criterion.shortest - 1) < _FEWEST_CHANGES_FOR_SLOPE:
        raise OptionError(
            f"The slope heuristic needs models of up to {_FEWEST_CHANGES_FOR_SLOPE} changes at least, which "
            "max_changes or the length of the series rules out. Use penalty='log' or a number."
        )
    return None, max_changes


def slope_penalty(contrasts: np.ndarray) -> float:
    """Twice the Theil-Sen slope of the best ``-2 L`` against the number of segments, over the larger half."""
    from scipy.stats import theilslopes

    return max(0.0, -2 * float(theilslopes(contrasts[len(contrasts) // 2 :])[0]))


def _search(
    criterion: Criterion, penalty: float | None, max_changes: int | None, progress: Progress
) -> Task[tuple[Outcome, float]]:
    """The best segmentation and its penalty, calibrated by the slope heuristic if ``penalty`` is ``None``."""
    if max_changes is None:
        assert penalty is not None
        return (
            yield from partitioning.optimum(_Contrast(**vars(criterion), per_segment=penalty), progress)
        ), penalty
    outcomes = yield from partitioning.best_by_count(_Contrast(**vars(criterion)), max_changes + 1, progress)
    contrasts = 2 * np.array([outcome.best.objective for outcome in outcomes])
    if penalty is None:
        # Near the most that fit, minimum spans force bad cuts and the contrast turns up again.
        falling = contrasts[: max(int(contrasts.argmin()), _FEWEST_CHANGES_FOR_SLOPE) + 1]
        penalty = slope_penalty(falling)
        if penalty < 1e-5 and np.ptp(contrasts) > 1e-5:
            raise DataError(
                "The slope heuristic finds no slope: further changes do not improve the fit. "
                "Use penalty='log' or a number."
            )
    return outcomes[int(np.argmin(contrasts + max(penalty, 1e-5) * np.arange(len(contrasts))))], penalty


def search(
    problems: Sequence[Problem],
    penalty: str | float,
    max_changes: int | None,
    options: Options,
    progress: Progress,
) -> list[tuple[Solution, float] | DataError]:
    """Each problem's answer and penalty, or why the slope heuristic failed on it."""

    def task(criterion: Criterion) -> Task[tuple[Solution, float] | DataError]:
        try:
            outcome, used = yield from _search(
                criterion, *settings(criterion, penalty, max_changes), progress
            )
        except DataError as error:
            return error
        return (yield from refit(outcome._replace(proven_optimal=False), 1.0)), used

    engine = Engine([problem.series for problem in problems], options.device)
    answers = engine.run([task(problem.criterion) for problem in problems])
    return [
        found if isinstance(found, DataError) else (found[0]._replace(effort=engine.effort(i)), found[1])
        for i, found in enumerate(answers)
    ]
