"""The rows and the columns of the filter's regression."""

from typing import NamedTuple

import numpy as np

from gpuinar.inference.fitted import FittedModel
from gpuinar.model.terms import Terms, missed_waves, scaled_columns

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
        level = np.maximum(
            model.level / baseline[:length], floors.repeat(np.diff(model.starts, append=length))
        )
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


def line_columns(blocks: Blocks, start: int, has_slope: bool) -> list[Column]:
    """The level and the slope. A slope of 1 moves the log level by 1 over the history."""
    time = (blocks.positions - start) / (start - blocks.edges[0])
    level = Column("level", np.ones(len(time)), _VAGUE)
    return [level, Column("slope", time, 4.0)] if has_slope else [level]


def event_columns(blocks: Blocks, first: int, is_counted: np.ndarray) -> list[Column]:
    """The step at the window's first position, and the change in the slope for one step of time."""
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
