"""``Impact``, the answer of ``impact``: its figures, its words and its picture."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpuinar.common import Frozen, pd, plural, printable, shortened, whole_number
from gpuinar.inference.drift.laws import Band
from gpuinar.inference.drift.layout import Window
from gpuinar.results import wording
from gpuinar.results.answers import Comparison, NamedList
from gpuinar.results.layout import Content, Table, rows_of, strict, warnings_and_notes
from gpuinar.results.plots import canvas
from gpuinar.results.result import Result
from gpuinar.results.tables import whole_labels
from gpuinar.results.wording import change_in_words, count_in_words, factor, p_in_words, percent, places

_FIGURES = ("observed", "expected", "expected_low", "expected_high", "ratio", "low", "high", "p_value")


class TestedRatio(NamedTuple):
    """A factor on the rate, its interval, and the two-sided test that it is 1."""

    ratio: float
    low: float
    high: float
    p_value: float


class ControlWeight(NamedTuple):
    name: str
    chance: float  # that it matters, given the others
    elasticity: float  # the percent by which the counterfactual rises when it rises by one percent


class FalseDate(NamedTuple):
    start: int
    stop: int
    observed: float
    expected: float
    p_value: float


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Impact(Frozen, Comparison):
    """The counts after an event, against those expected without it.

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
        afterwards: The ratio over as long again after the window, or ``None`` if the counts end with it.
        controls: The weight of each control, the likeliest to matter first.
        false_dates: The same question, asked at up to ten dates of the history.
        history: The fit of the counts before the start.
        notes: What was done to the input, and any warnings.
    """

    counts: np.ndarray
    window: Window
    expected_low: float
    expected_high: float
    step: TestedRatio
    slope_change: TestedRatio | None
    afterwards: TestedRatio | None = None
    controls: tuple[ControlWeight, ...]
    false_dates: tuple[FalseDate, ...]
    history: Result
    _each: Band  # of each period from the start, with any roll-out
    _running: Band  # of the total so far, for the same periods
    _year: float | None  # in periods

    @property
    def name(self) -> Hashable:
        """The series' name, or ``None``."""
        return self.history.name

    @property
    def index(self) -> pd.Index | None:
        """The labels of the window's periods, or ``None``."""
        index = self.history.index
        return None if index is None else index[self.window.first : self.window.stop]

    @property
    def counterfactual(self) -> np.ndarray:
        """The count expected in each period of the window, had there been no event."""
        return self._each.mean[self.window.first - self.window.start :].copy()

    @property
    def difference_low(self) -> float:
        """The lower end of its interval."""
        return self.observed - self.expected_high

    @property
    def difference_high(self) -> float:
        """The upper end of its interval."""
        return self.observed - self.expected_low

    def _content(self, max_rows: int | None) -> Content:
        return _summary(self)

    def _picture(self) -> bytes | None:
        return canvas.as_png(impact, self, panels=2)

    def _options(self) -> Any:
        return self.history.options

    def _columns(self) -> dict[str, np.ndarray]:
        """Of each period from the start, with any roll-out."""
        start, first, stop = self.window
        counts, running = self.counts[start:stop], self._running
        so_far = np.where(np.arange(start, stop) < first, 0, np.nan_to_num(counts)).cumsum()
        return {
            "position": np.arange(start, stop),
            "count": counts,
            "counterfactual": self._each.mean,
            "low": self._each.low,
            "high": self._each.high,
            "difference": counts - self._each.mean,
            "running_difference": so_far - running.mean,
            "running_low": so_far - running.high,
            "running_high": so_far - running.low,
        }

    def _window_columns(self) -> dict[str, np.ndarray]:
        left_out = self.window.first - self.window.start
        return {name: values[left_out:] for name, values in self._columns().items()}

    def to_frame(self) -> pd.DataFrame:
        """A row for each period of the window: the count, the counterfactual and the running difference."""
        frame = pd.DataFrame(self._window_columns())
        return frame.set_axis(pd.RangeIndex(*self.window[1:]) if self.index is None else self.index)

    def to_dict(self) -> dict[str, Any]:
        """What the command prints as JSON: plain values, with ``None`` for any that is not finite."""
        start, first, stop = self.window
        labels = whole_labels(self.history, [start, *range(first, stop)])
        columns = self._window_columns()
        columns = {"label": np.array(labels[1:], object), **columns}
        return strict(
            {
                "name": None if self.name is None else str(self.name),
                "ok": True,
                **self.window._asdict(),
                "start_label": labels[0],
                "first_label": labels[1],
                "last_label": labels[-1],
                "confidence_level": self.level,
                **{
                    n: getattr(self, n)
                    for n in (*_FIGURES, "difference", "difference_low", "difference_high")
                },
                "step": self.step._asdict(),
                "slope_change": self.slope_change and self.slope_change._asdict(),
                "afterwards": self.afterwards and self.afterwards._asdict(),
                "controls": [each._asdict() for each in self.controls],
                "false_dates": [each._asdict() for each in self.false_dates],
                "periods": rows_of(**columns),
                "model": self.history.model,
                "notes": self.notes,
            }
        )


