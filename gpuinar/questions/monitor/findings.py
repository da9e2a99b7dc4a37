"""What the answer of ``monitor`` holds, and its words and tables."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gpuinar.common.frozen import Frozen
from gpuinar.common.wording import plural
from gpuinar.data.calendars.labels import format_labels
from gpuinar.questions.monitor.question import place
from gpuinar.questions.monitor.rows import JudgedRows
from gpuinar.results.summary import Content, Table
from gpuinar.results.warnings import WARNING
from gpuinar.results.wording import factor, percent, printable, shortened

WHOLE = ("count", "threshold", "lower_threshold")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MonitorFindings(Frozen):
    """The data of a ``Monitoring``.

    Attributes:
        name: The series' name, or ``None``.
        counts: The whole series on its calendar, with NaN where an observation is missing.
        index: Its pandas index, or ``None``.
        since: The position of the first period that is judged.
        false_alarms, direction: As given.
        excluded: Whether each period of the series is left out of the baseline.
        incomplete: Whether the last count is so low, so suddenly, that reports may still be missing.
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
    model: str
    notes: tuple[str, ...]
    _rows: JudgedRows
    _continues: np.ndarray

    @property
    def _periods(self) -> Any:
        """The labels of the rows, or their positions."""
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
            "kind": np.where(alarm, np.where(rows.is_shift, "shift", "burst"), none),
            "direction": np.where(alarm, np.where(rows.side, "down", "up"), none),
            "began": began,
            "excess": rows.total - rows.usual,
            "ratio": rows.total / rows.usual,
            "new_normal": rows.settled,
        }


def typed(columns: dict[str, Any], labels: Any) -> pd.DataFrame:
    """A frame whose types do not depend on what is in it. ``labels`` is the type of the periods' labels."""
    kinds: dict[str, Any] = dict.fromkeys(("status", "kind", "direction"), object)
    kinds["began"] = "Int64" if labels.kind in "iu" else labels
    return pd.DataFrame(
        {name: pd.Series(values, dtype=kinds.get(name), copy=True) for name, values in columns.items()}
    )


def records(columns: dict[str, Any]) -> list[dict[str, Any]]:
    """The rows as plain values, with counts as whole numbers and ``None`` for NaN."""
    plain = {
        name: [
            None if value != value else int(value) if name in WHOLE else value for value in values.tolist()
        ]
        for name, values in columns.items()
    }
    return [dict(zip(plain, row, strict=True)) for row in zip(*plain.values(), strict=True)]


MOST_ROWS = 20
_Row = dict[str, Any]


def _events(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 99.95 else f"{value:.3g}" if abs(value) >= 1 else f"{value:.2g}"


def _p(value: float) -> str:
    return "< 1e-9" if value < 1e-9 else f"{value:.2g}"


def _kind(row: _Row) -> str:
    return f"{row['kind']} {row['direction']}"


_CELLS: dict[str, Callable[[_Row], str]] = {
    "Series": lambda row: shortened(row["name"]),
    "Period": lambda row: shortened(row["label"]),
    "First alarm": lambda row: shortened(row["first"]),
    "Last alarm": lambda row: shortened(row["label"]),
    "Alarms": lambda row: str(row["alarms"]),
    "Count": lambda row: f"{row['count']:,}",
    "Expected": lambda row: _events(row["expected"]),
    "Status": lambda row: row["status"],
    "Kind": _kind,
    "Began": lambda row: shortened(row["began"]),
    "Excess": lambda row: _events(row["excess"]),
    "Ratio": lambda row: factor(row["ratio"]),
    "p": lambda row: _p(row["p_value"]),
    "q": lambda row: _p(row["q_value"]),
}


def table(rows: Sequence[_Row], headings: Sequence[str], footnote: str) -> list[Table]:
    """These columns of some alarms, or no table if there are none."""
    return [Table({name: list(map(_CELLS[name], rows)) for name in headings}, footnote)] if rows else []


def _runs(rows: list[_Row]) -> list[_Row]:
    """The last row of each new alarm and those that continue it, with their number and least p-value."""
    runs, open_runs = list[_Row](), dict[str, _Row]()
    for row in rows:
        if row["status"] == "new" or row["direction"] not in open_runs:
            runs.append({"first": row["label"], "alarms": 0, "p_value": 1})
            open_runs[row["direction"]] = runs[-1]
        run = open_runs[row["direction"]]
        run.update(row, alarms=run["alarms"] + 1, p_value=min(run["p_value"], row["p_value"]))
    return runs


def _latest(found: MonitorFindings, row: _Row, at: int) -> str:
    where = printable(place(found.index, found.since + at))
    limits = [f"{row[key]:,}" for key in ("lower_threshold", "threshold") if row.get(key) is not None]
    limit = f"{' or '.join(limits)} would alarm" if limits else "no count is low enough to alarm"
    text = f"At {where} the count is {row['count']:,}; {_events(row['expected'])} were expected, and {limit}."
    if not row["alarm"]:
        return text
    p_value = f"p {'' if row['p_value'] < 1e-9 else '= '}{_p(row['p_value'])}"
    return (
        f"{text} This is a {row['status']} alarm: a {_kind(row)} that began at "
        f"{printable(place(found.index, found._rows.began[at]))}, with {_events(abs(row['excess']))} "
        f"{'more' if row['excess'] > 0 else 'fewer'} than expected so far ({p_value})."
    )


def promise(false_alarms: float, direction: str) -> str:
    """What was watched for, and at what rate."""
    sought = {"up": "rises", "down": "falls", "both": "rises and falls"}[direction]
    return f"{sought}, with false alarms in {percent(false_alarms)} of periods"


def content(found: MonitorFindings, respell: Callable[[str], str] = str) -> Content:
    """The summary. ``respell`` gets all text that may name options."""
    rows, (judged,) = records(found._columns(as_text=True)), (found._rows.expected > 0).nonzero()
    alarms = [row for row in rows if row["alarm"]]
    span = " to ".join(place(found.index, at) for at in sorted({found.since, len(found.counts) - 1}))
    verdict = plural(len(alarms), "alarm") if alarms else "no alarm" if len(judged) else "nothing to judge"
    name = "" if found.name is None else f"{shortened(found.name)}: "
    sentences = [_latest(found, rows[judged[-1]], judged[-1])] if len(judged) else []
    for at in np.flatnonzero(found._rows.settled)[-3:]:
        begun, settled = (printable(place(found.index, p)) for p in (found._rows.began[at], found.since + at))
        sentences.append(f"The shift that began at {begun} is the new normal after {settled}.")
    runs = _runs(alarms) if len(judged) > 1 else []
    footnote = (
        f"The last {MOST_ROWS} of {len(runs):,} runs; to_frame() has all." if len(runs) > MOST_ROWS else ""
    )
    headings = ("Began", "First alarm", "Last alarm", "Alarms", "Kind", "Excess", "Ratio", "p")
    notes = [respell(printable(note)) for note in found.notes]
    when = f"{'from' if len(rows) > 1 else 'at'} {printable(span)}"
    return Content(
        f"{name}{verdict if name else verdict.capitalize()} {when}",
        sentences,
        [note for note in notes if note.startswith(WARNING)],
        table(runs[-MOST_ROWS:], headings, respell(footnote)),
        {"Watching for": promise(found.false_alarms, found.direction), "Baseline": printable(found.model)},
        [note for note in notes if not note.startswith(WARNING)],
    )
