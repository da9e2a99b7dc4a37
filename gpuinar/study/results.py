"""The result of a study: the paper's measures with their Monte Carlo errors, as tidy tables."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise, permutations
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gpuinar.common import OptionError, number, one_of, pd, printable
from gpuinar.results.answers import Displayed
from gpuinar.results.layout import Content, Table
from gpuinar.results.plots import canvas
from gpuinar.study.chunks import Run, log_jumps
from gpuinar.study.curves import curves
from gpuinar.study.design import Cell, Design, Method
from gpuinar.study.simulation.scenarios import Scenario

_MDL_TIE = 1e-6
_HEADLINES = {
    "f1": "F1 within 5% of the length",
    "detection right": "The share of fits with the right changes, each within that margin",
    "seconds": "Seconds a fit",
}


class Mean(NamedTuple):
    """A Monte Carlo estimate. It is NaN without replicates, and its standard error is NaN with one."""

    value: float
    se: float
    replicates: int


class Distances(NamedTuple):
    """Between the true and the estimated changes, as shares of the length."""

    zeta_missed: float  # from the true change that is farthest from any estimate
    zeta_spurious: float  # from the estimate that is farthest from any true change
    distance: float  # the paper's d: the mean from a true change to the nearest estimate


class Target(NamedTuple):
    """A true value. ``segment`` counts from 1; location j is the change that ends segment j."""

    quantity: str
    segment: int | None
    lag: int | None
    truth: float


Row = tuple[str, int | None, int | None, str, Mean]  # quantity, segment, lag, statistic


def mean_of(values: ArrayLike) -> Mean:
    sample = np.asarray(values, float)
    count = len(sample)
    se = sample.std(ddof=1) / math.sqrt(count) if count > 1 else math.nan
    return Mean(float(sample.mean()) if count else math.nan, float(se), count)


def distances(true: Sequence[int], estimated: Sequence[int], n: int) -> Distances:
    """The distance to an empty set is 1, the whole length; from an empty set it is 0."""
    gaps = np.abs(np.subtract.outer(np.asarray(true, float), np.asarray(estimated, float))) / n
    missed, spurious = gaps.min(axis=1, initial=1), gaps.min(axis=0, initial=1)
    mean = missed.sum() / max(len(true), 1)
    return Distances(float(missed.max(initial=0)), float(spurious.max(initial=0)), float(mean))


def margin_in_steps(margin: float, n: int) -> float:
    steps = number("margin", margin, 0, math.inf, "a number of periods or, below 1, a share of the length")
    return steps * n if steps < 1 else steps


def matches(true: Sequence[int], estimated: Sequence[int], margin: float) -> list[tuple[int, int]]:
    """As many pairs of a true change and an estimate within the margin as there can be, the closest first."""
    from scipy.optimize import linear_sum_assignment

    gaps = np.abs(np.subtract.outer(np.asarray(true, float), np.asarray(estimated, float)))
    pairs = zip(*linear_sum_assignment(np.where(gaps <= margin, gaps, 1e12)), strict=True)
    return [(i, j) for i, j in pairs if gaps[i, j] <= margin]


def covering(true: Sequence[int], estimated: Sequence[int], n: int) -> float:
    """Each true segment's best Jaccard index with an estimated one, averaged over the positions."""
    starts, stops = np.array([0, *estimated]), np.array([*estimated, n])
    total = 0.0
    for start, stop in pairwise([0, *true, n]):
        shared = np.minimum(stop, stops) - np.maximum(start, starts)
        total += (stop - start) * np.max(shared / (np.maximum(stop, stops) - np.minimum(start, starts)))
    return total / n


