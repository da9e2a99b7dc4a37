"""From a fit and a window after it to the filter's rows, its columns and the kernel's arrays."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from gpuinar.engine.devices import select_devices
from gpuinar.engine.launch import in_halves
from gpuinar.engine.scheduler import Job, padded, run_jobs
from gpuinar.inference.drift import kernel
from gpuinar.inference.drift.kernel import FilterDesign, FilterRows, Origins, Priors
from gpuinar.inference.fitted import FittedModel
from gpuinar.model import Terms, missed_waves, pearson_dispersion, scaled_columns, size_class

MOST_BEFORE = 256
_MOST_AFTER = 512
# A window is cut into at least so many blocks.
_FEWEST_AFTER = 12


class Window(NamedTuple):
    """Positions: the history is ``[:start]``, a roll-out ``[start:first]``, and ``[first:stop]`` counts."""

    start: int
    first: int
    stop: int


class History(NamedTuple):
    """A fit, on a calendar that may run on past its counts. Arrays are by position."""

    model: FittedModel
    terms: Terms
    counts: np.ndarray  # NaN where missing or closed
    baseline: np.ndarray  # 0 where closed
    level: np.ndarray  # for a unit of baseline, with half an event in a segment that had none
    is_row: np.ndarray

    @classmethod
    def of(cls, model: FittedModel, terms: Terms | None = None) -> "History":
        """``terms`` are the model's, carried on."""
        series, length = model.series, len(model.series.counts)
        terms = terms or model.terms or Terms(length=length)
        baseline = terms.baseline()
        floors = 0.5 / model.totals(baseline[series.positions])
        floors = floors.repeat(np.diff(model.starts, append=length))
        level = np.maximum(model.level / baseline[:length], floors)
        counts = np.pad(series.counts, (0, terms.length - length), constant_values=np.nan)
        is_row = np.zeros(terms.length, bool)
        is_row[series.positions] = True
        level = np.pad(level, (0, terms.length - length), "edge")
        return cls(model, terms, counts, baseline * ~terms.closed, level, is_row)


class Blocks(NamedTuple):
    """Runs of positions. The event is on an edge."""

    edges: np.ndarray
    before: int  # the blocks before the event
    size: int

    @property
    def after(self) -> int:
        return len(self.edges) - 1 - self.before

    @property
    def positions(self) -> np.ndarray:
        return np.arange(self.edges[0], self.edges[-1])

    @property
    def centres(self) -> np.ndarray:
        return (self.edges[:-1] + self.edges[1:] - 1) / 2

    @property
    def follow_up(self) -> "Blocks":
        return Blocks(self.edges[self.before :], 0, self.size)

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Over each block, of values that have a row for each of ``positions``."""
        return np.add.reduceat(values, self.edges[:-1] - self.edges[0], axis=0)

    def means(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The same for weighted means of columns. A block without weight has its plain mean."""
        weights = np.where(self.each(self.sums(weights)) > 0, weights, 1)
        return self.sums(values * weights[:, None]) / self.sums(weights)[:, None]

    def each(self, values: np.ndarray) -> np.ndarray:
        return values.repeat(np.diff(self.edges), axis=0)


