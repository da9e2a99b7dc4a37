"""A summary: what it says, and its layout as text or as HTML."""

import textwrap
from base64 import b64encode
from collections.abc import Callable, Sequence
from html import escape
from typing import NamedTuple

import numpy as np

from gpuinar.common.checks import whole_number
from gpuinar.common.wording import plural
from gpuinar.results.record import Record, Segment
from gpuinar.results.sentences import headline, sentences, told_changes
from gpuinar.results.tables import Change, describe_changes
from gpuinar.results.warnings import WARNING, notes_with_warnings
from gpuinar.results.wording import (
    amount,
    extents,
    factor,
    label_kind,
    labels,
    pace,
    percent,
    printable,
    rate_name,
    rate_unit,
    shortened,
    stretch,
)

_MOST_ESTIMATES = 16


class Table(NamedTuple):
    """Cells of text. If some rows are left out, ``gap`` says so, and belongs after the first half."""

    columns: dict[str, list[str]]
    footnote: str = ""
    gap: str = ""
    estimates: Sequence[list[str]] = ()  # phrases to follow each row
    folded: str = ""  # if the estimates are too many to show at once, where to find them


class Content(NamedTuple):
    """A summary, from top to bottom."""

    headline: str
    sentences: list[str]
    warnings: list[str]
    tables: list[Table]
    facts: dict[str, str]
    notes: list[str]


def content(
    result: Record,
    max_rows: int | None,
    level: float = 0.95,
    p_values: Sequence[float] | None = None,
    respell: Callable[[str], str] = str,
) -> Content:
    """The summary, with at most ``max_rows`` in a table. ``respell`` gets all text that may name options."""
    limit = len(result.segments) if max_rows is None else whole_number("max_rows", max_rows, 2)
    shown, gap = _shown(len(result.change_points), limit, "change", "changes_frame()")
    changes = describe_changes(result, level, sorted({*shown, *told_changes(result)}))
    tables = [_changes(result, {j: changes[j] for j in shown}, level, p_values, gap)] if shown else []
    tables += [_segments(result, limit, fold=max_rows is not None), *_effects(result, level, limit)]
    notes = [respell(printable(note)) for note in notes_with_warnings(result)]
    return Content(
        headline(result),
        sentences(result, changes, level, p_values),
        [note for note in notes if note.startswith(WARNING)],
        [table._replace(gap=respell(table.gap), folded=respell(table.folded)) for table in tables],
        _facts(result),
        [note for note in notes if not note.startswith(WARNING)],
    )