class Impacts(NamedList[Impact]):
    """A list with an ``Impact`` or a ``Failure`` for each series, in the order given."""

    def _attention(self) -> list[int]:
        clear = [at for at, each in enumerate(self) if each.ok and each.p_value < 1 - each.level]  # type: ignore[union-attr]
        return sorted(clear, key=lambda at: -abs(self[at].difference))

    def _content(self, max_rows: int | None) -> Content:
        rows = {shortened(self._name_at(i)): each for i, each in enumerate(self) if isinstance(each, Impact)}
        shown = dict(sorted(rows.items(), key=lambda row: row[1].p_value)[:max_rows])
        tables = [_ratios("Series", shown, next(iter(rows.values())).level)] if rows else []
        headline = f"A clear effect in {len(self._attention()):,} of {len(self):,} series"
        return Content(headline, [], tables, {}, self._problems(), [])


_MOST_CONTROLS = 8
_WORTH_NAMING = 0.2


def _sentences(answer: Impact) -> list[str]:
    start, first, stop = answer.window
    begun, ended = places(answer.history, [first, stop - 1])
    p_value = f"p {p_in_words(answer.p_value)}"
    verdict = "beyond" if answer.p_value < 1 - answer.level else "within"
    sentences = [
        f"{f'At {begun}' if stop - first == 1 else f'From {begun} to {ended}'} there were "
        f"{wording.difference_in_words(answer)}.",
        f"That is {verdict} what the series might have done by itself ({p_value}, for a date fixed "
        "beforehand).",
    ]
    if first > start:
        sentences.append(f"The roll-out, {plural(first - start, 'period')}, is left out.")
    if (later := answer.afterwards) is not None:
        verdict = "still off" if later.p_value < 1 - answer.level else "within chance of"
        size = change_in_words(later)
        sentences.append(f"After the window the counts were {verdict} their course: {size}.")
    if answer.controls and answer.controls[0].chance < _WORTH_NAMING:
        sentences.append("No control clearly follows the counts, so they have little weight.")
    return sentences


def _effects(answer: Impact) -> Table:
    rows: dict[str, Impact | TestedRatio] = {"Total over the window": answer, "Step": answer.step}
    if (slope := answer.slope_change) is not None:
        # A day's change of slope is too small to read.
        is_yearly = answer._year is not None and answer._year <= answer.window.stop - answer.window.first
        periods = (answer._year or 1) if is_yearly else 1
        scaled = [math.exp(min(math.log(max(value, 1e-300)) * periods, 700)) for value in slope[:3]]
        unit = "year" if is_yearly else "period"
        rows[f"Change of slope, a {unit}"] = TestedRatio._make([*scaled, slope[3]])
    return _ratios("Effect", rows, answer.level)


def _ratios(heading: str, rows: Mapping[str, Impact | TestedRatio], level: float) -> Table:
    columns = {
        heading: list(rows),
        "Ratio": [factor(row.ratio) for row in rows.values()],
        f"{percent(level)} interval": [f"{factor(r.low)} to {factor(r.high)}" for r in rows.values()],
        "p": [p_in_words(row.p_value).removeprefix("= ") for row in rows.values()],
    }
    return Table(columns, "Each is a factor on the rate, against the course without the event.")


