"""The verbs: ``fit``, ``fit_many``, ``score``, ``path`` and ``penqlik``."""

import warnings
from collections.abc import Hashable, Iterable, Iterator, Sequence, Sized
from dataclasses import fields, replace
from typing import Any

import numpy as np

from gpuinar.assembly import WARNING, assemble
from gpuinar.checks import one_of, whole_number
from gpuinar.engine.devices import select_devices
from gpuinar.errors import GpuinarError, GpuinarWarning, OptionError
from gpuinar.ga_settings import GASettings
from gpuinar.inputs import Labelled, each_series, prepare
from gpuinar.model.criterion import MAX_ORDER, min_spans
from gpuinar.options import METHODS, Options, checked_segmentation
from gpuinar.progress import Progress, progress_bar
from gpuinar.result import Failure, Result
from gpuinar.search import driver
from gpuinar.search.exact import penalised
from gpuinar.search.outcome import Segmentation
from gpuinar.search.problem import Problem, criterion_for

# Observations in one chunk of `fit_many`. This bounds its memory, whatever `chunk_size` is.
_CHUNK_ROWS = 2**17


def _options(**options: Any) -> Options:
    known = [field.name for field in fields(Options)]
    for name in options.keys() - known:
        raise OptionError(f"There is no option {name!r}. The options are {', '.join(known)}.")
    one_of("method", options.get("method", "hybrid"), METHODS)
    checked = Options(**options)
    select_devices(checked.device)
    return checked


def _warn(results: Sequence[Result | Failure]) -> None:
    """Repeat the results' first warning to the caller of the public function, once."""
    notes = [[n for n in r.notes if n.startswith(WARNING)] for r in results if isinstance(r, Result)]
    if warned := [found for found in notes if found]:
        scope = f"{len(warned)} of {len(results)} results have a warning in .notes. " * (len(results) > 1)
        warnings.warn(
            scope + " ".join(n.removeprefix(WARNING) for n in warned[0]), GpuinarWarning, stacklevel=3
        )


def _fit_batch(batch: Sequence[Labelled], options: Options, progress: Progress) -> list[Result]:
    problems = [Problem(data.series, criterion_for(data.series.n, options)) for data in batch]
    solutions = driver.settle(problems, options, progress)
    return [assemble(data, solution, options) for data, solution in zip(batch, solutions, strict=True)]


def fit(
    counts: Any,
    *,
    method: str = "hybrid",
    dispersion: str | float = "auto",
    min_order: int = 1,
    max_order: int = MAX_ORDER,
    n_changes: int | None = None,
    min_span: int | None = None,
    missing: str = "skip",
    seed: int = 0,
    ga: GASettings | None = None,
    device: str | None = None,
    precision: str = "float64",
    progress: bool | None = None,
) -> Result:
    """Find the changes in a count series, and each segment's order and parameters, by least MDL.

    Args:
        counts: A list, NumPy or JAX array, or pandas Series of non-negative whole numbers. NaN is missing.
        method: "hybrid" (fast, nearly always optimal), "exact" (proven optimal) or "ga" (the paper's).
        dispersion: The phi that divides the quasi log-likelihood. 1 is the paper's criterion, which assumes
            Poisson variance; "auto" estimates it from the Pearson residuals.
        min_order, max_order: The range of autoregressive orders, within 0 to 20.
        n_changes: The number of changes, if it is known.
        min_span: The fewest observations in a segment, where that is more than its order needs (10 to 50).
        missing: "skip" leaves missing observations out; "zero" reads them as zeros.
        seed: One seed gives one answer.
        ga: Settings of the genetic algorithm, for "hybrid" and "ga".
        device: "cpu", "gpu", or one device such as "gpu:1". By default, all of JAX's default devices.
        precision: "float32" searches in single precision; the answer is fitted again in float64.
        progress: Show a progress bar. By default only on long runs, on a terminal or in a notebook.

    >>> import gpuinar
    >>> gpuinar.fit([1, 0, 2, 1, 0] * 8 + [9, 7, 12, 8, 10] * 8, max_order=1).change_points
    (40,)
    """
    options = _options(
        method=method,
        dispersion=dispersion,
        min_order=min_order,
        max_order=max_order,
        n_changes=n_changes,
        min_span=min_span,
        missing=missing,
        seed=seed,
        ga=ga,
        device=device,
        precision=precision,
    )
    with progress_bar(progress) as bar:
        results = _fit_batch([prepare(counts, missing)], options, bar)
    _warn(results)
    return results[0]


def _chunks(
    named: Iterable[tuple[Hashable, Any]], options: Options, size: int
) -> Iterator[list[Labelled | Failure]]:
    chunk: list[Labelled | Failure] = []
    rows = 0
    for name, counts in named:
        try:
            data = prepare(counts, options.missing, name)
            criterion_for(data.series.n, options)
        except GpuinarError as error:
            chunk.append(Failure(name, str(error)))
            continue
        if len(chunk) >= size or rows + data.series.n > _CHUNK_ROWS:
            yield chunk
            chunk, rows = [], 0
        chunk.append(data)
        rows += data.series.n
    yield chunk


