"""What the answer of ``impact`` holds, and its words and tables."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gpuinar.common.frozen import Frozen
from gpuinar.common.wording import plural
from gpuinar.questions.impact.question import Window
from gpuinar.results.result import Result
from gpuinar.results.summary import Content, Table
from gpuinar.results.warnings import WARNING
from gpuinar.results.wording import factor, percent, places, printable, shortened

if TYPE_CHECKING:
    import pandas as pd


class TestedRatio(NamedTuple):
    """A factor on the rate, its interval, and the two-sided test that it is 1."""

    ratio: float
    low: float
    high: float
    p_value: float


class ControlWeight(NamedTuple):
    """What the counterfactual makes of one control."""

    name: str
    chance: float  # that it matters, given the others
    elasticity: float  # the percent by which the counterfactual rises when it rises by one percent


class FalseDate(NamedTuple):
    """A window of the history, and how the counts before it foretold its total."""

    start: int
    stop: int
    observed: float
    expected: float
    p_value: float


class Band(NamedTuple):
    """Expected counts, and the range in which the counts themselves would have fallen."""

    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Findings(Frozen):
    """The data of an ``Impact``.

    Attributes:
        counts: The whole series on its calendar, with NaN where an observation is missing.
        window: The positions ``(start, first, stop)``. The event is at ``start``; ``[first:stop]`` counts.
        level: The level of every interval.
        observed: The total over the window.
        expected, expected_low, expected_high: The total without the event, over the same observations.
        ratio, low, high: ``observed / expected``, and its interval.
        p_value: The two-sided test of no effect on the total, for a date that was fixed beforehand.
        step: The jump in the rate at the window's first period.
        slope_change: The factor by which each further period then moves the rate, against the earlier
            course. ``None`` with under three periods of follow-up.
        controls: The weight of each control, the likeliest to matter first.
        false_dates: The same question, asked at up to ten dates of the history.
        history: The fit of the counts before the start.
        notes: What was done to the input, and any warnings.
    """

    counts: np.ndarray
    window: Window
    level: float
    observed: float
    expected: float
    expected_low: float
    expected_high: float
    ratio: float
    low: float
    high: float
    p_value: float
    step: TestedRatio
    slope_change: TestedRatio | None
    controls: tuple[ControlWeight, ...]
    false_dates: tuple[FalseDate, ...]
    history: Result
    notes: tuple[str, ...]
    _each: Band  # of each period from the start, with any roll-out
    _running: Band  # of the total so far, for the same periods
    _year: float | None  # in periods

    @property
    def name(self) -> Hashable:
        """The series' name, or ``None``."""
        return self.history.name

    @property
    def index(self) -> "pd.Index | None":
        """The labels of the window's periods, or ``None``."""
        index = self.history.index
        return None if index is None else index[self.window.first : self.window.stop]

    @property
    def counterfactual(self) -> np.ndarray:
        """The count expected in each period of the window, had there been no event."""
        return self._each.mean[self.window.first - self.window.start :].copy()

    @property
    def difference(self) -> float:
        """Observed less expected, in events. Below 0, so many were prevented."""
        return self.observed - self.expected

    @property
    def difference_low(self) -> float:
        """The lower end of its interval."""
        return self.observed - self.expected_high

    @property
    def difference_high(self) -> float:
        """The upper end of its interval."""
        return self.observed - self.expected_low


_MOST_CONTROLS = 8
_WORTH_NAMING = 0.2


