"""A solution together with the model that it stands on, and the choice between the two models."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuinar.model.course import Course, wandering_price
from gpuinar.model.criterion import LEAST_DISPERSION, MAX_ORDER
from gpuinar.model.deviance import can_vary
from gpuinar.model.options import Options
from gpuinar.model.series import CountSeries
from gpuinar.model.stack import Segments, Stack, in_stacks, joined
from gpuinar.model.terms import Terms, shared_order_length, spikes_length
from gpuinar.segments.fitter.pqml import Fits
from gpuinar.segments.problem import Outcome, Problem, Segmentation, Solution

# Segments whose lags have this sum, if they hold this share of the rows, are no account of the level.
_ADRIFT, _MUCH = 0.9, 0.1
# Stationary lags of 0.8 are often estimated that high. So unless such segments hold most of the rows, their
# counts must also vary about their level by this many times the noise.
_MOST, _FAR = 0.5, 5.0


class Answer(NamedTuple):
    """A solution, and the series that it solves. With a course, that series' baseline includes it."""

    series: CountSeries
    solution: Solution
    terms: Terms | None = None
    pearson: float | None = None  # what ``pearsons`` gives, if that is known already
    course: Course | None = None
    rivals: tuple[str, ...] = ()  # the names of other readings that do nearly as well

    @property
    def best(self) -> Segmentation:
        """Its segments."""
        return self.solution.outcome.best

    @property
    def has_feedback(self) -> bool:
        """Whether any segment is INGARCH."""
        return self.best.betas is not None and bool(self.best.betas.any())

    @property
    def shared_length(self) -> float:
        """The code length of the spikes, the variance and the terms."""
        series = self.series
        length = spikes_length(series.spikes, series.n) + (np.log(series.n) / 2 if series.kappa else 0)
        return float(length + (0 if self.terms is None else self.terms.code_length(series.n)))

    @property
    def persistence(self) -> np.ndarray:
        """The sum of each segment's lags."""
        return np.add.reduce(self.solution.fits.theta[:, 1:], axis=1)

    @property
    def wanders(self) -> bool:
        """Whether much of it is in segments that are not stationary, and so have no level to report."""
        series = self.series
        bounds = self.best.bounds
        is_adrift = self.persistence >= _ADRIFT
        lengths = np.diff(bounds)
        if _MUCH <= lengths @ is_adrift / series.n < _MOST:
            means = series.mean(bounds[:-1], bounds[1:]).clip(1e-9).repeat(lengths) * series.scale
            spread = np.add.reduceat((series.response - means) ** 2 / series.variance(means), bounds[:-1])
            is_adrift &= spread > _FAR * self.solution.dispersion * lengths
        return bool(lengths @ is_adrift >= _MUCH * series.n)

    def price_at(self, dispersion: float) -> float:
        """Its objective at another dispersion, with the charge for its lags."""
        deviance = np.add.reduce(self.solution.fits.deviance)
        charge = np.diff(self.best.bounds) @ wandering_price(self.persistence) / self.series.n
        return float(
            self.best.objective + charge + deviance * (1 / dispersion - 1 / self.solution.dispersion)
        )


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
        """Whatever baseline ``series`` has is replaced."""
        level = course.values() if terms is None else course.values() * terms.baseline()
        return cls(series.with_baseline(level.clip(1e-40, 1e40)), course, dispersion, terms)

    def as_segments(self) -> tuple[Segmentation, np.ndarray]:
        """The same means as the paper's segments, which all have one ``theta``."""
        alpha, count = self.course.alpha, len(self.course.starts)
        theta = np.zeros((count, MAX_ORDER + 1))
        theta[:, 0], theta[:, 1 : len(alpha) + 1] = 1 - alpha.sum(), alpha
        bounds = np.append(self.series.positions.searchsorted(self.course.starts), self.series.n)
        return Segmentation(bounds, np.full(count, len(alpha)), np.nan), theta


def course_answers(batch: Sequence[FittedCourse], reason: str) -> list[Answer]:
    """Each course as an answer."""

    def answers(alike: list[FittedCourse]) -> list[Answer]:
        segmentations, theta = zip(*(fitted_course.as_segments() for fitted_course in alike), strict=True)
        stack = Stack([fitted_course.series for fitted_course in alike], segmentations, theta)
        made = []
        pearsons = _pearsons(stack, np.array([t.course.parameters + t.course.alpha.size for t in alike]))
        parts = zip(alike, segmentations, theta, stack.split(stack.deviances()), pearsons, strict=True)
        for (series, course, dispersion, terms), best, parameters, deviances, pearson in parts:
            length = course.code_length(series.positions) + shared_order_length(course.alpha.size, series.n)
            history = np.array([length + deviances.sum() / dispersion])
            outcome = Outcome(best._replace(objective=float(history[0])), reason, history, history[:, None])
            solution = Solution(
                outcome, Fits(deviances, parameters, np.ones(len(parameters), bool)), dispersion
            )
            made.append(Answer(series, solution, terms, pearson, course))
        return made

    return in_stacks(answers, batch)


def _pearsons(stack: Stack, parameters: np.ndarray) -> list[float]:
    typical = stack.sums(stack.means) / stack.n
    varies = can_vary(stack.response, stack.means, typical.repeat(stack.n) if len(typical) > 1 else typical)
    rows = np.add.reduceat(varies, stack.first_rows, dtype=np.int64)
    return np.maximum(stack.chi_squares() / np.maximum(rows - parameters, 1), LEAST_DISPERSION).tolist()


def pearsons(answers: Sequence[Answer]) -> list[float]:
    """Each answer's dispersion without its floor, under which steady counts make all fits look alike."""

    def measured(alike: list[Answer]) -> list[float]:
        stack = Stack(
            [a.series for a in alike], [a.best for a in alike], [a.solution.fits.theta for a in alike]
        )
        return _pearsons(stack, stack.parameters)

    fresh = iter(in_stacks(measured, [answer for answer in answers if answer.pearson is None]))
    return [next(fresh) if answer.pearson is None else answer.pearson for answer in answers]


def leads(courses: Sequence[Answer], owns: Sequence[Answer], options: Options) -> list[float]:
    """By how much each course's MDL is below that of the paper's segments. A constant is theirs."""
    rivals = [
        i for i, a in enumerate(courses) if a.course and (len(a.course.starts) > 1 or a.course.sloped[0])
    ]
    dispersions = [courses[i].solution.dispersion for i in rivals]
    margins = [-np.inf] * len(courses)
    if options.dispersion == "auto":
        # Between the two estimates, the difference in MDL is that of each model under its own.
        first, second = (pearsons([answers[i] for i in rivals]) for answers in (owns, courses))
        dispersions = np.sqrt(np.multiply(first, second)).tolist()
    for i, dispersion in zip(rivals, dispersions, strict=True):
        margins[i] = owns[i].price_at(dispersion) - courses[i].price_at(dispersion)
    return margins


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
    for new, old, objective, dispersion in zip(
        fitted, searched, objectives.tolist(), dispersions, strict=True
    ):
        moved = objective - old.outcome.best.objective
        outcome = old.outcome._replace(
            best=new.outcome.best._replace(objective=objective),
            history=old.outcome.history + moved,
            island_history=old.outcome.island_history + moved,
        )
        solutions.append(Solution(outcome, new.fits, dispersion, new.dispersion_settled, new.effort))
    return solutions
