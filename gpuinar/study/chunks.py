"""The unit of work of a study: some replicates of one cell, simulated and fitted wherever the chunk runs."""

import time
import warnings
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpuinar._version import __version__
from gpuinar.common import GpuinarWarning
from gpuinar.questions import fit as api
from gpuinar.results.answers import Failure
from gpuinar.results.layout import strict
from gpuinar.results.record import grade_all
from gpuinar.results.result import Result
from gpuinar.study.design import KNOWN, TERMS, Cell
from gpuinar.study.detectors import dates_for, detect
from gpuinar.study.simulation.series import Baseline, baseline_of, draw

# A chunk is one batch, and a kill loses the running ones: as large as fills a device, unless that is slow.
_CHUNK_SIZES = {"hybrid": 256, "ga": 8, "exact": 16, "penqlik": 128, "function": 64}
_CHUNK_COUNTS = 2**18
_CARD_FACTOR = 4


class Chunk(NamedTuple):
    cell: Cell
    replicates: range
    seed: int
    device: str | None
    function: Any = None  # the user's own, if the method has one


@dataclass(frozen=True, kw_only=True)
class Run:
    """The fit of one replicate in plain values, as it is stored. A failed one has only the first four.

    ``estimates`` and ``standard_errors`` hold a list for each segment: gamma, then the alphas. ``betas``
    and ``beta_errors`` hold a number for each, or none without feedback. A function that returns
    bare change points has no more than those.
    """

    replicate: int
    release: str
    seconds: float
    error: str | None = None
    change_points: Sequence[int] = ()
    estimates: Sequence[Sequence[float]] = ()
    standard_errors: Sequence[Sequence[float | None]] = ()
    mdl: float | None = None
    dispersion: float | None = None
    annealing_wins: int | None = None
    betas: Sequence[float] = ()
    beta_errors: Sequence[float | None] = ()
    kappa: float = 0.0
    spikes: Sequence[int] = ()
    slopes: Sequence[float] = ()
    firm_points: Sequence[int] | None = None  # None before format 4
    log_ratios: Sequence[float | None] | None = None  # of each change; None before format 5
    intervals: Sequence[Sequence[float | None]] | None = None  # if asked for: of each place, and log ratio

    @property
    def orders(self) -> tuple[int, ...]:
        return tuple(len(segment) - 1 for segment in self.estimates)


def usual_size(cell: Cell, on_card: bool) -> int:
    options = cell.method.options
    size = _CHUNK_SIZES["function" if "function" in options else options.get("method", "hybrid")]
    size = max(1, min(size // (4 if options.get("feedback") else 1), _CHUNK_COUNTS // cell.n))
    return size * (_CARD_FACTOR if on_card else 1)


def stretches_left(replicates: int, done: Container[int], size: int) -> Iterator[range]:
    first = 0
    while first < replicates:
        stop = first
        while stop < min(first + size, replicates) and stop not in done:
            stop += 1
        if stop > first:
            yield range(first, stop)
        first = max(stop, first + 1)


def run_chunk(chunk: Chunk) -> list[Run]:
    """Simulate and fit. Each run is charged an equal share of the time that the fits took."""
    baseline = baseline_of(chunk.cell.scenario, chunk.cell.n, chunk.seed)
    counts = draw(chunk.cell.scenario, baseline, chunk.replicates, chunk.seed)
    started = time.perf_counter()
    # Advice on a single fit is noise where the truth is known and the measures show the effect.
    with warnings.catch_warnings(action="ignore", category=GpuinarWarning):
        results = _fit(counts, baseline, chunk)
    seconds = (time.perf_counter() - started) / len(results)
    grade_all(result for result in results if isinstance(result, Result) and result.change_points)
    return [
        Run(replicate=replicate, release=__version__, seconds=seconds, **_outcome(result, chunk.cell))
        for replicate, result in zip(chunk.replicates, results, strict=True)
    ]


def _fit(counts: np.ndarray, baseline: Baseline, chunk: Chunk) -> list[Any]:
    scenario, options = chunk.cell.scenario, chunk.cell.method.options
    if chunk.function is not None:
        offered = {"exposure": lambda: baseline.exposure, "covariates": baseline.covariate_frame}
        offered["dates"] = partial(dates_for, scenario, chunk.cell.n)
        return detect(chunk.function, counts, offered, options)
    options.pop("intervals", None)
    if chunk.device is not None:
        options["device"] = chunk.device
    if options.get("method") == "penqlik":
        del options["method"]
        return api.penqlik_many(counts, progress=False, **options)
    if options.get("n_changes") == KNOWN:
        options["n_changes"] = len(scenario.regimes) - 1
    if options.get("season") == KNOWN:
        options["season"] = [season.period for season in scenario.seasons]
    for name, values in zip(TERMS, (baseline.exposure, baseline.covariate_frame()), strict=True):
        if options.pop(name, True) and values is not None:
            options[name] = [values] * len(counts)
    return api.fit_many(counts, chunk_size=len(counts), progress=False, **options)


def log_jumps(levels: np.ndarray, points: Sequence[int]) -> list[float]:
    """At each point, the logarithm of the level over what the line before it would have reached."""
    logs = np.log(levels)
    return [logs[at] - 2 * logs[at - 1] + logs[max(at - 2, 0)] for at in points]


def _outcome(result: Any, cell: Cell) -> dict[str, Any]:
    if isinstance(result, Failure):
        return {"error": result.error}
    if not isinstance(result, Result):
        return {"change_points": result}
    segments = result.segments
    with_feedback = segments if result.options.feedback else ()
    outcome = {
        "change_points": result.change_points,
        "estimates": [[segment.gamma, *segment.alpha] for segment in segments],
        "standard_errors": [[segment.gamma_se, *segment.alpha_se] for segment in segments],
        "annealing_wins": result.search.annealing_wins,
        "betas": [segment.beta for segment in with_feedback],
        "beta_errors": [segment.beta_se if segment.beta else None for segment in with_feedback],
        "slopes": [segment.slope for segment in segments],
        "spikes": result.spikes,
        "firm_points": result.firm_points,
    }
    with np.errstate(divide="ignore", invalid="ignore"):
        outcome["log_ratios"] = log_jumps(result.course, result.change_points)
        if cell.method.options.get("intervals"):
            sized = zip(result.intervals(), result.sizes(), strict=True)
            outcome["intervals"] = [[*places, *np.log(size[1:])] for places, size in sized]
    return strict(outcome | {name: float(getattr(result, name)) for name in ("mdl", "dispersion", "kappa")})
