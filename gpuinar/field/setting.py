"""A series under one state of the field kernel, as the searches see it, and the way back."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpuinar.engine.requests import Fits
from gpuinar.field.answers import Answer
from gpuinar.field.batches import Job, padded_size
from gpuinar.field.candidates import Candidates
from gpuinar.field.kernel.state import Rules, State, capacity
from gpuinar.model.criterion import GAMMA_FLOOR, MAX_ORDER, Criterion
from gpuinar.model.series import CountSeries, half_deviances
from gpuinar.model.terms import Terms, unit_of
from gpuinar.options import Options
from gpuinar.search.outcome import Outcome, Segmentation, Solution
from gpuinar.search.problem import Problem, criterion_for

# A fit begins from equal pieces of about this many rows, so that no shift is taken for noise or season.
_PIECE, _SHORTEST_PIECE, _FEWEST_PIECES = 120, 24, 4


class Case(NamedTuple):
    """A series with the terms that were given, and its calendar's periods if it has a calendar."""

    series: CountSeries
    terms: Terms
    periods: dict[str, float] | None


def _rules(criterion: Criterion, options: Options) -> Rules:
    chooses = options.is_automatic
    values: Any = (
        criterion.shortest,
        criterion.min_order,
        criterion.max_order,
        0.0 if isinstance(options.dispersion, str) else options.dispersion,
        {"poisson": 0, "auto": int(chooses), "negative-binomial": 2}[options.variance],
        chooses if options.spikes == "auto" else options.spikes,
        False,
        True,
        False,
    )
    return Rules(*values)


def _cuts(positions: np.ndarray, length: int) -> Any:
    cuts = np.zeros(padded_size(length), bool)
    cuts[positions] = True
    return cuts


def first_job(
    case: Case, options: Options, change_points: np.ndarray | None = None, barred: Collection[float] = ()
) -> Job:
    """The start of a fit: no effects, lags or spikes, and equal pieces unless the changes are given."""
    series, n = case.series, case.series.n
    candidates = Candidates.of(series.counts, case.terms, case.periods, options)
    candidates = candidates.without(barred) if barred else candidates
    rules = _rules(criterion_for(n, options), options)
    if change_points is None:
        pieces = max(round(n / _PIECE), min(_FEWEST_PIECES, n // _SHORTEST_PIECE))
        pieces = max(min(pieces, n // int(rules.span)), 1)
        change_points = series.positions[np.arange(1, pieces) * n // pieces]
    cuts, width = _cuts(change_points, len(series.counts)), candidates.width
    slots = capacity(len(cuts))
    fields: Any = (
        cuts,
        np.ones(slots),
        np.zeros((slots, MAX_ORDER)),
        np.full(slots, rules.min_order, np.int32),
        np.zeros(width),
        candidates.pairs.forced,
        np.zeros((width, width)),
        1.0,
        0.0,
        np.zeros_like(cuts),
        np.ones(len(cuts)),
    )
    return Job(series.counts, candidates, rules, State(*fields))


@dataclass(frozen=True, eq=False)
class Setting:
    """The baseline, variance and spikes of a job's state, and its shared lags."""

    job: Job
    options: Options

    @property
    def dispersion(self) -> float:
        """The state's phi."""
        return float(self.job.state.dispersion)

    @cached_property
    def terms(self) -> Terms:
        """The terms that the state keeps."""
        state = self.job.state
        return self.job.candidates.chosen(state.coefficients, state.covariance, state.active)

    @cached_property
    def series(self) -> CountSeries:
        """The series for segments with lags of their own."""
        state, terms = self.job.state, self.terms
        spikes = np.flatnonzero(state.spikes)
        baseline = None if terms.is_flat else terms.baseline() / unit_of(terms.baseline())
        return CountSeries(self.job.counts, baseline, float(state.kappa), spikes, state.means[spikes])

    @cached_property
    def level_series(self) -> CountSeries:
        """The series for segments that are only a level."""
        return replace(self.series, shared_alpha=self.job.state.alpha[0, : self.job.state.orders[0]].copy())

    @cached_property
    def segmentation(self) -> Segmentation:
        """The state's segments, with order 0 unless their lags are their own."""
        state = self.job.state
        bounds = np.searchsorted(self.series.positions, [0, *np.flatnonzero(state.cuts), len(state.cuts)])
        orders = state.orders[: len(bounds) - 1].astype(np.int64) * bool(self.job.rules.own_lags)
        return Segmentation(bounds, orders, np.nan)

    @cached_property
    def _criteria(self) -> tuple[Criterion, Criterion]:
        own = replace(criterion_for(self.series.n, self.options), dispersion=self.dispersion)
        return own, replace(own, min_order=0, max_order=0, spans=np.maximum(own.spans, own.shortest))

    def problem(self, level_only: bool, previous: Segmentation | None = None) -> Problem:
        """The search for one kind of change."""
        return Problem(self.level_series if level_only else self.series, self._criteria[level_only], previous)

    def answer(self, level_only: bool, solution: Solution) -> Answer:
        """A solution of ``problem(level_only)``, with what it stands on."""
        series = self.level_series if level_only else self.series
        return Answer(series, solution, None if self.terms.is_flat else self.terms)

    def levels(self, reason: str) -> Answer:
        """The state's own steps of level, as an answer."""
        best, series = self.segmentation, self.level_series
        gamma = self.job.state.gamma[: len(best.orders)]
        # The kernel centres every term but the seasons, whose mean over the series is not quite zero.
        unit = np.exp(self.job.candidates.mean_season(self.terms))
        theta = np.zeros((len(gamma), MAX_ORDER + 1))
        theta[:, 0] = np.where(gamma > GAMMA_FLOOR, np.maximum(gamma * unit, GAMMA_FLOOR), GAMMA_FLOOR)
        losses = half_deviances(
            series.response, series.fitted_means(best.bounds, best.orders, theta), series.kappa
        )
        fits = Fits(np.add.reduceat(losses, best.bounds[:-1]), theta, np.ones(len(gamma), bool))
        criterion = self.problem(True).criterion
        objective = criterion.cost(np.diff(best.bounds), best.orders, fits.deviance).sum()
        objective += criterion.change_penalty(len(gamma) - 1)
        outcome = Outcome(
            best._replace(objective=objective), reason, np.array([objective]), np.array([[objective]])
        )
        return self.answer(True, Solution(outcome, fits, self.dispersion))

    def job_for(self, answer: Answer) -> Job:
        """The job that fits the terms, the variance and the spikes again, to an answer's segments."""
        best, state = answer.best, self.job.state
        state = state._replace(cuts=_cuts(answer.series.positions[best.bounds[1:-1]], len(self.job.counts)))
        own_lags = answer.series.shared_alpha is None
        if own_lags:
            alpha, orders = np.zeros_like(state.alpha), np.zeros_like(state.orders)
            alpha[: len(best.orders)], orders[: len(best.orders)] = (
                answer.solution.fits.theta[:, 1:],
                best.orders,
            )
            state = state._replace(alpha=alpha, orders=orders)
        return self.job._replace(state=state, rules=self.job.rules._replace(own_lags=own_lags, choose=False))
