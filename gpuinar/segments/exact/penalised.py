"""penQLIK (Diop & Kengne): one order throughout, and ``-2 L`` plus a penalty for each segment."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuinar.common import DataError, OptionError, Progress, number, whole_number
from gpuinar.engine.devices import select_devices
from gpuinar.engine.launch import in_halves
from gpuinar.model import Criterion, Options
from gpuinar.segments.exact.bounds import ExactRequest
from gpuinar.segments.exact.method import Searched, best_by_count
from gpuinar.segments.problem import Outcome, Problem, Solution, refit_all

# The slope is read from the larger half of the models, which must hold at least three.
_FEWEST_CHANGES_FOR_SLOPE = 4
_SLOPE_CHANGES = 15
_NAMED = {"log": np.log, "cube-root": np.cbrt}
# Contrasts that differ by less are equal.
_ROUNDING = 1e-5


def _in_numbers(
    criterion: Criterion, penalty: str | float, max_changes: int | None
) -> tuple[float | None, int | None]:
    if penalty == "slope":
        return None, _SLOPE_CHANGES if max_changes is None else int(max_changes)
    value = _NAMED[penalty](criterion.n) if isinstance(penalty, str) else penalty
    return float(value), None if max_changes is None else int(max_changes)


def settings(criterion: Criterion, penalty: str | float, max_changes: int | None) -> None:
    if max_changes is not None:
        whole_number("max_changes", max_changes, 0)
    if not (isinstance(penalty, str) and penalty in (*_NAMED, "slope")):
        number("penalty", penalty, 0, 1e300, "'slope', 'log', 'cube-root' or a number from 0 up")
    value, most = _in_numbers(criterion, penalty, max_changes)
    if value is None and min(most or 0, criterion.n // criterion.shortest - 1) < _FEWEST_CHANGES_FOR_SLOPE:
        raise OptionError(
            f"The slope heuristic needs models of up to {_FEWEST_CHANGES_FOR_SLOPE} changes at least, which "
            "max_changes or the length of the series rules out. Use penalty='log' or a number."
        )


def slope_penalty(contrasts: np.ndarray) -> float:
    """Twice the Theil-Sen slope of the best ``-2 L`` against the number of segments, over the larger half."""
    from scipy.stats import theilslopes

    return max(0.0, -2 * float(theilslopes(contrasts[len(contrasts) // 2 :]).slope))


def _choose(outcomes: list[Outcome], penalty: float | None) -> tuple[Outcome, float] | DataError:
    """The best of these, one for each number of changes, and the penalty: ``None`` asks for the slope's."""
    contrasts = 2 * np.array([outcome.best.objective for outcome in outcomes])
    if penalty is None:
        # Near the most that fit, minimum spans force bad cuts and the contrast turns up again.
        lowest = int(np.argmax(contrasts <= contrasts.min() + _ROUNDING))
        falling = contrasts[: max(lowest, _FEWEST_CHANGES_FOR_SLOPE) + 1]
        penalty = slope_penalty(falling)
        if penalty < _ROUNDING and np.ptp(contrasts) > _ROUNDING:
            return DataError(
                "The slope heuristic finds no slope: further changes do not improve the fit. "
                "Use penalty='log' or a number."
            )
    return outcomes[int(np.argmin(contrasts + max(penalty, _ROUNDING) * np.arange(len(contrasts))))], penalty


def search(
    problems: Sequence[Problem],
    penalty: str | float,
    max_changes: int | None,
    options: Options,
    progress: Progress,
) -> list[tuple[Solution, float] | DataError]:
    """Each problem's answer and penalty, or why the slope heuristic failed on it. ``settings`` has passed."""
    chosen = [_in_numbers(problem.criterion, penalty, max_changes) for problem in problems]
    # Half of penQLIK, up to a constant of the series. Under a limit on the changes, the best of each number
    # is found first, and the penalty comes after. Without one, the search has it, and returns one winner.
    requests = [
        ExactRequest(None, (value or 0) / 2) if limit is None else ExactRequest(limit + 1, 0.0)
        for value, limit in chosen
    ]
    devices = select_devices(options.device)

    def search_part(part: Sequence[int]) -> list[Searched]:
        return best_by_count([problems[i] for i in part], [requests[i] for i in part], devices, progress)

    searches = in_halves(search_part, range(len(problems)))
    answers: list[Any] = [
        _choose(searched.outcomes, value) for searched, (value, _) in zip(searches, chosen, strict=True)
    ]
    solved = [i for i, answer in enumerate(answers) if not isinstance(answer, DataError)]
    winners = [(answers[i][0]._replace(proven_optimal=False), searches[i].effort) for i in solved]
    for i, solution in zip(solved, refit_all([problems[i] for i in solved], winners, options), strict=True):
        answers[i] = solution, answers[i][1]
    return answers
