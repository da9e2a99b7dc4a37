"""The unit of work of a study: some replicates of one cell, simulated and fitted wherever the chunk runs."""

import time
import warnings
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpuinar._version import __version__
from gpuinar.engine.devices import select_devices
from gpuinar.errors import GpuinarError, GpuinarWarning
from gpuinar.result import Failure, Result
from gpuinar.simulation.baselines import baseline_of
from gpuinar.simulation.series import draw
from gpuinar.study.design import Cell
from gpuinar.study.methods import KNOWN

# A kill loses the running chunks, so slow methods and long series get small ones.
_CHUNK_SIZES = {"hybrid": 32, "ga": 2, "exact": 4, "penqlik": 4}
_CHUNK_COUNTS = 200_000


class Chunk(NamedTuple):
    """Work to do."""

    cell: Cell
    replicates: range
    seed: int


@dataclass(frozen=True, kw_only=True)
class Run:
    """The fit of one replicate in plain values, as it is stored. A failed one has only the first four.

    ``estimates`` and ``standard_errors`` hold a list for each segment: gamma, then the alphas.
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

    @property
    def orders(self) -> tuple[int, ...]:
        """The order of each fitted segment."""
        return tuple(len(segment) - 1 for segment in self.estimates)


def chunks_left(cell: Cell, seed: int, done: Container[int], chunk_size: int | None) -> Iterator[Chunk]:
    """Chunks that cover the cell's replicates apart from those ``done``."""
    usual = _CHUNK_SIZES[cell.method.options.get("method", "hybrid")]
    size = chunk_size or max(1, min(usual, _CHUNK_COUNTS // cell.n))
    first = 0
    while first < cell.replicates:
        stop = first
        while stop < min(first + size, cell.replicates) and stop not in done:
            stop += 1
        if stop > first:
            yield Chunk(cell, range(first, stop), seed)
        first = max(stop, first + 1)


def run_chunk(chunk: Chunk) -> list[Run]:
    """Simulate and fit. Each run is charged an equal share of the time that the fits took."""
    counts = draw(
        chunk.cell.scenario,
        baseline_of(chunk.cell.scenario, chunk.cell.n, chunk.seed),
        chunk.replicates,
        chunk.seed,
    )
    started = time.perf_counter()
    # Advice on a single fit is noise where the truth is known and the measures show the effect.
    with warnings.catch_warnings(action="ignore", category=GpuinarWarning):
        results = _fit(counts, chunk.cell)
    seconds = (time.perf_counter() - started) / len(results)
    return [
        Run(replicate=replicate, release=__version__, seconds=seconds, **_outcome(result))
        for replicate, result in zip(chunk.replicates, results, strict=True)
    ]


def _fit(counts: np.ndarray, cell: Cell) -> list[Result | Failure]:
    from gpuinar import api  # Here, so that simulating does not load the searches.

    options = cell.method.options
    if options.get("n_changes") == KNOWN:
        options["n_changes"] = len(cell.scenario.regimes) - 1
    if options.get("method") != "penqlik":
        return api.fit_many(list(counts), progress=False, **options)
    del options["method"]
    select_devices(options.get("device"))  # A missing device must stop the study, not be saved as failures.
    results: list[Result | Failure] = []
    for number, series in enumerate(counts):
        try:
            results.append(api.penqlik(series, progress=False, **options))
        except GpuinarError as error:
            results.append(Failure(number, str(error)))
    return results


def _outcome(result: Result | Failure) -> dict[str, Any]:
    if isinstance(result, Failure):
        return {"error": result.error}
    return {
        "change_points": [int(point) for point in result.change_points],
        "estimates": [[float(segment.gamma), *segment.alpha.tolist()] for segment in result.segments],
        # JSON has no NaN or infinity.
        "standard_errors": [
            [float(error) if np.isfinite(error) else None for error in (segment.gamma_se, *segment.alpha_se)]
            for segment in result.segments
        ],
        "mdl": float(result.mdl),
        "dispersion": float(result.dispersion),
        "annealing_wins": int(result.search.annealing_wins),
    }