def _controls(answer: Impact) -> list[Table]:
    shown = [each for each in answer.controls[:_MOST_CONTROLS] if each.chance >= _WORTH_NAMING]
    columns = {
        "Control": [shortened(each.name) for each in shown],
        "Chance that it matters": [f"{each.chance:.2f}" for each in shown],
        "Elasticity": [f"{each.elasticity:.2f}" for each in shown],
    }
    footnote = "When a control rises by 1%, the counterfactual rises by its elasticity, in percent."
    return [Table(columns, footnote)] if shown else []


def _summary(answer: Impact) -> Content:
    fit = answer.history
    failed = sum(each.p_value < 0.05 for each in answer.false_dates)
    name = "" if answer.name is None else f"{shortened(answer.name)}: "
    expected, low, high = map(count_in_words, (answer.expected, answer.expected_low, answer.expected_high))
    facts = {
        "Observed": f"{answer.observed:,.0f}",
        "Expected": f"{expected} ({low} to {high})",
        "History": f"{plural(fit.n, 'observation')}, with {plural(len(fit.change_points), 'change')} and "
        f"{plural(len(fit.spikes), 'spike')}",
        "Its model": printable(fit.model),
    }
    if answer.false_dates:
        facts["False dates"] = f"{failed} of {len(answer.false_dates)} in the history show an effect at 5%"
    begun = places(fit, [answer.window.start])[0]
    headline = f"{name}{'the' if name else 'The'} impact of an event at {begun}"
    tables = [_effects(answer), *_controls(answer)]
    return Content(headline, _sentences(answer), tables, facts, *warnings_and_notes(answer.notes))


def impact(found: Impact, *, history: int | None = None, ax: Any = None) -> Any:
    """The counts beside the counterfactual and its band, and below them the running difference.

    Args:
        history: The periods to show before the event. By default 120, or four times the window if longer.
        ax: Two axes, or one to be divided.
    """
    canvas.check_result(found, Impact, "impact")
    start, first, stop = found.window
    shown = max(120, 4 * (stop - start)) if history is None else whole_number("history", history, 1)
    (above, below), returned = canvas.panels(ax, 2, 1, (canvas.WIDE[0], 2.9))
    x = canvas.time_axis(above, found.history)
    columns = found._columns()
    seen = slice(max(start - shown, 0), stop)
    canvas.time_axis(below, found.history)

    canvas.trace(above, x[seen], found.counts[seen], color=canvas.DATA, linewidth=1, label="Counts")
    each = [columns[name] for name in ("counterfactual", "low", "high")]
    _band(above, x[start:stop], each, "Without the event", found.level)
    # Far ahead, the band may be so wide that it would flatten the counts.
    highest = max(np.nanmax(found.counts[seen]), columns["counterfactual"].max())
    above.set_ylim(max(above.get_ylim()[0], 0), min(above.get_ylim()[1], 2 * highest + 3))
    running = [np.append(0, columns[f"running_{n}"][first - start :]) for n in ("difference", "low", "high")]
    _band(below, x[first - 1 : stop], running, "", found.level)
    below.axhline(0, color=canvas.DATA, linewidth=0.8)
    edges = (x[[start, first]] + x[[start - 1, first - 1]]) / 2
    for axes, label in ((above, "Count"), (below, "Running difference")):
        canvas.mark_changes(axes, edges[:1], "Event")
        if first > start:
            axes.axvspan(*edges, color=canvas.DATA, alpha=0.15, linewidth=0, label="Roll-out")
        canvas.whole_ticks(axes.yaxis)
        axes.set_ylabel(label)
    below.set_xlim(above.get_xlim())
    above.set_xlabel("")
    canvas.title(above, change_in_words(found), found.name)
    canvas.legend_above(above)
    return returned


def _band(ax: canvas.Axes, x: np.ndarray, lines: list[np.ndarray], label: str, level: float) -> None:
    mean, low, high = lines
    canvas.trace(ax, x, mean, color=canvas.MODEL, linewidth=1.4, label=label)
    style: dict[str, Any] = {"color": canvas.MODEL, "alpha": 0.2, "label": f"{percent(level)} interval"}
    if len(x) == 1:
        ax.vlines(x, low, high, linewidth=5, **style)
    else:
        ax.fill_between(x, low, high, linewidth=0, **style)
