"""``Monitoring``, the answer of ``monitor``: its rows, its words and its picture."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from gpuinar.common import Frozen, pd, plural, printable, shortened, whole_number
from gpuinar.data.calendars.labels import briefly, format_labels, place
from gpuinar.questions.monitor.rows import JudgedRows
from gpuinar.results.answers import Reportable
from gpuinar.results.layout import Content, Row, Table, rows_of, warnings_and_notes
from gpuinar.results.plots import canvas
from gpuinar.results.wording import count_in_words, factor, p_in_words, percent

WHOLE = ("count", "threshold", "lower_threshold", "normal_low", "normal_high")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Monitoring(Frozen, Reportable):
    """The verdict on each period of one series from ``since`` on.

    Attributes:
        name: The series' name, or ``None``.
        counts: The whole series on its calendar, with NaN where an observation is missing.
        index: Its pandas index, or ``None``.
        since: The position of the first period that is judged.
        false_alarms, direction: As given.
        excluded: Whether each period of the series is left out of the baseline.
        incomplete: Whether the last count is so low, so suddenly, that reports may still be missing.
        stale: Whether its counts stop before the latest period: ``until``, or that of the other series.
        model: That of the latest baseline, in words.
        notes: What was done to the input, and any warnings.
    """

    name: Hashable
    counts: np.ndarray
    index: pd.Index | None
    since: int
    false_alarms: float
    direction: str
    excluded: np.ndarray
    incomplete: bool
    stale: bool = False
    model: str
    notes: tuple[str, ...]
    _rows: JudgedRows
    _continues: np.ndarray
    ok: ClassVar[bool] = True

    def __repr__(self) -> str:
        alarms = self._rows.alarm
        return f"Monitoring(periods={len(alarms)}, alarms={alarms.sum()}, alarm={self.alarm})"

    def _content(self, max_rows: int | None) -> Content:
        return _summary(self, max_rows)

    def _picture(self) -> bytes | None:
        return canvas.as_png(monitor, self)

    @property
    def alarm(self) -> bool:
        """Whether the latest period that was judged has an alarm."""
        return bool(self._rows.alarm[self._rows.expected > 0][-1:].any())

    def to_frame(self) -> pd.DataFrame:
        """A row for each period from ``since``: its count, expected count and threshold, and any alarm."""
        columns = self._columns()
        labels = columns.pop("label")
        index = pd.Index(labels, name="position") if self.index is None else labels
        return typed(columns, labels.dtype).set_axis(index)

    def alarms(self) -> pd.DataFrame:
        """The rows of ``to_frame`` that have an alarm."""
        return self.to_frame()[self._rows.alarm]

    def to_dict(self) -> dict[str, Any]:
        """What the command prints as JSON: plain values, with ``None`` for any that does not apply."""
        plain = {"name": None if self.name is None else str(self.name), "ok": True}
        for key in ("alarm", "incomplete", "stale", "false_alarms", "direction", "model"):
            plain[key] = getattr(self, key)
        return plain | {"periods": records(self._columns(as_text=True)), "notes": list(self.notes)}

    @property
    def _periods(self) -> Any:
        return self._labels(np.arange(self.since, len(self.counts)), as_text=False)

    def _labels(self, positions: np.ndarray, as_text: bool) -> Any:
        if self.index is None:
            return positions
        return np.array(format_labels(self.index, positions), object) if as_text else self.index[positions]

    def _columns(self, as_text: bool = False) -> dict[str, Any]:
        """By period. Text is ``None``, and a number NaN, where it does not apply."""
        rows, counts = self._rows, self.counts[self.since :]
        positions, alarm = np.arange(self.since, len(self.counts)), rows.alarm
        states = {
            "continuing": self._continues,
            "new": alarm,
            "missing": np.isnan(counts),
            "closed": rows.expected == 0,
            "not judged": np.isnan(rows.expected),
        }
        began, none = np.full(len(alarm), None, object), np.array(None, object)
        sudden = np.where(rows.is_shift, "shift", "burst")
        kinds = np.where(rows.is_unusual, np.where(rows.side, "low", "high"), sudden)
        normal, low, high = np.broadcast_to(rows.normal, (len(alarm), 3)).T
        if alarm.any():
            began[alarm] = np.asarray(self._labels(rows.began[alarm], as_text), object)
        return {
            "label": self._labels(positions, as_text),
            "count": counts,
            "expected": rows.expected,
            "threshold": rows.thresholds[:, int(self.direction == "down")],
            **({"lower_threshold": rows.thresholds[:, 1]} if self.direction == "both" else {}),
            "alarm": alarm,
            "p_value": np.exp(rows.log_p),
            "status": np.select(list(states.values()), list(states), "quiet").astype(object),
            "kind": np.where(alarm, kinds, none),
            "direction": np.where(alarm, np.where(rows.side, "down", "up"), none),
            "began": began,
            "excess": rows.total - rows.usual,
            "ratio": rows.total / rows.usual,
            "new_normal": rows.settled,
            "normal": normal,
            "normal_low": low,
            "normal_high": high,
        }


def is_judged(answer: Monitoring) -> bool:
    """Whether it is up to date, and judged a count. If not, the lack of an alarm is no all-clear."""
    return not answer.stale and bool(np.any(answer._rows.expected > 0))


def columns_of(answer: Monitoring, as_text: bool) -> dict[str, Any]:
    return answer._columns(as_text) | {"log_p": answer._rows.log_p, "period": answer._periods}


def typed(columns: dict[str, Any], labels: Any) -> pd.DataFrame:
    """A frame whose types do not depend on what is in it. ``labels`` is the type of the periods' labels."""
    kinds: dict[str, Any] = dict.fromkeys(("status", "kind", "direction"), object)
    kinds["began"] = "Int64" if labels.kind in "iu" else labels
    series = {name: pd.Series(values, dtype=kinds.get(name), copy=True) for name, values in columns.items()}
    return pd.DataFrame(series)