def _detection(cell: Cell, runs: list[Run], margin: float) -> Iterator[Row]:
    """Sizes and intervals are judged at the changes that were detected, and sizes in logarithms."""
    true = cell.scenario.change_points_at(cell.n)
    samples = defaultdict[tuple[str, str], list](list, {("detection", "right"): [], ("detection", "f1"): []})
    jumps = log_jumps(cell.scenario.course_at(cell.n), true)
    for run in runs:
        pairs = matches(true, run.change_points, margin_in_steps(margin, cell.n))
        found = len(run.change_points)
        samples["detection", "right"].append(len(pairs) == found == len(true))
        samples["detection", "precision"] += [len(pairs) / found] if found else []
        samples["detection", "recall"] += [len(pairs) / len(true)] if true else []
        samples["detection", "f1"].append(2 * len(pairs) / (found + len(true)) if found or true else 1)
        samples["covering", "mean"].append(covering(true, run.change_points, cell.n))
        for i, j in pairs:
            if run.log_ratios and (log_ratio := run.log_ratios[j]) is not None:
                samples["size", "bias"].append(log_ratio - jumps[i])
            ends = np.array(run.intervals[j] if run.intervals else [], float).reshape(-1, 2)
            for name, truth, (low, high) in zip(("place", "size"), (true[i], jumps[i]), ends, strict=False):
                samples[f"{name}_interval", "coverage"].append(not (truth < low or truth > high))
                samples[f"{name}_interval", "width"] += [high - low] if np.isfinite(high - low) else []
    for (name, statistic), sample in samples.items():
        yield name, None, None, statistic, mean_of(sample)


def targets(cell: Cell, runs: list[Run]) -> list[Target]:
    """Every location, order and parameter of the scenario; beta, kappa and slopes if it has them."""
    points = cell.scenario.change_points_at(cell.n)
    locations = [Target("location", segment, None, point / cell.n) for segment, point in enumerate(points, 1)]
    if _are_bare(runs):
        return locations
    is_flat = cell.scenario.slopes is None
    growth = np.split(np.ones(cell.n) if is_flat else cell.scenario.growth_at(cell.n), points)
    for segment, regime in enumerate(cell.scenario.regimes, 1):
        locations.append(Target("order", segment, None, regime.order))
        locations += [Target("alpha", segment, lag, alpha) for lag, alpha in enumerate(regime.alpha, 1)]
        locations.append(Target("gamma", segment, None, regime.gamma * growth[segment - 1].mean()))
        if (slopes := cell.scenario.slopes) is not None:
            locations.append(Target("slope", segment, None, slopes[segment - 1] + cell.scenario.trend))
        if _has_feedback(cell):
            locations.append(Target("beta", segment, None, regime.beta))
    if cell.scenario.kappa:
        locations.append(Target("kappa", None, None, cell.scenario.kappa))
    return locations


def _are_bare(runs: list[Run]) -> bool:
    """Whether a user's function gave change points alone."""
    return any(run.error is None and not run.estimates for run in runs)


def _has_feedback(cell: Cell) -> bool:
    return cell.method.options.get("feedback") or any(regime.beta for regime in cell.scenario.regimes)


def with_right_changes(cell: Cell, runs: list[Run]) -> list[Run]:
    changes = len(cell.scenario.regimes) - 1
    return [run for run in runs if run.error is None and len(run.change_points) == changes]


def estimate(run: Run, target: Target, n: int) -> tuple[float, float | None]:
    """The run's estimate and its standard error, if it has one. A lag beyond the fitted order counts as 0."""
    if target.segment is None:
        return run.kappa, None
    segment, position = target.segment - 1, target.lag or 0
    if target.quantity == "location":
        return run.change_points[segment] / n, None
    if target.quantity == "order":
        return run.orders[segment], None
    if target.quantity == "slope":
        return run.slopes[segment], None
    if target.quantity == "beta":
        return (run.betas[segment], run.beta_errors[segment]) if run.betas else (0.0, None)
    if position > run.orders[segment]:
        return 0.0, None
    return run.estimates[segment][position], run.standard_errors[segment][position]


