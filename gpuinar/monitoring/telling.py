"""Alarms in words and tables."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gpuinar.common.wording import plural
from gpuinar.monitoring.findings import MonitorFindings, records
from gpuinar.monitoring.periods import place
from gpuinar.report.content import Content, Table
from gpuinar.report.warnings import WARNING
from gpuinar.report.wording import factor, percent, printable, shortened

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