def records(columns: dict[str, Any]) -> list[dict[str, Any]]:
    plain = {
        name: [
            None if value != value else int(value) if name in WHOLE else value for value in values.tolist()
        ]
        for name, values in columns.items()
    }
    return rows_of(**plain)


_LEAST_P = 1e-9


def _kind(row: Row) -> str:
    return f"{row['kind']} {'spell' if row['kind'] in ('high', 'low') else row['direction']}"


_CELLS: dict[str, Callable[[Row], str]] = {
    "Series": lambda row: shortened(row["name"]),
    "Period": lambda row: briefly(row["label"]),
    "First alarm": lambda row: briefly(row["first"]),
    "Last alarm": lambda row: briefly(row["label"]),
    "Alarms": lambda row: str(row["alarms"]),
    "Count": lambda row: f"{row['count']:,}",
    "Expected": lambda row: count_in_words(row["expected"]),
    "Status": lambda row: row["status"],
    "Kind": _kind,
    "Began": lambda row: briefly(row["began"]),
    "Excess": lambda row: count_in_words(row["excess"]),
    "Ratio": lambda row: factor(row["ratio"]),
    "p": lambda row: p_in_words(row["p_value"], _LEAST_P).removeprefix("= "),
    "q": lambda row: p_in_words(row["q_value"], _LEAST_P).removeprefix("= "),
}


def table(rows: Sequence[Row], headings: Sequence[str], footnote: str) -> list[Table]:
    return [Table({name: list(map(_CELLS[name], rows)) for name in headings}, footnote)] if rows else []


def _runs(rows: list[Row]) -> list[Row]:
    runs, open_runs = list[Row](), dict[str, Row]()
    for row in rows:
        if row["status"] == "new" or row["direction"] not in open_runs:
            runs.append({"first": row["label"], "began": row["began"], "alarms": 0, "p_value": 1})
            open_runs[row["direction"]] = runs[-1]
        run = open_runs[row["direction"]]
        least_p = min(run["p_value"], row["p_value"])
        run.update(row, began=run["began"], alarms=run["alarms"] + 1, p_value=least_p)
    return runs


def _latest(answer: Monitoring, row: Row, at: int) -> str:
    where = printable(place(answer.index, answer.since + at))
    limits = [f"{row[key]:,}" for key in ("lower_threshold", "threshold") if row.get(key) is not None]
    limit = f"{' or '.join(limits)} would alarm" if limits else "no count would alarm"
    expected = count_in_words(row["expected"])
    text = f"At {where} the count is {row['count']:,}; {expected} were expected, and {limit}."
    if row["normal"] is not None:
        band = f"{row['normal_low']:,} to {row['normal_high']:,}"
        text += f" The normal is {count_in_words(row['normal'])} ({band})."
    if not row["alarm"]:
        return text
    usual = "normal" if row["kind"] in ("high", "low") else "expected"
    p_value = f"p {p_in_words(row['p_value'], _LEAST_P)}"
    began = printable(place(answer.index, answer._rows.began[at]))
    return (
        f"{text} This is a {row['status']} alarm: a {_kind(row)} that began at {began}, "
        f"with {count_in_words(abs(row['excess']))} "
        f"{'more' if row['excess'] > 0 else 'fewer'} than {usual} so far ({p_value})."
    )


def promise(false_alarms: float, direction: str) -> str:
    sought = {"up": "rises", "down": "falls", "both": "rises and falls"}[direction]
    return f"{sought}, with false alarms in {percent(false_alarms)} of periods"


