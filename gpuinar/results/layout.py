"""What the summary of any answer is made of, and its layout as text, JSON and CSV."""

from __future__ import annotations

import math
import re
import textwrap
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuinar.common import WARNING, pd, plural, printable
from gpuinar.data.calendars.labels import format_labels

Row = dict[str, Any]


class Table(NamedTuple):
    """Cells of text. If some rows are left out, ``gap`` says so, and belongs after the first half."""

    columns: dict[str, list[str]]
    footnote: str = ""
    gap: str = ""
    estimates: Sequence[list[str]] = ()  # phrases to follow each row
    folded: str = ""  # if the estimates are too many to show at once, where to find them


class Content(NamedTuple):
    headline: str
    sentences: list[str]
    tables: list[Table]
    facts: dict[str, str]
    warnings: list[str]
    notes: list[str]

    def respelled(self, respell: Callable[[str], str]) -> Content:
        tables = [
            each._replace(footnote=respell(each.footnote), gap=respell(each.gap), folded=respell(each.folded))
            for each in self.tables
        ]
        return self._replace(
            tables=tables, warnings=list(map(respell, self.warnings)), notes=list(map(respell, self.notes))
        )


def warnings_and_notes(notes: Sequence[str]) -> tuple[list[str], list[str]]:
    warnings = [printable(note) for note in notes if note.startswith(WARNING)]
    return warnings, [printable(note) for note in notes if not note.startswith(WARNING)]


_WIDTH = 100
ESTIMATES = "Estimates (standard errors)"


def as_text(content: Content) -> str:
    """Lines of at most 100 characters, unless labels are very long."""
    margin = max(map(len, content.facts), default=0) + 2
    facts = [_wrap(name.ljust(margin) + value, margin) for name, value in content.facts.items()]
    sentences, warnings, notes = (
        [_wrap(text, 2) for text in texts] for texts in (content.sentences, content.warnings, content.notes)
    )
    blocks = [[content.headline], sentences, warnings, *map(table_lines, content.tables), facts, notes]
    return "\n\n".join("\n".join(block) for block in blocks if block)


def _wrap(text: str, indent: int = 0) -> str:
    return textwrap.fill(text, _WIDTH, subsequent_indent=" " * indent, break_on_hyphens=False)


def table_lines(table: Table) -> list[str]:
    columns = [[heading.strip(), *cells] for heading, cells in table.columns.items()]
    widths = [max(map(len, column)) for column in columns]
    lines = ["  ".join(map(str.rjust, row, widths)) for row in zip(*columns, strict=True)]
    if table.estimates and not table.folded:
        lines = list(map(_followed_by, lines, [[ESTIMATES], *table.estimates]))
    if table.gap:
        lines.insert(1 + (len(lines) - 1) // 2, table.gap)
    footnote = table.folded or table.footnote
    return lines + [_wrap(footnote)] * bool(footnote)


def _followed_by(row: str, phrases: list[str]) -> str:
    lines = [f"{row}  {phrases[0]}"]
    for phrase in phrases[1:]:
        if len(lines[-1]) + 2 + len(phrase) > _WIDTH:
            lines.append(" " * len(row))
        lines[-1] += f"  {phrase}"
    return "\n".join(lines)


def strict(value: Any, stand_in: Callable[[float], Any] = lambda _: None) -> Any:
    """The same in lists and Python's own numbers, with a stand-in for NaN and infinity, which JSON lacks."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: strict(item, stand_in) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item, stand_in) for item in value]
    return stand_in(value) if isinstance(value, float) and not math.isfinite(value) else value


def rows_of(**columns: Any) -> list[Row]:
    return [dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)]


def shown_rows(count: int, limit: int, noun: str, frame: str) -> tuple[list[int], str]:
    if count <= limit:
        return list(range(count)), ""
    gap = f"... {plural(count - limit, 'more ' + noun)}: see {frame} ..."
    return [*range(limit // 2), *range(count - limit + limit // 2, count)], gap


# A spreadsheet set to another separator starts a new cell after a semicolon, a tab or a line break.
_FORMULA_START = re.compile(r"(^|[;\t\n])(?=\s*[=+\-@\uff1d\uff0b\uff0d\uff20])")
_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?([eE][+-]?\d+)?")


def to_safe_csv(frame: pd.DataFrame) -> str:
    """The frame as CSV without its index; text that would run as a formula gets a leading apostrophe."""
    safe = frame.copy()
    for position, (_, values) in enumerate(frame.items()):
        if isinstance(values.dtype, pd.PeriodDtype):
            safe.isetitem(position, _as_written(values))
        elif not pd.api.types.is_numeric_dtype(values):
            safe.isetitem(position, pd.Series([_as_text(value) for value in values], frame.index, object))
    header = [_as_text(str(name)) for name in frame.columns]
    return safe.to_csv(index=False, header=header, lineterminator="\n")


def _as_written(periods: pd.Series) -> pd.Series:
    known = periods.notna().to_numpy()
    written = pd.Series("", periods.index, object)
    written[known] = format_labels(pd.PeriodIndex(periods), known.nonzero()[0])
    return written


def _as_text(value: object) -> object:
    if not isinstance(value, str) or _NUMBER.fullmatch(value):
        return value
    return _FORMULA_START.sub(r"\1'", re.sub(r"\r\n?", "\n", value))
