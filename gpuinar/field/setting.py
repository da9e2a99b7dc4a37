"""A series under one state of the field kernel, as the searches see it, and the way back."""

from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpuinar.engine.requests import Fits
from gpuinar.field.answers import Answer, pearsons_of
from gpuinar.field.batches import Job, padded_size
from gpuinar.field.candidates import Candidates, seeks_periods
from gpuinar.field.kernel.state import Rules, State, capacity
from gpuinar.field.periods import Rates, found_periods
from gpuinar.model.criterion import GAMMA_FLOOR, MAX_ORDER, Criterion
from gpuinar.model.series import CountSeries
from gpuinar.model.stack import Stack, in_stacks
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


def _found(cases: Sequence[Case], options: Options) -> list[list[float]]:
    """The periods that each series shows, if that is where its seasons come from."""
    asked = {
        i: Rates(case.series, case.terms.exposure)
        for i, case in enumerate(cases)
        if seeks_periods(case.terms, case.periods, options)
    }
    found = dict(zip(asked, found_periods(list(asked.values())), strict=True))
    return [found.get(i, []) for i in range(len(cases))]


def first_jobs(cases: Sequence[Case], options: Options) -> list[Job]:
    """The ``first_job`` of each series. Those that differ only in their counts share all the rest."""
    jobs, shared = [], dict[Any, Job]()
    for index, (case, found) in enumerate(zip(cases, _found(cases, options), strict=True)):
        series, terms, periods = case
        key: Any = index
        if series.n == terms.length and terms.exposure is None and terms.covariates is None:
            key = series.n, terms.trend, terms.seasons, tuple((periods or {}).items()), *found
        if key not in shared:
            shared[key] = _first_job(case, found, options)
        jobs.append(Job(series.counts, *shared[key][1:]))
    return jobs


def first_job(
    case: Case, options: Options, change_points: np.ndarray | None = None, barred: Collection[float] = ()
) -> Job:
    """The start of a fit: no effects, lags or spikes, and equal pieces unless the changes are given."""
    return _first_job(case, _found([case], options)[0], options, change_points, barred)


def _first_job(
    case: Case,
    found: Sequence[float],
    options: Options,
    change_points: np.ndarray | None = None,
    barred: Collection[float] = (),
) -> Job:
    series, n = case.series, case.series.n
    candidates = Candidates.of(series.positions, case.terms, case.periods, found, options)
    candidates = candidates.without(barred) if barred else candidates
    rules = _rules(criterion_for(n, options), options)
    if change_points is None:
        pieces = max(round(n / _PIECE), min(_FEWEST_PIECES, n // _SHORTEST_PIECE))
        pieces = max(min(pieces, n // int(rules.span)), 1)
        change_points = series.positions[np.arange(1, pieces) * n // pieces]
    cuts, width = np.zeros(padded_size(len(series.counts)), bool), candidates.width
    cuts[change_points] = True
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


class Setting:
    """The baseline, variance and spikes of a job's state, and its shared lags.

    Attributes:
        dispersion: The state's phi.
        terms: The terms that the state keeps, or ``None`` if its baseline is flat.
        series: For segments with lags of their own. It is ``earlier`` itself if that is no different.
    """

    def __init__(self, job: Job, earlier: CountSeries, options: Options) -> None:
        self.job, self.options, state = job, options, job.state
        self.dispersion = float(state.dispersion)
        terms = job.candidates.chosen(state.coefficients, state.covariance, state.active)
        self.terms = None if terms.is_flat else terms
        baseline = None if self.terms is None else terms.baseline() / unit_of(terms.baseline())
        (spikes,) = state.spikes.nonzero()
        self.series = earlier.under(baseline, float(state.kappa), spikes, state.means[spikes])

    @cached_property
    def level_series(self) -> CountSeries:
        """The series for segments that are only a level."""
        return self.series.with_shared_alpha(self.job.state.alpha[0, : self.job.state.orders[0]].copy())

    @cached_property
    def segmentation(self) -> Segmentation:
        """The state's segments, with order 0 unless their lags are their own."""
        state = self.job.state
        bounds = self.series.positions.searchsorted([0, *state.cuts.nonzero()[0], state.cuts.size])
        orders = state.orders[: bounds.size - 1] * np.int64(self.job.rules.own_lags)
        return Segmentation(bounds, orders, np.nan)

    def problem(
        self, level_only: bool, previous: Segmentation | None = None, dispersion: float | None = None
    ) -> Problem:
        """The search for one kind of change, at the state's dispersion unless another is given."""
        own, dispersion = criterion_for(self.series.n, self.options), dispersion or self.dispersion
        if not level_only:
            return Problem(self.series, own.at(dispersion), previous)
        criterion = Criterion(own.n, dispersion, 0, 0, np.maximum(own.spans, own.shortest), own.n_changes)
        return Problem(self.level_series, criterion, previous)

    def answer(self, level_only: bool, solution: Solution) -> Answer:
        """A solution of ``problem(level_only)``, with what it stands on."""
        return Answer(self.level_series if level_only else self.series, solution, self.terms)

    def job_for(self, answer: Answer) -> Job:
        """The job that fits the terms, the variance and the spikes again, to an answer's segments."""
        best, (counts, candidates, rules, state) = answer.best, self.job
        cuts, alpha, orders = np.zeros(state.cuts.shape, bool), state.alpha, state.orders
        cuts[answer.series.positions[best.bounds[1:-1]]] = True
        own_lags = answer.series.shared_alpha is None
        if own_lags:
            alpha, orders = np.zeros(alpha.shape, alpha.dtype), np.zeros(orders.shape, orders.dtype)
            alpha[: best.orders.size] = answer.solution.fits.theta[:, 1:]
            orders[: best.orders.size] = best.orders
        rules = rules._replace(own_lags=own_lags, choose=False)
        return Job(counts, candidates, rules, state._replace(cuts=cuts, alpha=alpha, orders=orders))


def own_levels(settings: Sequence[Setting], reason: str) -> list[Answer]:
    """Each state's own steps of level, as an answer."""
    return in_stacks(lambda alike: _own_levels(alike, reason), settings)


def _own_levels(settings: list[Setting], reason: str) -> list[Answer]:
    found = [setting.segmentation for setting in settings]
    gamma = np.concatenate([s.job.state.gamma[: s.segmentation.orders.size] for s in settings])
    # The kernel centres every term but the seasons, whose mean over the series is not quite zero.
    seasons = [0.0 if s.terms is None else s.job.candidates.mean_season(s.terms) for s in settings]
    unit = np.exp(seasons).repeat([best.orders.size for best in found])
    theta = np.zeros((len(gamma), MAX_ORDER + 1))
    theta[:, 0] = np.where(gamma > GAMMA_FLOOR, np.maximum(gamma * unit, GAMMA_FLOOR), GAMMA_FLOOR)
    stack = Stack([setting.level_series for setting in settings], found, [theta])
    deviances = stack.deviances()
    objectives = stack.objectives(deviances, [setting.dispersion for setting in settings])
    fits = map(Fits, *map(stack.split, (deviances, theta, np.ones(len(gamma), bool))))
    answers = []
    for setting, own, history, pearson in zip(
        settings, fits, objectives[:, None], pearsons_of(stack), strict=True
    ):
        outcome = Outcome(setting.segmentation.scoring(float(history[0])), reason, history, history[:, None])
        solution = Solution(outcome, own, setting.dispersion)
        answers.append(Answer(setting.level_series, solution, setting.terms, pearson))
    return answers