def _shown(count: int, limit: int, noun: str, frame: str) -> tuple[list[int], str]:
    if count <= limit:
        return list(range(count)), ""
    gap = f"... {plural(count - limit, 'more ' + noun)}: see {frame} ..."
    return [*range(limit // 2), *range(count - limit + limit // 2, count)], gap


def _changes(
    result: Record, changes: dict[int, Change], level: float, p_values: Sequence[float] | None, gap: str
) -> Table:
    rows = list(changes.values())
    columns = {"Change at": [str(row.position) for row in rows]}
    if result.index is not None:
        # The space keeps an index named "evidence" from taking the place of that column.
        columns[f"{label_kind(result)} "] = labels(result, [row.position for row in rows])
    columns[f"{percent(level)} interval"] = [stretch(result, row.low, row.high) for row in rows]
    kind = "Rate" if _has_rates(result) else "Level"
    sides = np.array([(result.segments[j].rate, result.segments[j + 1].rate) for j in changes])
    if set(result._kinds) != {"step"}:
        columns["Kind"] = [row.kind for row in rows]
    if result._is_sloped:
        sides = np.array([result.course[row.position - 1 : row.position + 1] for row in rows])
    columns[f"{kind} before"], columns[f"{kind} after"] = (
        list(map(amount, s)) for s in rate_unit(result) * sides.T
    )
    columns["Ratio"] = [factor(row.ratio) for row in rows]
    columns["Evidence"] = [f"{row.evidence:,.2f}" for row in rows]
    if p_values is not None:
        columns["p"] = [f"{p_values[j]:.2g}" for j in changes]
    footnote = "A change is at the first position of the new segment, counting from 0. "
    if _has_rates(result):
        unit = f" per {rate_unit(result):,}" if rate_unit(result) > 1 else ""
        footnote += f"A rate is a mean count{unit} that allows for the model's terms and leaves out spikes. "
    if result._is_sloped:
        footnote += "Before and after are the two positions beside the change. "
    return Table(columns, footnote + "Evidence is the MDL lost by removing the change.", gap)


def _has_rates(result: Record) -> bool:
    """Whether rates differ from levels."""
    return result._terms is not None or bool(result.spikes)


def _segments(result: Record, limit: int, *, fold: bool) -> Table:
    shown, gap = _shown(len(result.segments), limit, "segment", "to_frame()")
    segments = [result.segments[j] for j in shown]
    columns = {
        "Segment": extents(result, shown),
        "n": [f"{segment.n:,}" for segment in segments],
        "Level": [amount(segment.level) for segment in segments],
    }
    if _has_rates(result):
        unit = rate_unit(result)
        columns[rate_name(result)] = [amount(unit * segment.rate) for segment in segments]
    if result._is_sloped:
        signed = ((result._slopes[j], j) for j in shown)
        columns["Trend"] = [
            f"{'+' if s > 0 else '-'}{pace(result, j, [s])}" if s else "flat" for s, j in signed
        ]
    columns["Order"] = [str(segment.order) for segment in segments]
    estimates = [_estimates(segment) for segment in segments]
    if result.level_only and segments[0].order:
        estimates[1:] = [[phrases[0], "the same alpha"] for phrases in estimates[1:]]
    flagged = any(segment.on_bound for segment in segments)
    footnote = "* On a bound, where the standard error is only a rough guide." * flagged
    is_folded = fold and sum(map(len, estimates)) > _MOST_ESTIMATES
    return Table(columns, footnote, gap, estimates, "For the coefficients, see to_frame()." * is_folded)


def _estimates(segment: Segment) -> list[str]:
    values = {"gamma": (amount(segment.gamma), amount(segment.gamma_se))}
    for lag, (alpha, error) in enumerate(zip(segment.alpha, segment.alpha_se, strict=True), 1):
        values[f"alpha{lag}"] = f"{alpha:.4f}", f"{error:.4f}"
    if segment.beta:
        values["beta"] = f"{segment.beta:.4f}", f"{segment.beta_se:.4f}"
    phrases = [
        f"{name} {value}{'*' * (name in segment.on_bound)} ({error})"
        for name, (value, error) in values.items()
    ]
    return phrases + ["sum of alpha 1*"] * ("alpha_sum" in segment.on_bound)


def _effects(result: Record, level: float, limit: int) -> list[Table]:
    """The covariates and the trend. A season has too many numbers to be worth a table."""
    if result._terms is None:
        return []
    count = sum(len(source.labels) for source in result._terms.sources) + result._terms.trend
    if not count:
        return []
    shown, gap = _shown(count, max(limit, 40), "term", "effects()")
    effects = result._effects(level).iloc[shown]
    columns = {
        "Term": [shortened(term) for term in effects.index],
        "Ratio": [f"{ratio:.5g}" for ratio in effects["rate_ratio"]],
        f"{percent(level)} interval": list(map("{:.5g} to {:.5g}".format, effects["low"], effects["high"])),
    }
    return [Table(columns, "The factor by which one unit more of a term multiplies the rate.", gap)]


def _facts(result: Record) -> dict[str, str]:
    options = result.options
    origin = "estimated" if options.dispersion == "auto" else "fixed"
    facts = {"MDL": f"{result.mdl:.4f}", "Dispersion": f"{amount(result.dispersion)} ({origin})"}
    if result.kappa:
        facts["Kappa"] = f"{result.kappa:.4g}; the variance is dispersion * mean * (1 + kappa * mean)"
    if result.penalty is not None:
        facts["Penalty"] = f"{amount(result.penalty)} a segment; penQLIK does not minimise the MDL"
    if options.method == "given":
        return facts | {"Search": "none; the segmentation was given"}
    search = options.method + (
        "" if options.n_changes is None else f", for {plural(options.n_changes, 'change')}"
    )
    if result.proven_optimal:
        is_whole = not (_has_rates(result) or result.kappa or result.level_only)
        search += "; proven optimal" + ("" if is_whole else ", given what the segments share")
    elif result._course is not None and options.method != "hybrid":
        search += " for the paper's segments; this answer is the course's, which is not proven optimal"
    elif options.method == "exact":
        search += f"; {result.search.stop_reason}"
    return facts | {"Search": printable(search)}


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


_LEFT = ' style="text-align: left"'
_CELL = ' style="white-space: nowrap; text-align: right; padding: 0.15em 0.6em"'
_MARKED = ' style="border-left: 3px solid #d55e00; padding-left: 0.6em"'
_UNBROKEN = ' style="white-space: nowrap"'


def as_html(content: Content, picture: bytes | None = None) -> str:
    """Any PNG ``picture``, the sentences, and then plain tables, which take the notebook's own style."""
    facts = " &middot; ".join(f"{_tag('b', name)} {escape(value)}" for name, value in content.facts.items())
    parts = [
        f"<p>{_tag('strong', content.headline)}</p>",
        *([_image(picture)] if picture else []),
        *(_tag("p", sentence) for sentence in content.sentences),
        *(_tag("p", warning, _MARKED) for warning in content.warnings),
        *map(_folded, content.tables),
        f"<p>{facts}</p>",
        *(_tag("p", note) for note in content.notes),
    ]
    # Without these classes, Jupyter would read the text between two dollar signs as mathematics.
    return '<div class="tex2jax_ignore mathjax_ignore">\n' + "\n".join(parts) + "\n</div>"


def _tag(name: str, text: str, attributes: str = "") -> str:
    return f"<{name}{attributes}>{escape(text)}</{name}>"


def _image(png: bytes) -> str:
    source = f"data:image/png;base64,{b64encode(png).decode()}"
    return (
        f'<img src="{source}" alt="A plot of what the text describes" style="width: 100%; max-width: 56em">'
    )


def _folded(table: Table) -> str:
    if not table.estimates:
        return _table(table)
    bare = _table(Table(table.columns, gap=table.gap))
    return f"{bare}<details><summary>Coefficients</summary>{_table(table)}</details>"


def _table(table: Table) -> str:
    headings = "".join(_tag("th", heading.strip(), _CELL) for heading in table.columns)
    cells = zip(*table.columns.values(), strict=True)
    rows = ["".join(_tag("td", cell, _CELL) for cell in row) for row in cells]
    for j, phrases in enumerate(table.estimates):
        rows[j] += f"<td{_LEFT}>{', '.join(_tag('span', phrase, _UNBROKEN) for phrase in phrases)}</td>"
    if table.estimates:
        headings += _tag("th", "Estimates (standard errors)", _LEFT)
    if table.gap:
        span = len(table.columns) + bool(table.estimates)
        rows.insert(len(rows) // 2, _tag("td", table.gap, f' colspan="{span}"{_LEFT}'))
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    footnote = f"<p>{_tag('small', table.footnote)}</p>" if table.footnote else ""
    return f"<table><thead><tr>{headings}</tr></thead><tbody>{body}</tbody></table>{footnote}"
