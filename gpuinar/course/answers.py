"""A solution together with the model that it stands on, and the choice between the two models."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from gpuinar.model import tuning
from gpuinar.model.course import Course, lag_ceiling
from gpuinar.model.criterion import LEAST_DISPERSION, MAX_ORDER
from gpuinar.model.deviance import can_vary, surprisal
from gpuinar.model.options import Options
from gpuinar.model.series import CountSeries
from gpuinar.model.stack import Segments, Stack, in_stacks, joined
from gpuinar.model.terms import Terms, shared_order_length, spikes_length
from gpuinar.segments.fitter.pqml import Fits
from gpuinar.segments.problem import Outcome, Problem, Segmentation, Solution

SETTLED = "settled: the course repeated"


class Answer(NamedTuple):
    """A solution, and the series that it solves. With a course, that series' baseline includes it."""

    series: CountSeries
    solution: Solution
    terms: Terms | None = None
    course: Course | None = None
    rivals: tuple[str, ...] = ()  # the names of other readings that do nearly as well

    @property
    def best(self) -> Segmentation:
        return self.solution.outcome.best

    @property
    def has_feedback(self) -> bool:
        return self.best.betas is not None and bool(self.best.betas.any())

    @property
    def shared_length(self) -> float:
        series = self.series
        length = spikes_length(series.spikes, series.n) + (np.log(series.n) / 2 if series.kappa else 0)
        return float(length + (0 if self.terms is None else self.terms.code_length(series.n)))

    @property
    def fitted(self) -> "FittedCourse":
        assert self.course is not None
        return FittedCourse(self.series, self.course, self.solution.dispersion, self.terms)

    @property
    def lingers(self) -> bool:
        """Whether any segment's lags carry more than noise, so that its level is not a true one."""
        ceiling = lag_ceiling(self.series.n)
        highest = min(ceiling + tuning.SEGMENT_LAG_SLACK, (1 + ceiling) / 2)
        return bool(self.solution.fits.theta[:, 1:].sum(axis=1).max() > highest)


class FittedCourse(NamedTuple):
    """A course, and what it was fitted under. The baseline of ``series`` includes it."""

    series: CountSeries
    course: Course
    dispersion: float
    terms: Terms | None = None

    @classmethod
    def of(
        cls, series: CountSeries, course: Course, dispersion: float, terms: Terms | None
    ) -> "FittedCourse":
        level = course.values() if terms is None else course.values() * terms.baseline()
        return cls(series.with_baseline(level.clip(1e-40, 1e40)), course, dispersion, terms)

    def as_segments(self) -> tuple[Segmentation, np.ndarray]:
        """The same means as the paper's segments, which all have one ``theta``."""
        alpha, count = self.course.alpha, len(self.course.starts)
        theta = np.zeros((count, MAX_ORDER + 1))
        theta[:, 0], theta[:, 1 : len(alpha) + 1] = 1 - alpha.sum(), alpha
        bounds = np.append(self.series.positions.searchsorted(self.course.starts), self.series.n)
        return Segmentation(bounds, np.full(count, len(alpha)), np.nan), theta


def course_answers(batch: Sequence[FittedCourse], reason: str = SETTLED) -> list[Answer]:
    def answers(alike: list[FittedCourse]) -> list[Answer]:
        segmentations, theta = zip(*(fitted_course.as_segments() for fitted_course in alike), strict=True)
        stack = Stack([fitted_course.series for fitted_course in alike], segmentations, theta)
        made = []
        parts = zip(alike, segmentations, theta, stack.split(stack.deviances()), strict=True)
        for (series, course, dispersion, terms), best, parameters, deviances in parts:
            length = course.code_length(series.positions) + shared_order_length(course.alpha.size, series.n)
            history = np.array([length + deviances.sum() / dispersion])
            outcome = Outcome(best._replace(objective=float(history[0])), reason, history, history[:, None])
            fits = Fits(deviances, parameters, np.ones(len(parameters), bool))
            solution = Solution(outcome, fits, dispersion)
            corrected = course.corrected(series.positions, series.response, series.scale)
            made.append(Answer(series, solution, terms, corrected))
        return made

    return in_stacks(answers, batch)


