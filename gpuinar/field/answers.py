"""A solution together with the model that it stands on, and the choice between two kinds of change."""

from typing import NamedTuple

import numpy as np

from gpuinar.field.kernel.rounds import LEAST_DISPERSION
from gpuinar.model.feedback import code_lengths, has_feedback
from gpuinar.model.series import CountSeries
from gpuinar.model.terms import Terms, can_vary, shared_order_length, spikes_length
from gpuinar.options import Options
from gpuinar.search.outcome import Segmentation, Solution
from gpuinar.search.problem import Problem


class Answer(NamedTuple):
    """A solution, and the series that it solves. With ``shared_alpha`` there, only the level changes."""

    series: CountSeries
    solution: Solution
    terms: Terms | None = None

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
        return bool(has_feedback(self.best.betas).any())

    @property
    def pearson(self) -> float:
        """Its dispersion without the usual floor, under which steady counts make all fits look alike."""
        series, best = self.series, self.best
        means = series.fitted_means(best.bounds, best.orders, self.solution.fits.theta, best.betas)
        spent = np.sum(best.orders + 1 + has_feedback(best.betas))
        spent += 0 if series.shared_alpha is None else len(series.shared_alpha)
        rows = np.count_nonzero(can_vary(series.response, means, means.mean()))
        chi_square = np.sum((series.response - means) ** 2 / series.variance(means))
        return max(float(chi_square / max(rows - spent, 1)), LEAST_DISPERSION)

    @property
    def shared_length(self) -> float:
        """The code length of all that is not a segment's own."""
        series = self.series
        length = spikes_length(series.spikes, series.n) + (series.kappa > 0) * np.log(series.n) / 2
        if series.shared_alpha is not None:
            length += shared_order_length(len(series.shared_alpha), series.n)
        return float(length + (0 if self.terms is None else self.terms.code_length(series.n)))


def mdl_gap(own: Answer, level: Answer, dispersion: float) -> float:
    """The MDL of ``own`` less that of ``level``, which share a baseline, a kappa and spikes."""
    gap = own.shared_length - level.shared_length
    for sign, answer in ((1, own), (-1, level)):
        deviance = answer.solution.fits.deviance.sum()
        gap += sign * (answer.best.objective + deviance * (1 / dispersion - 1 / answer.solution.dispersion))
    return gap


def better(own: Answer, level: Answer, options: Options) -> Answer:
    """The answer of lower MDL. Without a change the two kinds are one, which is reported as the paper's."""
    if len(level.best.orders) == 1:
        return own
    dispersion = level.solution.dispersion
    if options.dispersion == "auto":
        # Between the two estimates, the difference in MDL is that of each model under its own.
        dispersion = float(np.sqrt(own.pearson * level.pearson))
    return own if mdl_gap(own, level, dispersion) < 0 else level


def restated(problem: Problem, fitted: Solution, found: Solution) -> Solution:
    """The segments that a search ``found``, as ``fitted`` for another problem, with that search's report."""
    best, criterion = fitted.outcome.best, problem.criterion
    objective = code_lengths(criterion, np.diff(best.bounds), best.orders, best.betas).sum()
    objective += criterion.change_penalty(len(best.orders) - 1)
    objective += fitted.fits.deviance.sum() / criterion.dispersion
    outcome, moved = found.outcome, objective - found.outcome.best.objective
    outcome = outcome._replace(
        best=best._replace(objective=float(objective)),
        history=outcome.history + moved,
        island_history=outcome.island_history + moved,
    )
    return fitted._replace(outcome=outcome, dispersion=criterion.dispersion)
