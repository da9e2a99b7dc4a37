"""What the summary of shared changes says."""

import math
from collections.abc import Callable
from typing import Any

from gpuinar.common.checks import whole_number
from gpuinar.common.wording import listing, plural
from gpuinar.report.content import Content, Table
from gpuinar.report.warnings import WARNING
from gpuinar.report.wording import factor, percent, printable, shortened

_MOST_TOLD = 3


def content(answer: dict[str, Any], max_rows: int | None, respell: Callable[[str], str] = str) -> Content:
    """From ``Together.to_dict``, with the ``max_rows`` strongest changes in its table."""
    changes, count = answer["changes"], answer["n_series"]
    limit = len(changes) if max_rows is None else whole_number("max_rows", max_rows, 1)

    def strongest(limit: int) -> list[dict[str, Any]]:
        return sorted(sorted(changes, key=lambda each: -each["evidence"])[:limit], key=lambda c: c["change"])

    sentences = [_sentence(each, count) for each in strongest(_MOST_TOLD)]
    notes = [respell(printable(note)) for note in answer["notes"]]
    return Content(
        f"{count:,} series: {plural(len(changes), 'shared change') if changes else 'no shared change'}",
        sentences
        or ["No date stands out from the noise that the series share. They may still change alone."],
        [note for note in notes if note.startswith(WARNING)],
        [_table(strongest(limit), len(changes), answer["level"])] if changes else [],
        {"Allowed for": "each series' own fit, and the noise that they share"},
        [note for note in notes if not note.startswith(WARNING)],
    )


def _place(change: dict[str, Any], end: str = "") -> str:
    label = change[f"{end}_label" if end else "label"]
    return str(change[end or "position"]) if label is None else shortened(label)


def _sentence(change: dict[str, Any], count: int) -> str:
    when = f"position {change['position']}" if change["label"] is None else _place(change)
    members = sorted(change["series"], key=lambda each: -abs(math.log(each["ratio"] or 1e-300)))
    rises = sum(each["ratio"] > 1 for each in members)
    verb = "rose" if rises == len(members) else "fell" if not rises else "rose or fell"
    span = "" if change["length"] is None else f" for {plural(change['length'], 'period')}"
    shown = [f"{shortened(each['name'])} ({factor(each['ratio'])})" for each in members[:5]]
    return (
        f"At {when}, {len(members):,} of the {count:,} series {verb}{span}, by a pooled ratio of "
        f"{factor(change['ratio'])}: {listing(shown, 5, len(members))}."
    )


def _table(shown: list[dict[str, Any]], total: int, level: float) -> Table:
    interval = f"{percent(level)} interval"
    columns = {
        "At": [_place(each) for each in shown],
        interval: [f"{_place(each, 'low')} to {_place(each, 'high')}" for each in shown],
        "Kind": [f"{each['kind']} of {each['length']}" if each["length"] else "step" for each in shown],
        "Series": [f"{each['n_series']:,}" for each in shown],
        "Ratio": [factor(each["ratio"]) for each in shown],
        f"{interval} ": [f"{factor(each['ratio_low'])} to {factor(each['ratio_high'])}" for each in shown],
        "Evidence": [f"{each['evidence']:,.1f}" for each in shown],
    }
    more = f" Not shown: {plural(total - len(shown), 'weaker change')}." if total > len(shown) else ""
    return Table(columns, f"The ratio is pooled over the series that take part.{more}")