def likelihoods(answers: Sequence[Answer]) -> list[tuple[float, float]]:
    """Each answer's own dispersion, without the usual floor, and its objective under that.

    The objective is the kernel's: the code length, and minus the full log-likelihood.
    """

    def measured(alike: list[Answer]) -> Iterable[tuple[float, float]]:
        fits = [answer.solution.fits for answer in alike]
        stack = Stack([a.series for a in alike], [a.best for a in alike], [each.theta for each in fits])
        shared = [a.course and a.course.parameters + a.course.alpha.size for a in alike]
        spent = [count or separate for count, separate in zip(shared, stack.parameters, strict=True)]
        varies = can_vary(stack.response, stack.means, (stack.sums(stack.means) / stack.n).repeat(stack.n))
        pearsons = stack.chi_squares() / np.maximum(stack.sums(1.0 * varies) - spent, 1)
        pearsons = np.maximum(pearsons, LEAST_DISPERSION)
        ratios = pearsons.repeat(stack.n) * stack.variances() / stack.means
        lengths = [a.best.objective - a.solution.fits.deviance.sum() / a.solution.dispersion for a in alike]
        objectives = lengths + stack.sums(surprisal(stack.response, stack.means, ratios))
        return zip(pearsons.tolist(), objectives.tolist(), strict=True)

    return in_stacks(measured, answers)


def leads(courses: Sequence[Answer], segmented: Sequence[Answer], options: Options) -> list[float]:
    """By how much each course's objective is below that of the paper's segments. A constant is theirs."""
    moving = [i for i, a in enumerate(courses) if a.course and a.course.parameters > 1]
    rivals = [answers[i] for answers in (segmented, courses) for i in moving]
    if options.dispersion == "auto":
        objectives = [objective for _, objective in likelihoods(rivals)]
    else:
        objectives = [answer.best.objective for answer in rivals]
    margins = np.full(len(courses), -np.inf)
    margins[moving] = np.subtract(objectives[: len(moving)], objectives[len(moving) :])
    return margins.tolist()


def with_report(course: Answer, segmented: Answer, lead: float, options: Options) -> Answer:
    """A course with the report of the search that it leads. The history's last step is to the course."""
    solution = course.solution.after(segmented.solution)
    searched = segmented.solution.outcome
    if searched.island_history.size and np.isfinite(lead):
        by_island = searched.island_history - searched.best.objective + course.best.objective + max(lead, 0)
        by_island[-1, by_island[-1].argmin()] = course.best.objective
        is_bred = options.method == "ga" or options.ga is not None
        outcome = solution.outcome._replace(
            stop_reason=searched.stop_reason if is_bred else solution.outcome.stop_reason,
            history=by_island.min(axis=1),
            island_history=by_island,
            annealing_wins=searched.annealing_wins,
        )
        solution = solution._replace(outcome=outcome)
    return course._replace(solution=solution)


def restated(
    problems: Sequence[Problem], fitted: Sequence[Solution], searched: Sequence[Solution]
) -> list[Solution]:
    """The segments that searches ``found``, as ``fitted`` for other problems, with the searches' reports."""
    if not problems:
        return []
    dispersions = [problem.criterion.dispersion for problem in problems]
    segments = Segments([solution.outcome.best for solution in fitted])
    objectives = segments.objectives(joined([solution.fits.deviance for solution in fitted]), dispersions)
    solutions = []
    for new, old, objective, phi in zip(fitted, searched, objectives.tolist(), dispersions, strict=True):
        moved = objective - old.outcome.best.objective
        outcome = old.outcome._replace(
            best=new.outcome.best._replace(objective=objective),
            history=old.outcome.history + moved,
            island_history=old.outcome.island_history + moved,
        )
        solutions.append(Solution(outcome, new.fits, phi, new.dispersion_settled, new.effort))
    return solutions