def blocks_for(counts: np.ndarray, window: Window) -> Blocks:
    """Periods are joined only to take in more of the history, and no more than the window allows.

    What a year's total may do depends on how the series wanders from month to month, not from day to day.
    """
    history = counts[: window.start]
    before = window.start - int(np.argmax(~np.isnan(history)))
    after = window.stop - window.start
    # Rare events need a long history, whatever the window.
    allowed = max(after / _FEWEST_AFTER, 1 / np.nanmean(history))
    size = int(np.ceil(max(min(before / MOST_BEFORE, allowed), min(after / _MOST_AFTER, before // 20))))
    last = int(np.flatnonzero(~np.isnan(history))[-1]) + 1
    size = max(size, -(-2 * (window.start - last) // MOST_BEFORE))  # A gap must not use up the rows.
    rows = min(-(-before // size), MOST_BEFORE)
    edges = window.start + size * np.arange(-rows, -(-after // size) + 1)
    return Blocks(np.clip(edges, 0, window.stop), rows, size)


_VAGUE = 100.0
_MOST_TERMS, _MOST_CHANGES = 40, 6
# A term whose error is below this share of a row's noise is taken as known.
_NEGLIGIBLE = 0.01
FEWEST_FOR_A_SLOPE = 3
_WAVE = 0.2  # the usual height of a yearly wave, in logs


class Column(NamedTuple):
    kind: str  # "level", "slope", "term", "wave", "step", "bend", "control", "event step" or "event bend"
    values: np.ndarray
    variance: float
    odds: float | None = None  # that it matters, if it may not
    place: int = 0  # a change's position, or a control's number


def line_columns(blocks: Blocks, start: int, has_slope: bool, odds: float | None) -> list[Column]:
    """The level and the slope. A slope of 1 moves the log level by 1 over the history."""
    time = (blocks.positions - start) / (start - blocks.edges[0])
    level = Column("level", np.ones(len(time)), _VAGUE)
    return [level, Column("slope", time, 4.0, odds)] if has_slope else [level]


def event_columns(blocks: Blocks, first: int, is_counted: np.ndarray) -> list[Column]:
    since = blocks.positions - first
    step = Column("event step", 1.0 * (since >= 0), _VAGUE)
    if np.count_nonzero(blocks.sums(1.0 * is_counted)[blocks.before :]) < FEWEST_FOR_A_SLOPE:
        return [step]
    return [step, Column("event bend", np.maximum(since, 0.0), _VAGUE / since[-1] ** 2)]


def term_columns(history: History, blocks: Blocks, weights: np.ndarray) -> list[Column]:
    """Corrections to the fit's seasons, holidays and covariates, whose errors must be in the interval.

    Their prior is what the rows cannot show: contrasts inside blocks, and any history before the first.
    ``weights`` is the precision of each position's log count, and 0 outside the history.
    """
    terms = history.terms
    if not terms.coefficients.size:
        return []
    values, ranges = scaled_columns(terms.columns_at(blocks.positions), weights)
    means = blocks.means(values, weights)
    inside = values - blocks.each(means)
    precision = inside.T @ (inside * weights[:, None]) + np.eye(len(ranges)) / 4
    earlier = np.sum(history.counts[: blocks.edges[0]] >= 0) / np.sum(history.counts >= 0)
    if earlier:
        # A pattern drifts, so old counts are given a quarter of their weight.
        covariance = np.nan_to_num(terms.covariance) * np.outer(ranges, ranges)
        precision += earlier / 4 * np.linalg.pinv(covariance, hermitian=True)
    precisions, axes = np.linalg.eigh(precision)
    reach = ((means @ axes) ** 2).max(axis=0) / precisions * blocks.sums(weights).max()
    kept = [j for j in np.argsort(-reach)[:_MOST_TERMS] if reach[j] > _NEGLIGIBLE]
    return [Column("term", values @ axes[:, j], 1 / precisions[j]) for j in kept]


def wave_columns(history: History, blocks: Blocks, year: float | None) -> list[Column]:
    """The first yearly waves that the fit left out. A short history can neither prove nor exclude them."""
    waves = missed_waves(history.terms, year) if history.model.options.season == "auto" else []
    return [
        Column("wave", values, (_WAVE / wave.harmonics[0]) ** 2, 1.0)
        for wave in waves
        if 2 * wave.harmonics[0] * blocks.size <= wave.period
        for values in wave.columns(blocks.positions).T
    ]


def change_columns(
    model: FittedModel, blocks: Blocks, log_level: np.ndarray, run: np.ndarray
) -> list[Column]:
    """The fit's largest steps and bends, and a step into ``run``. Each must stand out from the drift."""
    positions, slopes, sized = blocks.positions, model.slopes, []
    span, odds = blocks.edges[blocks.before] - blocks.edges[0], 1 / blocks.before
    for change, start in enumerate(model.starts[1:].tolist()):
        if start <= blocks.edges[1]:
            continue
        since, at = positions - start, start - positions[0]
        step = log_level[at] - log_level[at - 1] - slopes[change]
        bend = (slopes[change + 1] - slopes[change]) * span
        if abs(step) > 1e-6:
            sized.append((abs(step), Column("step", 1.0 * (since >= 0), max(step**2, 1), odds, start)))
        if bend:
            column = Column("bend", np.maximum(since, 0) / span, max(bend**2, 4), odds, start)
            sized.append((abs(bend) * model.lengths[change : change + 2].min() / span / 2, column))
    if run.size:
        sized.append((np.inf, Column("step", 1.0 * (positions >= run[0]), 4.0, odds, int(run[0]))))
    return [column for _, column in sorted(sized, key=lambda pair: -pair[0])[: 2 * _MOST_CHANGES]]


FALSE_DATES = 10
# The outlooks are from the false dates, then from the event, and then from the end of the window.
AT_EVENT, AT_END = FALSE_DATES, FALSE_DATES + 1
_LEAST_DISPERSION = 0.25
_FEWEST_ROWS = 10


class FilterLayout(NamedTuple):
    """A design, and what is needed to read the kernel's answer. Arrays by position cover the blocks."""

    design: FilterDesign
    ahead: int  # the rows that the kernel looks ahead, as a size class
    blocks: Blocks
    columns: list[Column]
    baseline: np.ndarray  # by position: the count that a response of 0 stands for
    is_counted: np.ndarray  # by position: observed, and not in the roll-out
    totals: np.ndarray  # by block: the counts
    squares: np.ndarray  # by block: the sum of its positions' squared shares of it
    false_dates: np.ndarray  # the rows of those that there is room for
    false_rows: int  # the length of their windows
    shortfall: float  # by which the mean response is below the log of the mean
    scatter: float  # the variance of the response about the fit's level
    dispersion: float  # of single counts about that level
    model: FittedModel


def _last_run(history: History) -> np.ndarray:
    """Two or more spikes that end the history, which may be a change too recent for a segment."""
    series = history.model.series
    run = series.spikes[series.spikes > series.positions[-1]]
    return run if len(run) > 1 else run[:0]


def _line_through(counts: np.ndarray, baseline: np.ndarray) -> np.ndarray:
    """The means of a Poisson regression on time, held back where the counts are too few to show a slope."""
    time, total = np.linspace(-0.5, 0.5, len(counts)), max(counts.sum(), 0.5)
    slopes = np.linspace(-8, 8, 161)
    sums = np.exp(np.outer(slopes, time)) @ baseline
    best = np.argmax(slopes * (counts @ time) - counts.sum() * np.log(sums) - slopes**2 / 8)
    return baseline * np.exp(slopes[best] * time) * total / sums[best]


def _false_dates(is_seen: np.ndarray, after: int) -> tuple[np.ndarray, int]:
    """Rows spread over the last two thirds of the history, each with a window that ends before the event."""
    rows, seen = len(is_seen), np.flatnonzero(is_seen)
    length = max(min(after, len(seen) // 4), 1)
    usable = seen[max(len(seen) // 3, _FEWEST_ROWS) :]
    usable = usable[usable + length <= rows]
    picks = np.linspace(len(usable) - 1, 0, min(FALSE_DATES, len(usable))).round().astype(int)
    return np.unique(usable[picks]), length


def _origins(false_dates: np.ndarray, blocks: Blocks, has_choices: bool) -> Origins:
    idle = np.zeros(FALSE_DATES - len(false_dates), np.int64)
    rows = np.concatenate([idle, false_dates, [blocks.before, blocks.before + blocks.after]])
    rounds = np.where(rows > 0, 3 if has_choices else 1, 0)
    rounds[[len(idle), AT_EVENT]] = 8 if has_choices else 2
    return Origins(rows, rounds)


def _priors(columns: list[Column], blocks: Blocks, width: int) -> Priors:
    def known_from(column: Column) -> int:
        if column.kind in ("step", "bend"):
            return int(np.searchsorted(blocks.edges, column.place, side="right"))
        return blocks.before + 1 if column.kind.startswith("event") else 0

    return Priors(
        padded(np.array([column.variance for column in columns], float), width, 1.0),
        padded(np.array([column.odds is not None for column in columns]), width),
        padded(np.log([column.odds or 1.0 for column in columns]), width),
        padded(np.array(list(map(known_from, columns))), width),
        padded(np.array([column.kind == "bend" for column in columns]) / blocks.before, width),
    )


class WorkingLogs(NamedTuple):
    response: np.ndarray  # the log rate; where counts are small, it is linear about a pilot
    precision: np.ndarray  # 0 for a block without counts
    unit: float  # the variance of a typical block of the history
    least_scale: float

    @classmethod
    def of(
        cls, totals: np.ndarray, offsets: np.ndarray, pilot: np.ndarray, kappa: np.ndarray, before: int
    ) -> "WorkingLogs":
        """From each block's counts, baseline, expected counts and kappa. The history is ``[:before]``."""
        is_seen = offsets > 0
        pilot, offsets = np.where(is_seen, [pilot, offsets], 1)
        past = np.flatnonzero(is_seen[:before])
        dispersion = max(pearson_dispersion(totals[past], pilot[past], kappa[past]), 1)
        centre = totals + (pilot - totals) / (dispersion * (1 + kappa * pilot) + 1e-6)
        centre = np.maximum(centre, 1e-3 * np.minimum(pilot, 1))
        response = np.where(is_seen, np.log(centre / offsets) + totals / centre - 1, 0)
        precision = np.where(is_seen, pilot / (1 + kappa * pilot), 0)
        return cls(response, precision, 1 / precision[past].mean(), _LEAST_DISPERSION / pilot[past].mean())

    @property
    def noise(self) -> np.ndarray:
        """Each block's variance in units, or 0."""
        return np.divide(1 / self.unit, self.precision, out=0 * self.precision, where=self.precision > 0)


def squared_shares(blocks: Blocks, weights: np.ndarray) -> np.ndarray:
    totals = blocks.sums(weights)
    return np.divide(blocks.sums(weights**2), totals**2, out=np.ones(len(totals)), where=totals > 0)


def layout_of(
    history: History,
    window: Window,
    counts: np.ndarray,
    year: float | None,
    controls: Callable[..., list[Column]] = lambda *_: [],
    is_calm: bool = False,
) -> FilterLayout:
    """The rows of the history, and all that is said of the follow-up but its response, use no later count.

    ``controls(history, blocks, response, is_fitted)`` gives any further columns. If the history
    ``is_calm``, a slope must show itself, and cannot drift.
    """
    model, kappa = history.model, history.model.series.kappa
    level, is_fitted = history.level.copy(), history.is_row.copy()
    if (run := _last_run(history)).size:
        is_fitted[run] = True
        level[run[0] :] = max(history.counts[run].sum(), 0.5) / history.baseline[run].sum()
    blocks = blocks_for(history.counts, window)
    positions, before = blocks.positions, blocks.before
    level, is_fitted, counts = level[positions], is_fitted[positions], counts[positions]
    is_counted = ~np.isnan(counts) & ((positions < window.start) | (positions >= window.first))
    is_used = is_fitted | (is_counted & (positions >= window.first))
    usual = level[is_fitted][-1]
    baseline, level = history.baseline[positions] * usual, level / usual

    weights = np.where(is_used, baseline, 0)
    totals, offsets = blocks.sums(np.where(is_used, counts, 0)), blocks.sums(weights)
    pilot = blocks.sums(np.where(is_fitted, weights * level, 0))
    pilot[before:] = _line_through(totals[before:], offsets[before:])
    squares = squared_shares(blocks, weights)
    logs = WorkingLogs.of(totals, offsets, pilot, kappa * squares, before)

    means, has_slope = baseline * level, model.options.trend is not False
    single = max(pearson_dispersion(counts[is_fitted], means[is_fitted], kappa), _LEAST_DISPERSION)
    columns = [
        *line_columns(blocks, window.start, has_slope, 1.0 if is_calm else None),
        *event_columns(blocks, window.first, is_counted & (baseline > 0)),
        *term_columns(history, blocks, is_fitted * means / (1 + kappa * means) / single),
        *wave_columns(history, blocks, year),
        *change_columns(model, blocks, np.log(level), run),
        *controls(history, blocks, logs.response, is_fitted),
    ]
    ahead, width = size_class(blocks.after, 32, 4), size_class(len(columns), 16, 2)
    values = np.zeros((len(offsets), width))
    values[:, : len(columns)] = blocks.means(np.column_stack([column.values for column in columns]), weights)
    rows = FilterRows(logs.response, logs.noise, values, blocks.sums(baseline * is_counted), kappa * squares)
    false_dates, false_rows = _false_dates(offsets[:before] > 0, blocks.after)
    design = FilterDesign(
        FilterRows(*(padded(field, MOST_BEFORE + 2 * ahead) for field in rows)),
        _priors(columns, blocks, width),
        _origins(false_dates, blocks, any(column.odds for column in columns)),
        kernel.drifts_for(before, has_slope and not is_calm),
        logs.unit,
        logs.least_scale,
    )
    past = np.flatnonzero(offsets[:before])
    departure = logs.response[past] - np.log(pilot[past] / offsets[past])
    shortfall = float(np.average(totals[past] / pilot[past] - 1 - departure, weights=logs.precision[past]))
    scatter = float(np.average(departure**2, weights=logs.precision[past]))
    by_row = baseline, is_counted, blocks.sums(np.where(is_counted, counts, 0)), squares
    return FilterLayout(
        design, ahead, blocks, columns, *by_row, false_dates, false_rows, shortfall, scatter, single, model
    )


def outlooks_of(layouts: Sequence[FilterLayout], device: str | None) -> list[kernel.Outlook]:
    kernels = [partial(kernel.look_ahead, ahead=each.ahead) for each in layouts]
    sizes = [kernel.POINTS * len(each.design.priors.variance) // 4 for each in layouts]
    jobs = list(map(Job, kernels, [each.design for each in layouts], sizes))
    return in_halves(partial(run_jobs, devices=select_devices(device)), jobs)
