"""The verb ``rollout``, and its answer in figures, words and a picture."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuinar.common import WARNING, DataError, OptionError, names, pd, plural, quote, shortened
from gpuinar.data.calendars.frames import to_pandas
from gpuinar.data.calendars.labels import briefly, format_labels
from gpuinar.data.calendars.spans import calendar_periods
from gpuinar.engine.devices import select_devices
from gpuinar.model import options_of, takes_options, tuning
from gpuinar.model.options.values import checked_level
from gpuinar.questions.inputs import each_given
from gpuinar.questions.rollout.estimate import design_of, effects_of
from gpuinar.results.answers import Comparison, warn_caller
from gpuinar.results.layout import Content, Table, shown_rows, strict, warnings_and_notes
from gpuinar.results.plots import canvas
from gpuinar.results.wording import change_in_words, difference_in_words, factor, p_in_words, percent

_PARTING = 0.05  # the p-value below which the histories count as not parallel


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Rollout(Comparison):
    """The touched series' counts after their starts, against those expected, as in ``Impact``."""

    difference_low: float
    difference_high: float
    _series: pd.DataFrame
    _periods: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        """A row for each touched series that can be compared: its start, and its own effect."""
        return self._series.copy()

    def by_period(self) -> pd.DataFrame:
        """A row for each period since the start, which is period 0. Earlier ratios should be near 1."""
        return self._periods.copy()

    def to_dict(self) -> dict[str, Any]:
        """What the command prints as JSON: plain values, with ``None`` for any that is not finite."""
        figures = {name: value for name, value in vars(self).items() if isinstance(value, float)}
        series = self._series.assign(name=self._series["name"].map(str))
        tables = {"series": series.to_dict("records"), "periods": self._periods.to_dict("records")}
        figures["confidence_level"] = figures.pop("level")
        return strict({"ok": True, **figures, "difference": self.difference, **tables, "notes": self.notes})

    def _content(self, max_rows: int | None) -> Content:
        shown, gap = shown_rows(len(self._series), max_rows or len(self._series), "row", "to_frame()")
        rows = list(self._series.sort_values("difference").iloc[shown].itertuples())
        columns = {
            "Series": [shortened(row.name) for row in rows],
            "Start": [briefly(row.start) for row in rows],
            "Difference": [f"{row.difference:+,.0f}" for row in rows],
            "Ratio": [factor(row.ratio) if row.expected else "" for row in rows],
            f"{percent(self.level)} interval": [
                f"{factor(row.low)} to {factor(row.high)}" if row.expected else "" for row in rows
            ],
        }
        verdict = "beyond" if self.p_value < 1 - self.level else "within"
        sentences = [
            f"After their starts there were {difference_in_words(self)}.",
            f"That is {verdict} what the series might have done anyway (p {p_in_words(self.p_value)}).",
        ]
        facts = {"Observed": f"{self.observed:,.0f}", "Expected": f"{self.expected:,.0f}"}
        headline = f"The effect of a roll-out in {len(self._series):,} series"
        return Content(headline, sentences, [Table(columns, gap=gap)], facts, *warnings_and_notes(self.notes))

    def _picture(self) -> bytes | None:
        return canvas.as_png(plot, self)


def plot(answer: Rollout, *, ax: Any = None) -> Any:
    """Observed over expected counts in each period before and after the start, with its interval."""
    canvas.check_result(answer, Rollout, "rollout")
    ax, periods = canvas.one_axes(ax, canvas.WIDE), answer.by_period()
    for is_after, rows in periods.groupby(periods.period >= 0):
        color = canvas.MODEL if is_after else canvas.DATA
        ax.vlines(rows.period, rows.low, rows.high, color=color, alpha=0.5)
        ax.plot(rows.period, rows.ratio, ".", color=color)
    ax.axhline(1, color=canvas.DATA, linewidth=0.8)
    canvas.mark_changes(ax, np.array([-0.5]))
    canvas.whole_ticks(ax.xaxis)
    ax.set(xlabel="Periods since the start", ylabel="Observed over expected")
    ax.set_ylim(top=min(ax.get_ylim()[1], 2 * periods.ratio.max()), bottom=max(ax.get_ylim()[0], 0))
    canvas.title(ax, change_in_words(answer))
    return ax


