"""The verbs: ``fit``, ``fit_many``, ``score``, ``path`` and ``penqlik``."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gpuinar.common import DataError, GpuinarError, OptionError, Progress, progress_bar, waiting, whole_number
from gpuinar.course import scoring
from gpuinar.course.answers import Answer
from gpuinar.data.positions import positions_of
from gpuinar.model import MAX_ORDER, Options, checked_segmentation, min_spans, options_of, takes_options
from gpuinar.questions.fit.batches import Solved, assemble, fit_batch, searchable
from gpuinar.questions.inputs import Given, Labelled, each_given, known_count, prepare
from gpuinar.questions.many import Batched
from gpuinar.results.answers import Failure, warn_caller
from gpuinar.results.overview import Overview
from gpuinar.results.result import Path, Result
from gpuinar.segments.exact import penalised
from gpuinar.segments.problem import Problem, criterion_for


def fitting(options: Options) -> Batched[Labelled]:
    return Batched(partial(searchable, options=options), partial(fit_batch, options=options), options.device)


@takes_options()
def fit(
    counts: Any, *, exposure: Any = None, covariates: Any = None, progress: bool | None = None, **options: Any
) -> Result:
    """Find the changes in a count series, and each segment's order and parameters, by least MDL.

    Args:
        counts: A list, NumPy or JAX array, or pandas Series of non-negative whole numbers. NaN is missing.
            Or a DataFrame that holds one series, and any columns that the next two name.
        exposure: What each count is out of, such as a population. A Series is aligned by its index.
        covariates: A DataFrame or an array, with a row for each count. Categories become indicators.
        {options}
        progress: Show a progress bar. By default only on long runs, on a terminal or in a notebook.

    >>> import gpuinar
    >>> result = gpuinar.fit(gpuinar.example("seatbelts"))
    >>> len(result.change_points), result.seasons
    (1, (12.0,))
    """
    result = fitting(options_of(fit, options)).one(Given(None, counts, exposure, covariates), progress)
    warn_caller([result])
    return result


def fit_many(
    series: Any,
    *,
    group: Hashable = None,
    column: Hashable = None,
    time: Hashable = None,
    exposure: Any = None,
    covariates: Any = None,
    chunk_size: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> Overview:
    """Fit many series in shared device batches. Each gets the result that ``fit`` would give it.

    The answer is a list, which also has lookup by name, ``summary``, ``to_frame`` and ``changes_frame``.
    A series that cannot be fitted gets a ``Failure`` in its place; test ``result.ok``.

    Args:
        series: A 2-D array with one series a row; a list, iterator or dict of series of any lengths; a wide
            DataFrame with one series a column; or a long DataFrame with ``group=``.
        group, column, time: The DataFrame columns that hold the series' names, the counts and the times.
        exposure, covariates: Columns of the DataFrame; or a list, or a dict by name, with an entry for each
            series; or one that serves all.
        chunk_size: The most series in memory at once. By default 256, or 1,024 on a card.
            It changes no result.
        executor: A Dask ``distributed.Client`` or a ``concurrent.futures.Executor`` to fit the chunks.
        progress, options: As for ``fit``.

    >>> import gpuinar
    >>> [result.ok for result in gpuinar.fit_many([gpuinar.example("coal"), [2, -3]])]
    [True, False]
    """
    question = fitting(options_of(fit, options))
    named = each_given(series, exposure, covariates, group=group, column=column, time=time)
    results = Overview(question.each(named, progress, known_count(series), chunk_size, executor))
    warn_caller(results)
    return results


@takes_options(
    *("model", "season", "holidays", "trend", "variance", "spikes", "changes", "feedback"),
    *("dispersion", "missing", "device"),
    dispersion=1,
)
def score(
    counts: Any,
    change_points: Iterable[Any],
    orders: Iterable[int] | None = None,
    *,
    exposure: Any = None,
    covariates: Any = None,
    **options: Any,
) -> Result:
    """Fit a given segmentation and give its MDL: by default the paper's, at a dispersion of 1.

    A change point is a position, or the date or label at which a segment starts. Without ``orders``, each
    segment takes its best. The options are ``fit``'s; with ``dispersion="auto"`` it chooses as ``fit`` does.

    >>> import gpuinar
    >>> round(gpuinar.score(gpuinar.example("coal"), [39], [1, 1]).mdl, 1)
    69.5
    """
    settings = options_of(score, options, method="given", min_order=0)
    data = prepare(Given(None, counts, exposure, covariates), settings)
    criterion_for(data.series.n, settings)
    observed, length = data.series.positions, len(data.series.counts)
    points = positions_of(change_points, data.index, length)
    given = orders is not None
    orders = orders if given else [1] * (len(points) + 1)
    # Lags that all segments share ask nothing of any one segment's length.
    spans = np.full(MAX_ORDER + 1, settings.shortest(data.series.n))
    positions, checked = checked_segmentation(points, orders, observed, length, spans)
    if np.ptp(checked) and not settings.has_segments:
        raise OptionError(
            f"With changes='level' or trend='bends' all segments have one order, not {checked.tolist()}. "
            "Give equal orders, or none."
        )
    if np.ptp(checked) or not settings.has_course or data.series.n < min_spans()[checked[0]]:
        checked_segmentation(points, checked, observed, length, min_spans())
    with waiting("Fitting"):
        answer = scoring.score(data.case, positions, checked if given else None, settings)
    (result,) = assemble([Solved(data, answer, change_points=positions)], settings)
    warn_caller([result])
    return result


def path(
    counts: Any,
    *,
    max_changes: int = 5,
    exposure: Any = None,
    covariates: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> tuple[Result, ...]:
    """The best segmentation for each number of changes from 0 to ``max_changes``, or to the most that fit.

    All share the dispersion, baseline, variance and spikes that ``fit`` settles on, so their MDLs compare.
    The options are those of ``fit``; with ``method="exact"`` every entry is proven best for its number.

    >>> import gpuinar
    >>> [len(result.change_points) for result in gpuinar.path(gpuinar.example("coal"), max_changes=2)]
    [0, 1, 2]
    """
    checked = options_of(fit, options)
    most = whole_number("max_changes", max_changes, 0)
    if checked.n_changes is not None:
        raise OptionError("A path covers every number of changes. Use max_changes in place of n_changes.")
    if checked.min_change:
        raise OptionError("A path covers every number of changes, small ones too. Leave min_change out.")
    data = prepare(Given(None, counts, exposure, covariates), checked)
    most = min(most, data.series.n // checked.shortest(data.series.n) - 1)
    criterion_for(data.series.n, replace(checked, n_changes=max(most, 0)))
    with progress_bar(progress) as bar:
        answers = scoring.path(data.case, most, checked, bar)
    results = Path(
        assemble([Solved(data, answer)], replace(checked, n_changes=changes))[0]
        for changes, answer in enumerate(answers)
    )
    warn_caller(results)
    return results


@takes_options("min_span", "missing", "device")
def penqlik(
    counts: Any,
    *,
    order: int = 1,
    penalty: str | float = "slope",
    max_changes: int | None = None,
    progress: bool | None = None,
    **options: Any,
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
    question = _penalised(order=order, penalty=penalty, max_changes=max_changes, **options)
    result = question.one(Given(None, counts), progress)
    warn_caller([result])
    return result


def penqlik_many(
    series: Iterable[Any], progress: bool | None = False, **options: Any
) -> list[Result | Failure]:
    """``penqlik`` on each series, in batches. Studies use it."""
    return _penalised(**options).each((Given(None, counts) for counts in series), progress)


def _penalised(
    *, order: int = 1, penalty: str | float = "slope", max_changes: int | None = None, **shared: Any
) -> Batched[Labelled]:
    order = whole_number("order", order, 0, MAX_ORDER)
    plain: dict[str, Any] = {"model": "plain", "dispersion": 1, "min_order": order, "max_order": order}
    options = options_of(penqlik, shared, method="penqlik", **plain)

    def check(given: Given) -> Labelled:
        data = prepare(given, options)
        if not data.case.terms.is_flat:
            raise DataError("penQLIK takes no exposure or covariates. Pass the counts alone, or use fit.")
        penalised.settings(criterion_for(data.size, options), penalty, max_changes)
        return data

    def answer(batch: Sequence[Labelled], progress: Progress) -> list[Result | GpuinarError]:
        problems = [Problem(data.series, criterion_for(data.size, options)) for data in batch]
        outcomes = penalised.search(problems, penalty, max_changes, options, progress)
        solved = [
            Solved(data, Answer(data.series, outcome[0]), penalty=outcome[1])
            for data, outcome in zip(batch, outcomes, strict=True)
            if not isinstance(outcome, GpuinarError)
        ]
        results = iter(assemble(solved, options))
        return [outcome if isinstance(outcome, GpuinarError) else next(results) for outcome in outcomes]

    return Batched(check, answer, options.device)
