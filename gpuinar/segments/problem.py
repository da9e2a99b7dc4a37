"""What every search is given, and what it returns."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpuinar.common import DataError, OptionError
from gpuinar.model import CountSeries, Criterion, Options, min_spans
from gpuinar.segments.fitter.host import Fitter
from gpuinar.segments.fitter.pqml import Fits

# A smaller fall in the objective is rounding.
IMPROVEMENT = 1e-6


class Segmentation(NamedTuple):
    """A segmentation in rows, and the objective: its MDL plus ``saturated_likelihood / dispersion``."""

    bounds: np.ndarray  # (segments + 1,): 0, the change points, n
    orders: np.ndarray  # (segments,)
    objective: float
    betas: np.ndarray | None = None  # (segments,), with feedback

    def same_as(self, other: "Segmentation") -> bool:
        return self.bounds.tolist() == other.bounds.tolist() and self.orders.tolist() == other.orders.tolist()


class Outcome(NamedTuple):
    """The best segmentation of one search, and how the search went. Histories hold the objective."""

    best: Segmentation
    stop_reason: str
    history: np.ndarray = np.empty(0)  # (generations + 1,)
    island_history: np.ndarray = np.empty((0, 0))  # (generations + 1, islands)
    annealing_wins: int = 0
    proven_optimal: bool = False


class Solution(NamedTuple):
    outcome: Outcome
    fits: "Fits"
    dispersion: float
    dispersion_settled: bool = True
    effort: tuple[int, int] = (0, 0)  # segments fitted, and waits for a device

    def after(self, earlier: "Solution") -> "Solution":
        if earlier.effort == (0, 0):
            return self
        return self._replace(effort=(self.effort[0] + earlier.effort[0], self.effort[1] + earlier.effort[1]))


_MAX_LENGTHS = {"ga": 20_000, "exact": 10_000, "penqlik": 10_000}
# With a known number of changes, the scan stores this product several times over.
MAX_LENGTH_TIMES_SEGMENTS = 20_000_000


class Problem(NamedTuple):
    """One search, at a fixed dispersion, baseline and variance."""

    series: CountSeries
    criterion: Criterion
    previous: Segmentation | None = None  # admissible; the answer is no worse. Its objective is not read.
    rough: bool = False  # the answer only supplies the next dispersion
    whole: int = 0  # if the series is a piece of a longer one, the rows of that


@lru_cache(maxsize=1024)
def criterion_for(n: int, options: Options) -> Criterion:
    dispersion = 1.0 if options.dispersion == "auto" else options.dispersion
    method, n_changes = options.method, options.n_changes
    least = options.shortest(n)
    spans = min_spans(options.min_span)
    shortest = int(spans[options.min_order])
    if n < shortest:
        cause = "Pass a longer series"
        cause += " or lower min_span or min_order" if shortest > min_spans()[0] else ""
        raise DataError(f"The series is too short: {n} counts, and a segment needs {shortest}. {cause}.")
    if n_changes is not None and n_changes >= n // least:
        raise OptionError(
            f"n_changes={n_changes} cannot fit: a segment needs {least} observations, so {n} "
            f"observations hold at most {n // least - 1} changes. Ask for fewer."
        )
    limit = _MAX_LENGTHS.get(method, n)
    if n > limit:
        raise OptionError(
            f"method={method!r} takes at most {limit:,} observations and this series has {n:,}. "
            "Use gpuinar.fit with method='hybrid'."
        )
    if n * ((n_changes or 0) + 1) > MAX_LENGTH_TIMES_SEGMENTS:
        raise OptionError(
            f"With n_changes={n_changes}, observations times segments exceeds the limit of "
            f"{MAX_LENGTH_TIMES_SEGMENTS:,}. Leave n_changes out, or fit the series in parts."
        )
    spans.flags.writeable = False
    criterion = Criterion(n, float(dispersion), options.min_order, options.max_order, spans, n_changes)
    return replace(criterion, max_order=int(criterion.highest_order(n)))


def refit_all(
    problems: Sequence[Problem], outcomes: Sequence[tuple[Outcome, tuple[int, int]]], options: Options
) -> list[Solution]:
    if not problems:
        return []
    bests = [outcome.best for outcome, _ in outcomes]
    sizes = [len(best.orders) for best in bests]
    segments = np.hstack([[best.bounds[:-1], best.bounds[1:], best.orders] for best in bests])
    fitter = Fitter([problem.series for problem in problems], options.device)
    fits = fitter.fit(segments[0], segments[1], segments[2], np.repeat(range(len(bests)), sizes))
    by_series = map(Fits, *(np.split(field, np.cumsum(sizes)[:-1]) for field in fits))
    return [
        Solution(outcome, fit, problem.criterion.dispersion, effort=(fitted + len(fit.theta), waits + 1))
        for problem, (outcome, (fitted, waits)), fit in zip(problems, outcomes, by_series, strict=True)
    ]
