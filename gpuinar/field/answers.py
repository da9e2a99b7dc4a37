"""A solution together with the model that it stands on, and the choice between two kinds of change."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuinar.field.kernel.rounds import LEAST_DISPERSION
from gpuinar.model.course import Course
from gpuinar.model.series import CountSeries
from gpuinar.model.stack import Segments, Stack, in_stacks, joined
from gpuinar.model.terms import Terms, can_vary, shared_order_length, spikes_length
from gpuinar.options import Options
from gpuinar.search.outcome import Segmentation, Solution
from gpuinar.search.problem import Problem


class Answer(NamedTuple):
    """A solution, and the series that it solves. With ``shared_alpha`` there, only the level changes."""

    series: CountSeries
    solution: Solution
    terms: Terms | None = None
    pearson: float | None = None  # what ``pearsons`` gives, if that is known already
    course: Course | None = None

    @property
    def best(self) -> Segmentation:
        """Its segments."""
        return self.solution.outcome.best

    @property
    def level_only(self) -> bool:
        """Whether the lags are shared."""
        return self.series.shared_alpha is not None

    @property
    def has_feedback(self) -> bool:
        """Whether any segment is INGARCH."""
        betas = self.solution.outcome.best.betas
        return betas is not None and bool(betas.any())

    @property
    def lags_length(self) -> float:
        """The code length of any shared lags."""
        alpha = self.series.shared_alpha
        return 0.0 if alpha is None else float(shared_order_length(alpha.size, self.series.n))

    @property
    def shared_length(self) -> float:
        """The code length of all that is not a segment's own."""
        series = self.series
        length = spikes_length(series.spikes, series.n) + self.lags_length
        length += np.log(series.n) / 2 if series.kappa else 0
        return float(length + (0 if self.terms is None else self.terms.code_length(series.n)))


def pearsons_of(stack: Stack) -> list[float]:
    """Each series' dispersion without the usual floor, under which steady counts make all fits look alike."""
    shared = [0 if series.shared_alpha is None else series.shared_alpha.size for series in stack.series]
    typical = stack.sums(stack.means) / stack.n
    varies = can_vary(stack.response, stack.means, typical.repeat(stack.n) if len(typical) > 1 else typical)
    rows = np.add.reduceat(varies, stack.first_rows, dtype=np.int64)
    freedom = np.maximum(rows - stack.parameters - shared, 1)
    return np.maximum(stack.chi_squares() / freedom, LEAST_DISPERSION).tolist()


def pearsons(answers: Sequence[Answer]) -> list[float]:
    """``pearsons_of`` these answers."""

    def measured(alike: list[Answer]) -> list[float]:
        theta = [answer.solution.fits.theta for answer in alike]
        return pearsons_of(Stack([a.series for a in alike], [a.solution.outcome.best for a in alike], theta))

    found = iter(in_stacks(measured, [answer for answer in answers if answer.pearson is None]))
    return [next(found) if answer.pearson is None else answer.pearson for answer in answers]


def mdl_gap(own: Answer, level: Answer, dispersion: float) -> float:
    """The MDL of ``own`` less that of ``level``, which share a baseline, a kappa and spikes."""
    gap = own.lags_length - level.lags_length
    for sign, solution in ((1, own.solution), (-1, level.solution)):
        deviance = np.add.reduce(solution.fits.deviance)
        gap += sign * (
            solution.outcome.best.objective + deviance * (1 / dispersion - 1 / solution.dispersion)
        )
    return gap


def levels_win(owns: Sequence[Answer], levels: Sequence[Answer], options: Options) -> list[bool]:
    """Whether each of ``levels`` has the lower MDL. Without a change the two kinds are one: the paper's."""
    wins = [level.best.orders.size > 1 for level in levels]
    rivals = [i for i, has_changes in enumerate(wins) if has_changes]
    dispersions = [levels[i].solution.dispersion for i in rivals]
    if options.dispersion == "auto":
        # Between the two estimates, the difference in MDL is that of each model under its own.
        first, second = (pearsons([answers[i] for i in rivals]) for answers in (owns, levels))
        dispersions = np.sqrt(np.multiply(first, second)).tolist()
    for i, dispersion in zip(rivals, dispersions, strict=True):
        wins[i] = not mdl_gap(owns[i], levels[i], dispersion) < 0
    return wins


def restated(
    problems: Sequence[Problem], fitted: Sequence[Solution], found: Sequence[Solution]
) -> list[Solution]:
    """The segments that searches ``found``, as ``fitted`` for other problems, with the searches' reports."""
    if not problems:
        return []
    dispersions = [problem.criterion.dispersion for problem in problems]
    segments = Segments([solution.outcome.best for solution in fitted])
    objectives = segments.objectives(joined([solution.fits.deviance for solution in fitted]), dispersions)
    solutions = []
    for new, old, objective, dispersion in zip(fitted, found, objectives.tolist(), dispersions, strict=True):
        moved = objective - old.outcome.best.objective
        outcome = old.outcome._replace(
            best=new.outcome.best.scoring(objective),
            history=old.outcome.history + moved,
            island_history=old.outcome.island_history + moved,
        )
        solutions.append(Solution(outcome, new.fits, dispersion, new.dispersion_settled, new.effort))
    return solutions
