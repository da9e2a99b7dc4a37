"""The rows and the columns of the counterfactual's regression."""

from typing import NamedTuple

import numpy as np

from gpuinar.model.terms import missed_waves, scaled_columns
from gpuinar.questions.impact.question import Question, Window, control_logs
from gpuinar.results.record import terms_of
from gpuinar.results.result import Result

MOST_BEFORE = 256
_MOST_AFTER = 512
# A window is cut into at least so many blocks.
_FEWEST_AFTER = 12


class Blocks(NamedTuple):
    """Runs of positions. The event is on an edge."""

    edges: np.ndarray
    before: int  # the blocks before the event
    size: int

    @property
    def after(self) -> int:
        """The blocks from the event on."""
        return len(self.edges) - 1 - self.before

    @property
    def positions(self) -> np.ndarray:
        """All that the blocks cover."""
        return np.arange(self.edges[0], self.edges[-1])

    @property
    def centres(self) -> np.ndarray:
        """The middle of each block."""
        return (self.edges[:-1] + self.edges[1:] - 1) / 2

    @property
    def follow_up(self) -> "Blocks":
        """Only those from the event on."""
        return Blocks(self.edges[self.before :], 0, self.size)

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Over each block, of values that have a row for each of ``positions``."""
        return np.add.reduceat(values, self.edges[:-1] - self.edges[0], axis=0)

    def means(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The same for weighted means of columns. A block without weight has its plain mean."""
        weights = np.where(self.each(self.sums(weights)) > 0, weights, 1)
        return self.sums(values * weights[:, None]) / self.sums(weights)[:, None]

    def each(self, values: np.ndarray) -> np.ndarray:
        """A block's value at each of its positions."""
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
_MOST_TERMS, _MOST_CHANGES, _MOST_CONTROLS = 40, 6, 48
# A term whose error is below this share of a row's noise is taken as known.
_NEGLIGIBLE = 0.01
FEWEST_FOR_A_SLOPE = 3
_WAVE = 0.2  # the usual height of a yearly wave, in logs


class Column(NamedTuple):
    """One column, by position."""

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


def term_columns(fit: Result, blocks: Blocks, weights: np.ndarray) -> list[Column]:
    """Corrections to the fit's seasons, holidays and covariates, whose errors must be in the interval.

    Their prior is what the rows cannot show: contrasts inside blocks, and any history before the first.
    ``weights`` is the precision of each position's log count, and 0 outside the history.
    """
    terms = terms_of(fit)
    if not terms.coefficients.size:
        return []
    values, ranges = scaled_columns(terms.columns_at(blocks.positions), weights)
    means = blocks.means(values, weights)
    inside = values - blocks.each(means)
    precision = inside.T @ (inside * weights[:, None]) + np.eye(len(ranges)) / 4
    earlier = np.sum(~np.isnan(fit.counts[: blocks.edges[0]])) / fit.n
    if earlier:
        # A pattern drifts, so old counts are given a quarter of their weight.
        covariance = np.nan_to_num(terms.covariance) * np.outer(ranges, ranges)
        precision += earlier / 4 * np.linalg.pinv(covariance, hermitian=True)
    precisions, axes = np.linalg.eigh(precision)
    reach = ((means @ axes) ** 2).max(axis=0) / precisions * blocks.sums(weights).max()
    kept = [j for j in np.argsort(-reach)[:_MOST_TERMS] if reach[j] > _NEGLIGIBLE]
    return [Column("term", values @ axes[:, j], 1 / precisions[j]) for j in kept]


def wave_columns(fit: Result, blocks: Blocks, year: float | None) -> list[Column]:
    """The first yearly waves that the fit left out. A short history can neither prove nor exclude them."""
    waves = missed_waves(terms_of(fit), year) if fit.options.season == "auto" else []
    return [
        Column("wave", values, (_WAVE / wave.harmonics[0]) ** 2, 1.0)
        for wave in waves
        if 2 * wave.harmonics[0] * blocks.size <= wave.period
        for values in wave.columns(blocks.positions).T
    ]


def change_columns(fit: Result, blocks: Blocks, log_level: np.ndarray, run: np.ndarray) -> list[Column]:
    """The fit's largest steps and bends, and a step into ``run``. Each must stand out from the wandering."""
    positions, sized = blocks.positions, []
    span, odds = blocks.edges[blocks.before] - blocks.edges[0], 1 / blocks.before
    for old, new in zip(fit.segments, fit.segments[1:], strict=False):
        if new.start <= blocks.edges[1]:
            continue
        since, at = positions - new.start, new.start - positions[0]
        step = log_level[at] - log_level[at - 1] - old.slope
        bend = (new.slope - old.slope) * span
        if abs(step) > 1e-6:
            sized.append((abs(step), Column("step", 1.0 * (since >= 0), max(step**2, 1), odds, new.start)))
        if bend:
            column = Column("bend", np.maximum(since, 0) / span, max(bend**2, 4), odds, new.start)
            sized.append((abs(bend) * min(old.n, new.n) / span / 2, column))
    if run.size:
        sized.append((np.inf, Column("step", 1.0 * (positions >= run[0]), 4.0, odds, int(run[0]))))
    return [column for _, column in sorted(sized, key=lambda pair: -pair[0])[: 2 * _MOST_CHANGES]]


def control_columns(
    question: Question, fit: Result, blocks: Blocks, response: np.ndarray, is_fitted: np.ndarray
) -> list[Column]:
    """The controls' logs, less what the seasons and other terms explain. Their total comes last.

    Of very many, those are kept whose movements best match those of ``response``, which is by block.
    """
    count = len(question.controls.names)
    if not count:
        return []
    positions = blocks.positions
    logs = control_logs(question.controls.values, question.window.start)[positions]
    terms, _ = scaled_columns(terms_of(fit).columns_at(positions), is_fitted)
    known = np.column_stack([terms, np.ones(len(positions)), np.linspace(-1, 1, len(positions))])
    logs -= terms @ np.linalg.lstsq(known[is_fitted], logs[is_fitted], rcond=1e-6)[0][:-2]
    logs -= logs[is_fitted].mean(axis=0)
    kept = np.arange(logs.shape[1])
    if count > _MOST_CONTROLS:
        rows = blocks.sums(1.0 * is_fitted) > 0
        moves = np.diff(blocks.means(logs[:, :count], 1.0 * is_fitted)[rows], axis=0)
        match = np.abs(np.diff(response[rows]) @ moves) / np.maximum(np.linalg.norm(moves, axis=0), 1e-300)
        kept = np.append(np.sort(np.argsort(-match)[:_MOST_CONTROLS]), count)
    return [Column("control", logs[:, j], 0.5, 1.0 if j == count else 1 / count, int(j)) for j in kept]