def _summary(answer: Monitoring, max_rows: int | None) -> Content:
    rows = records(answer._columns(as_text=True))
    (judged,) = (answer._rows.expected > 0).nonzero()
    alarms = [row for row in rows if row["alarm"]]
    span = " to ".join(place(answer.index, at) for at in sorted({answer.since, len(answer.counts) - 1}))
    verdict = plural(len(alarms), "alarm") if alarms else "no alarm" if len(judged) else "nothing to judge"
    name = "" if answer.name is None else f"{shortened(answer.name)}: "
    sentences = [_latest(answer, rows[judged[-1]], judged[-1])] if len(judged) else []
    for at in np.flatnonzero(answer._rows.settled)[-3:]:
        begun = printable(place(answer.index, answer._rows.began[at]))
        settled = printable(place(answer.index, answer.since + at))
        sentences.append(f"The shift that began at {begun} is the new normal after {settled}.")
    runs = _runs(alarms) if len(judged) > 1 else []
    shown = runs if max_rows is None else runs[-whole_number("max_rows", max_rows, 1) :]
    footnote = f"The last {len(shown)} of {len(runs):,} runs; to_frame() has all." if shown != runs else ""
    headings = ("Began", "First alarm", "Last alarm", "Alarms", "Kind", "Excess", "Ratio", "p")
    when = f"{'from' if len(rows) > 1 else 'at'} {printable(span)}"
    headline = f"{name}{verdict if name else verdict.capitalize()} {when}"
    facts = {
        "Watching for": promise(answer.false_alarms, answer.direction),
        "Baseline": printable(answer.model),
    }
    tables = table(shown, headings, footnote)
    return Content(headline, sentences, tables, facts, *warnings_and_notes(answer.notes))


def monitor(
    found: Monitoring, *, history: int | None = None, log: bool = False, ax: canvas.Axes | None = None
) -> canvas.Axes:
    """The counts, what was expected, the normal and its band, the threshold, and alarms, filled if new.

    Args:
        history: The periods to show before the first that was judged. By default 60.
        log: Use a log scale.
    """
    canvas.check_result(found, Monitoring, "monitor")
    first = max(found.since - (60 if history is None else whole_number("history", history, 0)), 0)
    ax, columns = canvas.one_axes(ax, canvas.WIDE), found._columns()
    x = canvas.time_axis(ax, found)
    judged = x[found.since :]
    canvas.trace(ax, x[first:], found.counts[first:], color=canvas.DATA, linewidth=1, label="Counts")
    _levels(ax, judged, columns["expected"], color=canvas.MODEL, linewidth=1.4, label="Expected")
    _levels(ax, judged, columns["normal"], color=canvas.SPIKE, linewidth=1, label="Normal")
    band = columns["normal_low"], columns["normal_high"]
    if len(judged) == 1:
        ax.vlines(judged, *band, color=canvas.SPIKE, alpha=0.15, linewidth=12)
    else:
        ax.fill_between(judged, *band, color=canvas.SPIKE, alpha=0.15, linewidth=0)
    for name, label in (("threshold", "Threshold"), ("lower_threshold", None)):
        if name in columns:
            _levels(
                ax, judged, columns[name], color=canvas.CHANGE, linewidth=0.9, linestyle="--", label=label
            )
    _mark_alarms(ax, judged, columns)
    if found.incomplete:
        last = np.flatnonzero(found.counts >= 0)[-1]
        ax.plot(x[last], found.counts[last], "x", color="black", label="Incomplete?")
    if found.excluded[first:].any():
        style: dict[str, Any] = {"color": canvas.DATA, "alpha": 0.15, "linewidth": 0, "label": "Excluded"}
        ax.fill_between(
            x[first:], 0, found.excluded[first:], step="mid", transform=ax.get_xaxis_transform(), **style
        )
    if log:
        ax.set_yscale("symlog", linthresh=1, linscale=0.3)
        ax.yaxis.set_major_formatter("{x:,.0f}")
    else:
        canvas.whole_ticks(ax.yaxis)
    ax.set_ylabel("Count")
    alarms = int(columns["alarm"].sum())
    verdict = plural(alarms, "alarm") if alarms else "no alarm"
    canvas.title(ax, f"{verdict} in {plural(len(judged), 'period')}", found.name)
    canvas.legend_above(ax)
    return ax


def _levels(ax: canvas.Axes, x: np.ndarray, values: np.ndarray, **style: Any) -> None:
    if len(x) == 1:
        ax.plot(x, values, marker="_", markersize=12, markeredgewidth=1.6, **style)
    else:
        canvas.trace(ax, x, values, **style)


def _mark_alarms(ax: canvas.Axes, x: np.ndarray, columns: dict[str, Any]) -> None:
    for kind, marker in (("burst", "o"), ("shift", "s"), ("high", "^"), ("low", "v")):
        if (is_kind := columns["kind"] == kind).any():
            faces = np.where(columns["status"][is_kind] == "new", canvas.CHANGE, "white")
            style: dict[str, Any] = {"marker": marker, "edgecolors": canvas.CHANGE, "s": 24, "zorder": 4}
            ax.scatter(
                x[is_kind], columns["count"][is_kind], c=faces.tolist(), label=kind.capitalize(), **style
            )