def fit_many(
    series: Any,
    *,
    group: Hashable = None,
    column: Hashable = None,
    time: Hashable = None,
    chunk_size: int = 64,
    progress: bool | None = None,
    **options: Any,
) -> list[Result | Failure]:
    """Fit many series in shared device batches. Each gets the result that ``fit`` would give it.

    A series that cannot be fitted gets a ``Failure`` in its place; test ``result.ok``.

    Args:
        series: A 2-D array with one series a row; a list, iterator or dict of series of any lengths; a wide
            DataFrame with one series a column; or a long DataFrame with ``group=``.
        group, column, time: The DataFrame columns that hold the series' names, the counts and the times.
        chunk_size: The most series in memory at once. It changes no result.
        progress, options: As for ``fit``.

    >>> import gpuinar
    >>> [result.ok for result in gpuinar.fit_many([[2, 3, 1, 2] * 10, [2, -3]])]
    [True, False]
    """
    checked, size = _options(**options), whole_number("chunk_size", chunk_size, 1)
    named = each_series(series, group=group, column=column, time=time)
    total = len(series) if isinstance(series, Sized) and not hasattr(series, "columns") else None
    results: list[Result | Failure] = []
    with progress_bar(progress, "Series", total) as bar:
        for chunk in _chunks(named, checked, size):
            batch = [item for item in chunk if isinstance(item, Labelled)]
            fitted = iter(_fit_batch(batch, checked, Progress()) if batch else ())
            results += [next(fitted) if isinstance(item, Labelled) else item for item in chunk]
            bar.advance(len(chunk))
    _warn(results)
    return results


def score(
    counts: Any,
    change_points: Iterable[int],
    orders: Iterable[int],
    *,
    dispersion: str | float = 1,
    missing: str = "skip",
    device: str | None = None,
) -> Result:
    """Fit a given segmentation and give its MDL. ``dispersion="auto"`` estimates phi from that fit.

    >>> import gpuinar
    >>> round(gpuinar.score(gpuinar.example("coal"), [39], [1, 1]).mdl, 1)
    69.5
    """
    options = Options(method="given", dispersion=dispersion, min_order=0, missing=missing, device=device)
    data = prepare(counts, missing)
    criterion_for(data.series.n, options)
    observed, length = data.series.positions, len(data.series.counts)
    positions, checked = checked_segmentation(change_points, orders, observed, length, min_spans())
    bounds = np.concatenate([[0], np.searchsorted(observed, positions), [data.series.n]])
    given = Segmentation(bounds, checked, np.nan)
    (solution,) = driver.given([Problem(data.series, criterion_for(data.series.n, options), given)], options)
    if dispersion == "auto":
        solution = solution._replace(dispersion=driver.estimate_dispersion(data.series, given, solution.fits))
    result = assemble(data, solution, options, change_points=positions)
    _warn([result])
    return result


def path(
    counts: Any, *, max_changes: int = 5, progress: bool | None = None, **options: Any
) -> tuple[Result, ...]:
    """The best segmentation for each number of changes from 0 to ``max_changes``, or to the most that fit.

    All share one dispersion, so their MDLs can be compared: with "auto", the one that ``fit`` settles on.
    The options are those of ``fit``; with ``method="exact"`` every entry is proven best for its number.

    >>> import gpuinar
    >>> [len(result.change_points) for result in gpuinar.path(gpuinar.example("coal"), max_changes=2)]
    [0, 1, 2]
    """
    checked, most = _options(**options), whole_number("max_changes", max_changes, 0)
    if checked.n_changes is not None:
        raise OptionError("A path covers every number of changes. Use max_changes in place of n_changes.")
    data = prepare(counts, checked.missing)
    most = min(most, data.series.n // criterion_for(data.series.n, checked).shortest - 1)
    criterion_for(data.series.n, replace(checked, n_changes=most))
    problem = Problem(data.series, criterion_for(data.series.n, checked))
    with progress_bar(progress) as bar:
        if checked.dispersion == "auto":
            dispersion = driver.settle([problem], checked, bar)[0].dispersion
            problem = Problem(data.series, replace(problem.criterion, dispersion=dispersion))
        solutions = driver.path(problem, most, checked, bar)
    results = tuple(
        assemble(data, solution, replace(checked, n_changes=changes))
        for changes, solution in enumerate(solutions)
    )
    _warn(results)
    return results


def penqlik(
    counts: Any,
    *,
    order: int = 1,
    penalty: str | float = "slope",
    max_changes: int | None = None,
    min_span: int | None = None,
    missing: str = "skip",
    device: str | None = None,
    progress: bool | None = None,
) -> Result:
    """Diop and Kengne's penQLIK: the exact minimum of ``-2 L + penalty * segments`` at one fixed order.

    Args:
        penalty: A number, "log" (log n), "cube-root" (n^(1/3)) or "slope" (the slope heuristic).
        max_changes: The most changes to consider. By default 15 for "slope", and otherwise no limit.
        counts, min_span, missing, device, progress: As for ``fit``.

    The result's ``penalty`` is the one used. Its ``mdl`` is that of the segmentation at dispersion 1, which
    penQLIK does not minimise, so ``proven_optimal`` is false.

    >>> import gpuinar
    >>> gpuinar.penqlik(gpuinar.example("coal"), penalty=15).change_points
    (39,)
    """
    order = whole_number("order", order, 0, MAX_ORDER)
    options = Options(
        method="penqlik",
        dispersion=1,
        min_order=order,
        max_order=order,
        min_span=min_span,
        missing=missing,
        device=device,
    )
    data = prepare(counts, missing)
    criterion = criterion_for(data.series.n, options)
    with progress_bar(progress) as bar:
        (found,) = penalised.search([Problem(data.series, criterion)], penalty, max_changes, options, bar)
    if isinstance(found, GpuinarError):
        raise found
    result = assemble(data, found[0], options, penalty=found[1])
    _warn([result])
    return result
