"""Whether each change is firm: whether it still pays when the level may drift and the noise may linger."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gpuinar.engine.devices import select_devices
from gpuinar.engine.launch import in_halves
from gpuinar.engine.scheduler import Job, padded, run_jobs
from gpuinar.inference.drift import kernel as drift_kernel
from gpuinar.inference.drift.kernel import FilterDesign, FilterRows, Origins, Priors, Selection, drifts_for
from gpuinar.inference.drift.layout import MOST_BEFORE, Blocks, History, WorkingLogs, squared_shares
from gpuinar.inference.fitted import FittedModel
from gpuinar.model import size_class, tuning

# Many changes are graded so many at a time, with so many neighbours on either side.
_AT_ONCE, _NEIGHBOURS = 10, 2
_FIXED_PAIRS = 2  # a line, and two smooth curves


class Grade(NamedTuple):
    firm: tuple[bool, ...]  # for each change
    # The variances of one step of the log level's random walk, and of its slope's, beside the firm changes.
    level_drift: float
    slope_drift: float

    def drift_over(self, steps: float) -> float:
        return float(np.sqrt(self.level_drift * steps + self.slope_drift * steps**3 / 3))


class _Part(NamedTuple):
    """Some segments of a series, and the changes among them that it grades."""

    design: FilterDesign
    first: int
    graded: range
    block: float  # the positions in a row


def _blocks(bounds: np.ndarray) -> Blocks:
    """Nearly equal runs, with an edge at each of these bounds."""
    span = bounds[-1] - bounds[0]
    size = -(-span // (MOST_BEFORE - len(bounds) * (span > MOST_BEFORE)))
    runs = [np.linspace(a, b, max(round((b - a) / size), 1), endpoint=False) for a, b in pairwise(bounds)]
    edges = np.append(np.concatenate(runs).round().astype(int), bounds[-1])
    return Blocks(edges, len(edges) - 1, size)


def _lifts(history: History) -> np.ndarray:
    """The factor on each segment's level. A logarithm near 0 is too uncertain to show a step from nothing."""
    model = history.model
    means = history.level * history.baseline[history.is_row].mean()
    beside = np.maximum(np.append(0, means[model.starts[1:] - 1]), np.append(means[model.starts[1:]], 0))
    lowest = np.minimum(beside / tuning.LARGEST_SPARSE_STEP, 1)
    return np.maximum(lowest / np.maximum.reduceat(means, model.starts), 1)


def _design(history: History, bounds: np.ndarray, slopes: np.ndarray, lifts: np.ndarray) -> FilterDesign:
    blocks, kappa = _blocks(bounds), history.model.series.kappa
    positions, span = blocks.positions, bounds[-1] - bounds[0]
    weights = np.where(history.is_row[positions], history.baseline[positions], 0)
    level = history.level[positions] * lifts.repeat(np.diff(bounds))
    lifted = history.counts[positions] + weights * (level - history.level[positions])
    counts = np.where(weights > 0, lifted, 0)
    totals, offsets, pilot = map(blocks.sums, (counts, weights, weights * level))
    kappas = kappa * squared_shares(blocks, weights)
    logs = WorkingLogs.of(totals, offsets, pilot, kappas, blocks.before)

    # Growth by a fixed number a step is a sharp curve in logarithms, so it has a column of its own.
    time = (positions - bounds[0]) / span
    line = np.polyval(np.polyfit(time, level, 1, w=1 / level), time)
    columns = [np.ones(span), time - 0.5, 4 * (time - 0.5) ** 2, np.log(np.maximum(line, level.min()))]
    variances, log_odds = [100.0, 4.0, *tuning.CURVE_VARIANCES], [0.0] * 4
    for at, slope, bend in zip(bounds[1:-1] - bounds[0], slopes[:-1], np.diff(slopes) * span, strict=True):
        step = np.log(level[at] / level[at - 1]) - slope
        has_step, has_bend = abs(step) > 1e-6, bend != 0
        columns += [(time >= time[at]) * has_step, np.maximum(time - time[at], 0) * has_bend]
        variances += [max(step**2, 0.01), max(bend**2, 0.01)]
        price = np.log(span) + tuning.FIRM_PRICES[int(has_step) + 2 * int(has_bend)]
        log_odds += [-price, 0.0]
    width = size_class(len(columns), 8)
    values = np.pad(blocks.means(np.column_stack(columns), weights), ((0, 0), (0, width - len(columns))))
    values[:, 3] -= values[:, 3].mean()
    response = logs.response - np.average(logs.response, weights=logs.precision)
    columns_of_rows = (padded(each, MOST_BEFORE) for each in (response, logs.noise, values))
    rows = FilterRows._make([*columns_of_rows, None, None])
    odds = padded(np.array(log_odds), width)
    priors = Priors(padded(np.array(variances), width, 1.0), odds != 0, odds, None, None)
    origins = Origins(np.array([blocks.before]), None)
    return FilterDesign(rows, priors, origins, drifts_for(blocks.before, True), logs.unit, logs.least_scale)