def one_start(name: Hashable, starts: pd.Series) -> Any:
    """The start that a series' rows give, or ``None``."""
    if len(labels := starts.dropna().unique()) > 1:
        raise DataError(f"{quote(name)} has several starts, {names(labels, 3)}. Give each series one.")
    return next(iter(labels), None)


@takes_options("season", "missing", "device")
def rollout(
    table: Any,
    starts: Any,
    *,
    until: Any = None,
    transition: int | None = None,
    level: float = 0.95,
    exposure: Any = None,
    covariates: Any = None,
    group: Hashable = None,
    column: Hashable = None,
    time: Hashable = None,
    **options: Any,
) -> Rollout:
    """Measure a programme that reached the series at different times, by the series that it had not reached.

    Args:
        table: The series, as for ``fit_many``, on one calendar.
        starts: For each touched series, by name, its first date or position. Or the column that holds it.
        until: The last date or position to count.
        transition: The number of periods after each start to leave out of the totals.
        level: That of every interval.
        exposure, covariates, group, column, time: As for ``fit_many``.
        {options}

    >>> import gpuinar, numpy as np
    >>> means = np.full((12, 30), 100.0)
    >>> means[:2, 10:] = means[2:4, 20:] = 80
    >>> effect = gpuinar.rollout(np.random.default_rng(0).poisson(means), {0: 10, 1: 10, 2: 20, 3: 20})
    >>> effect.low < 0.8 < effect.high < 1, len(effect.to_frame())
    (True, 4)
    """
    settings, level, table = options_of(rollout, options), checked_level(level), to_pandas(table)
    if isinstance(starts, str):
        if group is None or starts not in getattr(table, "columns", ()):
            raise OptionError(f"starts={quote(starts)} must be a column of a long DataFrame, with group=.")
        parts = table.groupby(group, sort=False, observed=True)[starts]
        table, starts = table.drop(columns=starts), {name: one_start(name, part) for name, part in parts}
    given = each_given(table, exposure, covariates, group=group, column=column, time=time)
    design = design_of(given, starts, until, transition, settings.missing)
    periods = settings.season if isinstance(settings.season, tuple) else ()
    if settings.season == "auto":
        known = (calendar_periods(design.index) or {}).values()
        history = np.median(design.starts[design.counted.any(axis=1)])
        periods = tuple(period for period in known if history >= tuning.FEWEST_CYCLES * period)
    effects = effects_of(design, periods, level, select_devices(settings.device))
    touched = np.flatnonzero(design.counted.any(axis=1))
    series = effects[2 : 2 + len(touched)].reset_index(drop=True)
    by_period = effects[2 + len(touched) :].copy()
    firsts = design.starts[touched].tolist()
    series.insert(0, "start", firsts if design.index is None else format_labels(design.index, firsts))
    series.insert(0, "name", [design.names[row] for row in touched])
    by_period.insert(0, "period", np.arange(len(by_period)) - len(by_period) // 2)
    notes = design.notes
    if (lately := effects.iloc[1]).p_value < _PARTING:
        notes.append(
            f"{WARNING}The touched series were already parting from the rest before their starts, "
            f"{'upward' if lately.ratio > 1 else 'downward'}. More of that could pass for an effect."
        )
    if empty := int(np.sum(series.expected == 0)):
        notes.append(f"There is no ratio in {plural(empty, 'row')}: the counts to compare with are zero.")
    periods_seen = by_period[by_period.expected > 0].reset_index(drop=True)
    answer = Rollout(
        level=level,
        **effects.iloc[0].drop("difference").to_dict(),
        notes=tuple(notes),
        _series=series,
        _periods=periods_seen,
    )
    warn_caller([answer])
    return answer
