"""A summary as plain text."""

import textwrap

from gpuinar.report.content import Content, Table

_WIDTH = 100
_ESTIMATES = "Estimates (standard errors)"


def as_text(content: Content) -> str:
    """Lines of at most 100 characters, unless labels are very long."""
    margin = max(map(len, content.facts)) + 2
    facts = [_wrap(name.ljust(margin) + value, margin) for name, value in content.facts.items()]
    sentences, warnings, notes = (
        [_wrap(text, 2) for text in texts] for texts in (content.sentences, content.warnings, content.notes)
    )
    blocks = [[content.headline], sentences, warnings, *map(table_lines, content.tables), facts, notes]
    return "\n\n".join("\n".join(block) for block in blocks if block)


def _wrap(text: str, indent: int = 0) -> str:
    return textwrap.fill(text, _WIDTH, subsequent_indent=" " * indent, break_on_hyphens=False)


def table_lines(table: Table) -> list[str]:
    """Columns set to the right, then the footnote."""
    columns = [[heading.strip(), *cells] for heading, cells in table.columns.items()]
    widths = [max(map(len, column)) for column in columns]
    lines = ["  ".join(map(str.rjust, row, widths)) for row in zip(*columns, strict=True)]
    if table.estimates and not table.folded:
        lines = list(map(_followed_by, lines, [[_ESTIMATES], *table.estimates]))
    if table.gap:
        lines.insert(1 + (len(lines) - 1) // 2, table.gap)
    footnote = table.folded or table.footnote
    return lines + [_wrap(footnote)] * bool(footnote)


def _followed_by(row: str, phrases: list[str]) -> str:
    """The row and its phrases, which run on in their own column and are never split."""
    lines = [f"{row}  {phrases[0]}"]
    for phrase in phrases[1:]:
        if len(lines[-1]) + 2 + len(phrase) > _WIDTH:
            lines.append(" " * len(row))
        lines[-1] += f"  {phrase}"
    return "\n".join(lines)