def _parts(model: FittedModel) -> Iterator[_Part]:
    history, count, rows = History.of(model), model.n_changes, model.series.positions
    bounds, lifts = np.array([rows[0], *model.starts[1:], rows[-1] + 1]), _lifts(history)
    at_once = _AT_ONCE if count > _AT_ONCE + 2 * _NEIGHBOURS else max(count, 1)
    slopes = np.zeros(count + 1) if model.course is None else model.course.slopes
    for start in range(0, max(count, 1), at_once):
        graded = range(start, min(start + at_once, count))
        first, stop = max(start - _NEIGHBOURS, 0), min(graded.stop + _NEIGHBOURS, count) + 1
        design = _design(history, bounds[first : stop + 1], slopes[first:stop], lifts[first:stop])
        yield _Part(design, first, graded, (bounds[stop] - bounds[first]) / design.origins.row[0])


def _changes_otherwise(model: FittedModel) -> np.ndarray:
    """Whether each change is in the weekly pattern or clearly in the lags, which no drift could mimic."""
    if model.level_only or not model.n_changes:
        return np.isin(range(model.n_changes), list(model.patterns))
    # Neighbouring lags stand in for each other, so it is their running sums that are compared.
    gaps = np.diff(model.theta[:, 1:].cumsum(axis=1), axis=0)
    chance = 2 * np.log(model.series.n) * (1 / model.lengths[1:] + 1 / model.lengths[:-1])
    return (gaps**2).max(axis=1) > chance


def _drift(part: _Part, selection: Selection) -> tuple[float, float]:
    """That of the point in the middle of the posterior."""
    drifts = part.design.drifts
    order = np.argsort(selection.scales * drifts.variance_over(part.design.origins.row[0] / 10))
    point = order[np.searchsorted(selection.weights[order].cumsum(), 0.5)]
    scale = selection.scales[point]
    return scale * drifts.level[point] / part.block, scale * drifts.slope[point] / part.block**3


def grades(models: Sequence[FittedModel]) -> list[Grade]:
    """Each model's grade, in one batch. None depends on the others."""
    parts = [list(_parts(model)) for model in models]
    kernel = partial(drift_kernel.select_changes, fixed=_FIXED_PAIRS)
    designs = [part.design for each in parts for part in each]
    jobs = [Job(kernel, design, drift_kernel.POINTS * len(design.priors.variance) // 4) for design in designs]
    selections = iter(in_halves(partial(run_jobs, devices=select_devices(models[0].device)), jobs))
    graded = []
    for model, its_parts in zip(models, parts, strict=True):
        firm, drifts = _changes_otherwise(model), []
        for part, selection in zip(its_parts, selections, strict=False):
            firm[part.graded] |= selection.is_kept[_FIXED_PAIRS - part.first + np.array(part.graded, int)]
            drifts.append(_drift(part, selection))
        graded.append(Grade(tuple(firm.tolist()), *np.median(drifts, axis=0).tolist()))
    return graded
