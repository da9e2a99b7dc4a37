"""A whole fit as one task: the chosen search, repeated until the dispersion settles."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpuinar.engine.requests import FitRequest, Fits, Task
from gpuinar.errors import DataError, OptionError
from gpuinar.model.criterion import DISPERSION_FLOOR, Criterion, min_spans
from gpuinar.model.series import CountSeries
from gpuinar.options import Options, sized_for
from gpuinar.progress import Progress
from gpuinar.search.exact import partitioning
from gpuinar.search.genetic.annealing import Autocovariances
from gpuinar.search.genetic.evolution import Evolution
from gpuinar.search.outcome import Outcome
from gpuinar.search.pool import Segmentation, SegmentPool
from gpuinar.search.recombination.recombiner import Recombiner

MAX_GA_LENGTH = 20_000
# With a known number of changes, the scan stores this product several times over.
MAX_LENGTH_TIMES_SEGMENTS = 20_000_000
_MAX_SEARCHES = 20


class Solution(NamedTuple):
    """A search's answer, fitted in float64, and the dispersion it was found under."""

    outcome: Outcome
    fits: Fits
    dispersion: float
    dispersion_settled: bool = True


def criterion_for(n: int, options: Options) -> Criterion:
    """The first criterion of a fit, or an error if the options cannot work on this series."""
    spans = min_spans(options.min_span)
    shortest = int(spans[options.min_order])
    if n < shortest:
        cause = "Pass a longer series" + " or lower min_span or min_order" * bool(shortest > min_spans()[0])
        raise DataError(
            f"The series is too short: it has {n} observations and a segment needs {shortest}. {cause}."
        )
    if options.n_changes is not None and options.n_changes >= n // shortest:
        raise OptionError(
            f"n_changes={options.n_changes} cannot fit: a segment needs {shortest} observations, so {n} "
            f"observations hold at most {n // shortest - 1} changes. Ask for fewer."
        )
    limit = {"ga": MAX_GA_LENGTH, "exact": partitioning.MAX_LENGTH, "penqlik": partitioning.MAX_LENGTH}.get(
        options.method, n
    )
    if n > limit:
        raise OptionError(
            f"method={options.method!r} takes at most {limit:,} observations and this series has {n:,}. "
            "Use gpuinar.fit with method='hybrid'."
        )
    if n * ((options.n_changes or 0) + 1) > MAX_LENGTH_TIMES_SEGMENTS:
        raise OptionError(
            f"With n_changes={options.n_changes}, observations times segments exceeds the limit of "
            f"{MAX_LENGTH_TIMES_SEGMENTS:,}. Leave n_changes out, or fit the series in parts."
        )
    dispersion = 1.0 if isinstance(options.dispersion, str) else options.dispersion
    criterion = Criterion(n, dispersion, options.min_order, options.max_order, spans, options.n_changes)
    return replace(criterion, max_order=int(criterion.highest_order(n)))


def estimate_dispersion(series: CountSeries, segmentation: Segmentation, fits: Fits) -> float:
    """Pearson's chi-square over its degrees of freedom, and at least 0.25."""
    means = series.fitted_means(segmentation.bounds, segmentation.orders, fits.theta)
    chi_square = np.sum((series.response - means) ** 2 / means)
    return max(DISPERSION_FLOOR, float(chi_square / (series.n - np.sum(segmentation.orders + 1))))


def rescore(series: CountSeries, outcome: Outcome, dispersion: str | float) -> Task[Solution]:
    """Fit an outcome's segments in float64. "auto" takes the dispersion from that fit."""
    best = outcome.best
    fits = yield FitRequest(best.bounds[:-1], best.bounds[1:], best.orders, final=True)
    return Solution(
        outcome, fits, estimate_dispersion(series, best, fits) if isinstance(dispersion, str) else dispersion
    )


class Fit:
    """The searches of one series. They share one pool, because fits do not depend on the dispersion."""

    def __init__(self, series: CountSeries, options: Options, progress: Progress) -> None:
        self._series, self._options, self._progress = series, options, progress
        self.criterion = criterion_for(series.n, options)
        self._pool = SegmentPool(series.n)
        self._recombiner = Recombiner(self._pool, progress)

    @cached_property
    def _autocovariances(self) -> Autocovariances:
        return Autocovariances(self._series.response)

    def search(self, criterion: Criterion, previous: Segmentation | None, number: int = 0) -> Task[Outcome]:
        """One search under a fixed dispersion."""
        method, pool, progress = self._options.method, self._pool, self._progress
        if method == "exact":
            return (yield from partitioning.optimum(criterion, progress))
        settings = sized_for(method, self._options.ga)
        autocovariances = self._autocovariances if settings.annealing else None
        # Every search of a fit draws the same numbers, so that only the dispersion separates them.
        evolution = Evolution(pool, criterion, settings, autocovariances, [self._options.seed])
        label = f"Search {number + 1}, dispersion {criterion.dispersion:.3g}"
        if method == "ga":
            progress.begin(label, settings.max_migrations * settings.migration_interval)
            yield from evolution.begin()
            if previous is not None:
                rescored = pool.segmentation(criterion, pool.members(previous))
                if rescored.objective < evolution.best.objective:
                    evolution.adopt(rescored)
            return (yield from evolution.run(progress))
        progress.begin(label)
        recombiner = self._recombiner
        yield from recombiner.begin(criterion, previous)
        yield from recombiner.improve()
        # With "auto", a rough first search only supplies the next dispersion.
        if number > 0 or self._options.dispersion != "auto":
            yield from recombiner.polish()
        others = yield from recombiner.runners_up(settings.islands * settings.population - 1)
        yield from evolution.begin([recombiner.best, *others])
        return (yield from evolution.run(progress, recombiner))

    def solve(self) -> Task[Solution]:
        """Search; with ``dispersion="auto"``, re-estimate and search again until a segmentation repeats."""
        criterion, seen = self.criterion, list[Segmentation]()
        while True:
            outcome = yield from self.search(criterion, seen[-1] if seen else None, len(seen))
            solution = yield from rescore(self._series, outcome, criterion.dispersion)
            settled = self._options.dispersion != "auto" or any(map(outcome.best.same_as, seen))
            if settled or len(seen) + 1 == _MAX_SEARCHES:
                return solution._replace(dispersion_settled=settled)
            seen.append(outcome.best)
            criterion = replace(
                criterion, dispersion=estimate_dispersion(self._series, outcome.best, solution.fits)
            )

    def path(self, max_changes: int) -> Task[list[Solution]]:
        """The best segmentation for each number of changes, all at the dispersion of a free fit."""
        criterion = self.criterion
        if self._options.dispersion == "auto":
            criterion = replace(criterion, dispersion=(yield from self.solve()).dispersion)
        outcomes = []
        if self._options.method == "exact":
            outcomes = yield from partitioning.best_by_count(criterion, max_changes + 1, self._progress)
        for changes in range(len(outcomes), max_changes + 1):
            outcomes.append(
                (yield from self.search(replace(criterion, n_changes=changes), None, changes + 1))
            )
        solutions = []
        for outcome in outcomes:
            solutions.append((yield from rescore(self._series, outcome, criterion.dispersion)))
        return solutions