def summarise(cell: Cell, runs: list[Run], margin: float) -> Iterator[Row]:
    """The measures that apply to a cell. Failed runs count in the first and the last only."""
    yield "failed", None, None, "rate", mean_of([run.error is not None for run in runs])
    fitted = [run for run in runs if run.error is None]
    yield from _selection(cell, fitted)
    yield from _detection(cell, fitted, margin)
    matched = with_right_changes(cell, fitted)
    for target in targets(cell, runs):
        errors = np.array([estimate(run, target, cell.n)[0] - target.truth for run in matched])
        yield *target[:3], "bias", mean_of(errors)
        yield *target[:3], "mse", mean_of(errors**2)
        if target.quantity == "beta":
            yield *target[:3], "chosen", mean_of([estimate(run, target, cell.n)[0] > 0 for run in matched])
    spikes = {position for spike in cell.scenario.spikes for position in spike.at(cell.n)}
    if spikes and not _are_bare(runs):
        shares = [len(spikes.intersection(run.spikes)) / len(spikes) for run in fitted]
        yield "spikes", None, None, "found", mean_of(shares)
        yield "spikes", None, None, "spurious", mean_of([len(set(run.spikes) - spikes) for run in fitted])
    true = cell.scenario.change_points_at(cell.n)
    gaps = [distances(true, run.change_points, cell.n) for run in fitted]
    for name in Distances._fields:
        yield name, None, None, "mean", mean_of([getattr(gap, name) for gap in gaps])
    has_ga = cell.method.options.get("method") == "ga" or cell.method.options.get("ga") is not None
    for name in () if _are_bare(runs) else ("mdl", "dispersion", "annealing_wins")[: 2 + has_ga]:
        yield name, None, None, "mean", mean_of([getattr(run, name) for run in fitted])
    yield "seconds", None, None, "mean", _mean_time(runs)


def compare_mdl(first: list[Run], second: list[Run]) -> Iterator[tuple[str, Mean]]:
    others = {run.replicate: run.mdl for run in second if run.mdl is not None}
    paired = [run for run in first if run.mdl is not None and run.replicate in others]
    gaps = np.array([(run.mdl or 0) - others[run.replicate] for run in paired])
    yield "lower", mean_of(gaps < -_MDL_TIE)
    yield "equal", mean_of(np.abs(gaps) <= _MDL_TIE)
    yield "higher", mean_of(gaps > _MDL_TIE)
    yield "difference", mean_of(gaps)


def _selection(cell: Cell, runs: list[Run]) -> Iterator[Row]:
    orders = cell.scenario.orders
    excess = np.array([len(run.change_points) + 1 - len(orders) for run in runs])
    yield from _rates("changes", None, excess)
    yield "changes", None, None, "bias", mean_of(excess)
    yield "changes", None, None, "mse", mean_of(excess**2)
    if graded := [len(run.firm_points) for run in runs if run.firm_points is not None]:
        yield from _rates("firm_changes", None, np.subtract(graded, len(orders) - 1))
    if _are_bare(runs):
        return
    yield "all_orders", None, None, "right", mean_of([run.orders == orders for run in runs])
    for j, order in enumerate(orders):
        # As in the paper's Table 6: the j-th fitted segment of every run, and too low where there is none.
        misses = [run.orders[j] - order if j < len(run.orders) else -1 for run in runs]
        yield from _rates("order", j + 1, np.array(misses))


def _rates(quantity: str, segment: int | None, excess: np.ndarray) -> Iterator[Row]:
    for statistic, happened in (("under", excess < 0), ("right", excess == 0), ("over", excess > 0)):
        yield quantity, segment, None, statistic, mean_of(happened)


def _mean_time(runs: list[Run]) -> Mean:
    """The runs of a chunk share one timing, so the standard error comes from the spread between chunks."""
    seconds = [run.seconds for run in runs]
    overall = mean_of(seconds)
    excess = [sum(value - overall.value for value in chunk) for _, chunk in groupby(seconds)]
    return overall._replace(se=mean_of(excess).se * len(excess) / max(len(runs), 1))


_CELL = {"scenario": str, "n": "int64", "method": str}
_TARGET = {"quantity": str, "segment": "Int64", "lag": "Int64"}
_MEAN = {"statistic": str, "value": float, "se": float, "replicates": "int64"}
_RUN = {
    "replicate": "int64",
    "error": "string",
    "true_changes": "int64",
    "seconds": float,
    "changes": "Int64",
    "change_points": object,
    "orders": object,
    **dict.fromkeys((*Distances._fields, "mdl", "dispersion"), float),
    "annealing_wins": "Int64",
    "firm_points": object,
}


