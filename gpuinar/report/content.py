"""What a summary says, apart from how it is laid out."""

from typing import NamedTuple

from gpuinar.checks import whole_number
from gpuinar.record import Record, Segment
from gpuinar.report.warnings import misfit_warnings
from gpuinar.report.wording import amount, extents, label_kind, labels, printable, shortened
from gpuinar.wording import plural


class Table(NamedTuple):
    """Cells of text. If some rows are left out, ``gap`` says so, and belongs after the first half."""

    columns: dict[str, list[str]]
    estimates: list[list[str]]  # phrases to follow each row, or empty
    gap: str
    footnote: str


class Content(NamedTuple):
    """A summary, from top to bottom."""

    headline: str
    tables: list[Table]
    facts: dict[str, str]
    notes: list[str]


def content(result: Record, max_rows: int | None) -> Content:
    """The summary of a result, with at most ``max_rows`` rows in each table."""
    limit = len(result.segments) if max_rows is None else whole_number("max_rows", max_rows, 2)
    tables = [_changes(result, limit)] if result.change_points else []
    warnings = (f"Warning: {text}" for text in misfit_warnings(result))
    notes = [printable(note) for note in dict.fromkeys([*result.notes, *warnings])]
    return Content(_headline(result), [*tables, _segments(result, limit)], _facts(result), notes)


def _headline(result: Record) -> str:
    changes = len(result.change_points)
    text = f"{plural(changes, 'change') if changes else 'No change'} in {plural(result.n, 'observation')}"
    if result.n_missing:
        text += f" ({result.n_missing:,} more missing)"
    if result.index is not None:
        text += ", from {} to {}".format(*labels(result, [0, len(result.counts) - 1]))
    return text if result.name is None else f"{shortened(result.name)}: {text}"


def _shown(count: int, limit: int, noun: str, frame: str) -> tuple[list[int], str]:
    if count <= limit:
        return list(range(count)), ""
    gap = f"... {plural(count - limit, 'more ' + noun)}: see {frame}, or the command's --csv ..."
    return [*range(limit // 2), *range(count - limit + limit // 2, count)], gap


def _changes(result: Record, limit: int) -> Table:
    shown, gap = _shown(len(result.segments) - 1, limit, "change", "changes_frame()")
    positions, evidence = [result.segments[j + 1].start for j in shown], result._evidence
    columns = {"Change at": [str(position) for position in positions]}
    if result.index is not None:
        # The space keeps an index named "evidence" from taking the place of that column.
        columns[f"{label_kind(result)} "] = labels(result, positions)
    columns["Level before"] = [amount(result.segments[j].level) for j in shown]
    columns["Level after"] = [amount(result.segments[j + 1].level) for j in shown]
    columns["Evidence"] = [f"{evidence[j]:,.2f}" for j in shown]
    footnote = "A change is at the first position of the new segment, counting from 0. "
    footnote += "Evidence is the MDL lost by removing it: near 0 is a close call"
    footnote += ", and below 0 the MDL is better without it." if min(evidence) < 0 else "."
    return Table(columns, [], gap, footnote)


def _segments(result: Record, limit: int) -> Table:
    shown, gap = _shown(len(result.segments), limit, "segment", "to_frame()")
    segments = [result.segments[j] for j in shown]
    columns = {
        "Segment": extents(result, shown),
        "n": [f"{segment.n:,}" for segment in segments],
        "Level": [amount(segment.level) for segment in segments],
        "Order": [str(segment.order) for segment in segments],
    }
    flagged = any(segment.on_bound for segment in segments)
    footnote = "* On a bound, where the standard error is only a rough guide." * flagged
    return Table(columns, [_estimates(segment) for segment in segments], gap, footnote)


def _estimates(segment: Segment) -> list[str]:
    values = {"gamma": (amount(segment.gamma), amount(segment.gamma_se))}
    for lag, (alpha, error) in enumerate(zip(segment.alpha, segment.alpha_se, strict=True), 1):
        values[f"alpha{lag}"] = f"{alpha:.4f}", f"{error:.4f}"
    phrases = [
        f"{name} {value}{'*' * (name in segment.on_bound)} ({error})"
        for name, (value, error) in values.items()
    ]
    return phrases + ["sum of alpha 1*"] * ("alpha_sum" in segment.on_bound)


def _facts(result: Record) -> dict[str, str]:
    options = result.options
    origin = "estimated" if options.dispersion == "auto" else "fixed"
    facts = {"MDL": f"{result.mdl:.4f}", "Dispersion": f"{amount(result.dispersion)} ({origin})"}
    if result.penalty is not None:
        facts["Penalty"] = f"{amount(result.penalty)} a segment; penQLIK does not minimise the MDL"
    if options.method == "given":
        return facts | {"Search": "none; the segmentation was given"}
    facts["Search"] = printable(f"{options.method}; {result.search.stop_reason}")
    if result.penalty is None:
        scope = "" if options.n_changes is None else f" for n_changes={options.n_changes}"
        facts["Optimal"] = ("proven" if result.proven_optimal else "not proven") + scope
    return facts