def _events(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 9.95 else f"{value:.1f}".removesuffix(".0")


def _share(value: float) -> str:
    if math.isinf(value):
        return "no limit"
    return f"{100 * value:,.0f}%" if abs(value) >= 0.0995 else f"{100 * value:.1f}%"


def _p(value: float) -> str:
    return "< 0.0001" if value < 1e-4 else f"{value:.2g}"


def _between(low: float, high: float, show: Callable[[float], str], down: str, up: str) -> str:
    """An interval about 0. Its ends need a direction only where they differ in it."""
    if low < 0 < high:
        return f"{down.format(show(-low))} to {up.format(show(high))}"
    return " to ".join(map(show, sorted([abs(low), abs(high)])))


def change_in_words(tested: Findings | TestedRatio) -> str:
    """Such as "a fall of 14% (3.0% to 24%)"."""
    ends = _between(tested.low - 1, tested.high - 1, _share, "a fall of {}", "a rise of {}")
    return f"a {'fall' if tested.ratio < 1 else 'rise'} of {_share(abs(tested.ratio - 1))} ({ends})"


def _sentences(found: Findings) -> list[str]:
    start, first, stop = found.window
    begun, ended = places(found.history, [first, stop - 1])
    ends = _between(found.difference_low, found.difference_high, _events, "{} fewer", "{} more")
    p_value = f"p {_p(found.p_value)}" if found.p_value < 1e-4 else f"p = {_p(found.p_value)}"
    verdict = "beyond" if found.p_value < 1 - found.level else "within"
    sentences = [
        f"{f'At {begun}' if stop - first == 1 else f'From {begun} to {ended}'} there were "
        f"{_events(abs(found.difference))} {'fewer' if found.difference < 0 else 'more'} than expected "
        f"({ends}), {change_in_words(found)}.",
        f"That is {verdict} what the series might have done by itself ({p_value}, for a date fixed "
        "beforehand).",
    ]
    if first > start:
        sentences.append(f"The roll-out, {plural(first - start, 'period')}, is left out.")
    if found.controls and found.controls[0].chance < _WORTH_NAMING:
        sentences.append("No control clearly follows the counts, so they have little weight.")
    return sentences


def _effects(found: Findings) -> Table:
    rows: dict[str, Findings | TestedRatio] = {"Total over the window": found, "Step": found.step}
    if (slope := found.slope_change) is not None:
        # A day's change of slope is too small to read.
        is_yearly = found._year is not None and found._year <= found.window.stop - found.window.first
        periods = (found._year or 1) if is_yearly else 1
        scaled = [math.exp(min(math.log(max(value, 1e-300)) * periods, 700)) for value in slope[:3]]
        rows[f"Change of slope, a {'year' if is_yearly else 'period'}"] = TestedRatio._make(
            [*scaled, slope[3]]
        )
    columns = {
        "Effect": list(rows),
        "Ratio": [factor(row.ratio) for row in rows.values()],
        f"{percent(found.level)} interval": [f"{factor(r.low)} to {factor(r.high)}" for r in rows.values()],
        "p": [_p(row.p_value) for row in rows.values()],
    }
    return Table(columns, "Each is a factor on the rate, against the course without the event.")


def _controls(found: Findings) -> list[Table]:
    shown = [each for each in found.controls[:_MOST_CONTROLS] if each.chance >= _WORTH_NAMING]
    columns = {
        "Control": [shortened(each.name) for each in shown],
        "Chance that it matters": [f"{each.chance:.2f}" for each in shown],
        "Elasticity": [f"{each.elasticity:.2f}" for each in shown],
    }
    footnote = "When a control rises by 1%, the counterfactual rises by its elasticity, in percent."
    return [Table(columns, footnote)] if shown else []


def content(found: Findings, respell: Callable[[str], str] = str) -> Content:
    """The summary. ``respell`` gets all text that may name options."""
    fit, failed = found.history, sum(each.p_value < 0.05 for each in found.false_dates)
    name = "" if found.name is None else f"{shortened(found.name)}: "
    expected, low, high = map(_events, (found.expected, found.expected_low, found.expected_high))
    facts = {
        "Observed": f"{found.observed:,.0f}",
        "Expected": f"{expected} ({low} to {high})",
        "History": f"{plural(fit.n, 'observation')}, with {plural(len(fit.change_points), 'change')} and "
        f"{plural(len(fit.spikes), 'spike')}",
        "Its model": printable(fit.model),
    }
    if found.false_dates:
        facts["False dates"] = f"{failed} of {len(found.false_dates)} in the history show an effect at 5%"
    notes = [respell(printable(note)) for note in found.notes]
    return Content(
        f"{name}{'the' if name else 'The'} impact of an event at {places(fit, [found.window.start])[0]}",
        _sentences(found),
        [note for note in notes if note.startswith(WARNING)],
        [_effects(found), *_controls(found)],
        facts,
        [note for note in notes if not note.startswith(WARNING)],
    )