@dataclass(frozen=True, eq=False, repr=False)
class Study(Displayed):
    """What ``run_study`` and ``load_study`` return. Each table is a new pandas DataFrame."""

    _design: Design
    _runs: dict[Cell, list[Run]]

    @property
    def scenarios(self) -> tuple[Scenario, ...]:
        """The processes that were simulated."""
        return self._design.scenarios

    @property
    def sizes(self) -> tuple[int, ...]:
        """The lengths of the series."""
        return self._design.sizes

    @property
    def methods(self) -> tuple[Method, ...]:
        """The methods that fitted them, with any defaults that have changed since the study was begun."""
        return self._design.methods

    @property
    def seed(self) -> int:
        """Replicate i of a cell is row i of ``simulate(scenario, n, replicates=..., seed=seed)``."""
        return self._design.seed

    @property
    def complete(self) -> bool:
        """Whether every replicate has been run. If not, the tables cover those that have."""
        return all(len(runs) == cell.replicates for cell, runs in self._runs.items())

    def summary(self, margin: float = 0.05) -> pd.DataFrame:
        """One row a measure and cell: its ``value``, its Monte Carlo ``se`` and the ``replicates`` behind it.

        ``quantity``, ``segment``, ``lag`` and ``statistic`` name the measure. Bias and MSE of locations,
        orders and parameters are over the runs with the right number of changes. A change is detected if an
        estimate lies within ``margin``: so many periods or, below 1, that share of the length.
        """
        measures = ((cell, row) for cell, runs in self._runs.items() for row in summarise(cell, runs, margin))
        rows = ((*cell.label, *row[:4], *row[4]) for cell, row in measures)
        return _frame(rows, _CELL | _TARGET | _MEAN)

    def table(self, measure: str = "f1", *, margin: float = 0.05, format: str | None = None) -> Any:
        """One measure with its error, with a column for each method. A ``format`` gives text.

        ``measure`` is a quantity and a statistic of ``summary``, such as "size bias" or "alpha mse 2 1" with
        its segment and lag; or "precision", "recall", "f1", "covering" or "seconds".
        """
        table = _wide(measure_rows(self, measure, margin))
        if format is None:
            return table
        from tabulate import tabulate

        one_of("format", format, ("markdown", "latex"))
        cells = [table.reset_index().columns, *table.reset_index().itertuples(index=False)]
        texts = [[f"{cell:g}" if isinstance(cell, float) else str(cell) for cell in row] for row in cells]
        if format == "markdown":
            texts = [[re.sub(r"[\\|<*_`\[]", r"\\\g<0>", text) for text in row] for row in texts]
        style = "pipe" if format == "markdown" else "latex_booktabs"
        return tabulate(texts, "firstrow", style, disable_numparse=True)

    def _picture(self) -> bytes | None:
        return canvas.as_png(curves, measure_rows(self, "f1")) if any(self._runs.values()) else None

    def _content(self, max_rows: int | None) -> Content:
        tables, summary = [], self.summary()
        for measure, note in _HEADLINES.items():
            frame = _wide(measure_rows(self, measure, summary=summary)).reset_index()
            columns = {printable(name): list(map(printable, values)) for name, values in frame.items()}
            tables.append(Table(columns, f"{note}, with its standard error."))
        done, total = sum(map(len, self._runs.values())), self._design.fits
        return Content(f"A study of {done:,} of {total:,} fits", [], tables, {"Seed": str(self.seed)}, [], [])

    def runs(self) -> pd.DataFrame:
        """One row a replicate and cell: the segmentation, its distances from the truth, or the ``error``."""
        rows = (_run_row(cell, run) for cell, runs in self._runs.items() for run in runs)
        return _frame(rows, _CELL | _RUN)

    def estimates(self) -> pd.DataFrame:
        """One row a true location, order or parameter, for each run with the right number of changes."""
        rows = []
        for cell, runs in self._runs.items():
            wanted = targets(cell, runs)
            for run in with_right_changes(cell, runs):
                rows += [(*cell.label, run.replicate, *each, *estimate(run, each, cell.n)) for each in wanted]
        values = dict.fromkeys(("truth", "estimate", "se"), float)
        return _frame(rows, _CELL | {"replicate": "int64"} | _TARGET | values)

    def comparisons(self) -> pd.DataFrame:
        """How often ``method`` has a lower, equal or higher MDL than ``other``, and the mean difference.

        Only methods with one fixed dispersion and no kappa are paired: other MDL values differ in scale.
        """
        rows = (
            (*first.label, second.method.name, statistic, *mean)
            for first, second in permutations(self._runs, 2)
            if first.label[:2] == second.label[:2] and _share_a_scale(first.method, second.method)
            for statistic, mean in compare_mdl(self._runs[first], self._runs[second])
        )
        return _frame(rows, _CELL | {"other": str} | _MEAN)

    def __repr__(self) -> str:
        done, total = sum(map(len, self._runs.values())), sum(cell.replicates for cell in self._runs)
        return (
            f"Study(scenarios={[scenario.name for scenario in self.scenarios]}, sizes={list(self.sizes)}, "
            f"methods={[method.name for method in self.methods]}, runs={done} of {total})"
        )


def measure_rows(study: Study, measure: str, margin: float = 0.05, summary: Any = None) -> pd.DataFrame:
    """One measure of each cell that has it. A scenario of a grid goes by its family and its parameters."""
    rows = study.summary(margin) if summary is None else summary
    words = rows[["quantity", "statistic", "segment", "lag"]].astype("string").fillna("")
    parts = words.agg(" ".join, axis=1)
    names = parts.str.strip().str.replace(r"^detection (?!right)| mean$", "", regex=True)
    if not (is_wanted := names.eq(measure) | parts.str.strip().eq(measure)).any():
        raise OptionError(f"The study has no measure {measure!r}. Choose from {', '.join(names.unique())}.")
    rows = rows[is_wanted].reset_index(drop=True)
    grid = {scenario.name: scenario.parameters or {} for scenario in study.scenarios}
    families = [name.rsplit(" (", 1)[0] if grid[name] else name for name in rows["scenario"]]
    parameters = pd.DataFrame([grid[name] for name in rows["scenario"]])
    values = rows[["n", "method", "value", "se"]]
    return pd.concat([pd.Series(families, name="scenario"), parameters, values], axis=1)


def _wide(rows: pd.DataFrame) -> pd.DataFrame:
    cells = map("{:.3f} ({:.3f})".format, rows["value"], rows["se"])
    texts = pd.Series(cells, pd.MultiIndex.from_frame(rows.iloc[:, :-2])).str.replace("nan", "-")
    order = texts.index.droplevel("method").unique()
    return texts.unstack(fill_value="-").reindex(order)[rows["method"].unique()]


def _share_a_scale(first: Method, second: Method) -> bool:
    if "negative-binomial" in (first.options.get("variance"), second.options.get("variance")):
        return False
    return first.options.get("dispersion", "auto") == second.options.get("dispersion", "auto") != "auto"


def _run_row(cell: Cell, run: Run) -> tuple[Any, ...]:
    true = cell.scenario.change_points_at(cell.n)
    row = (*cell.label, run.replicate, run.error, len(true), run.seconds)
    if run.error is not None:
        return row + (None,) * (len(_CELL | _RUN) - len(row))
    estimate = (len(run.change_points), tuple(run.change_points), run.orders or None)
    gaps = distances(true, run.change_points, cell.n)
    firm = None if run.firm_points is None else tuple(run.firm_points)
    return (*row, *estimate, *gaps, run.mdl, run.dispersion, run.annealing_wins, firm)


def _frame(rows: Iterable[tuple[Any, ...]], columns: dict[str, Any]) -> pd.DataFrame:
    return pd.DataFrame(list(rows), columns=list(columns)).astype(columns)
