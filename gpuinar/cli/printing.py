"""Fits, and what was asked of them, as the rows, JSON and text that the command prints."""

from __future__ import annotations

import argparse
from collections.abc import Iterator, Sequence
from typing import Any

from gpuinar.cli import output
from gpuinar.cli.replies import IMPLIED, Reply
from gpuinar.common import listing, pd, printable
from gpuinar.data.calendars.labels import briefly, format_labels
from gpuinar.results import tables
from gpuinar.results.answers import content_of
from gpuinar.results.layout import Content, Row, Table, rows_of, table_lines
from gpuinar.results.overview import Overview
from gpuinar.results.summary import content
from gpuinar.results.wording import amount, percent


def _table_rows(table: str, answer: Reply, level: float) -> list[Row]:
    """The rows that ``--csv`` prints. There are none if that part could not be had."""
    match table:
        case "segments":
            return [{"segment": j, **row} for j, row in enumerate(tables.flat_segment_rows(answer.result))]
        case "changes":
            rows = _with_p_values(tables.change_rows(answer.result, level), answer)
            return [{"change": number, **row} for number, row in enumerate(rows)]
        case "spikes":
            return _at(answer, answer.result.spikes)
        case "effects":
            return tables.effect_rows(answer.result, level)
        case "trends":
            return tables.trend_rows(answer.result, level)
        case "forecast":
            return _forecast_rows(answer)
        case "diagnostics":
            return _residual_rows(answer)
    return [
        {name: " ".join(map(str, value)) if isinstance(value, list) else value for name, value in row.items()}
        for row in _path_rows(answer)
    ]


def _with_p_values(changes: list[Row], answer: Reply) -> list[Row]:
    if answer.p_values is None:
        return changes
    return [row | {"p_value": p_value} for row, p_value in zip(changes, answer.p_values, strict=True)]


def _forecast_rows(answer: Reply) -> list[Row]:
    if (ahead := answer.forecast) is None:
        return []
    names: list[Any] = [None] * len(ahead.mean)
    if ahead.index is not None:
        # A few dates alone may look coarser than the series is: one midnight would lose its hour.
        names = format_labels(answer.result.index.append(ahead.index), ahead.positions)
    return rows_of(position=ahead.positions, label=names, mean=ahead.mean, low=ahead.low, high=ahead.high)


def _path_rows(answer: Reply) -> list[Row]:
    return [
        {
            "n_changes": len(entry.change_points),
            "mdl": entry.mdl,
            "change_points": list(entry.change_points),
            "change_labels": None if entry.index is None else tables.whole_labels(entry, entry.change_points),
            "orders": list(entry.orders),
        }
        for entry in answer.path or ()
    ]


def _residual_rows(answer: Reply) -> list[Row]:
    if (checks := answer.diagnostics) is None:
        return []
    more = rows_of(baseline=answer.result.baseline, fitted=checks.fitted, residual=checks.residuals)
    return [row | rest for row, rest in zip(_at(answer, range(len(more))), more, strict=True)]


def _at(answer: Reply, positions: Any) -> list[Row]:
    counts = [count if count != count else int(count) for count in answer.result.counts[list(positions)]]
    return rows_of(position=positions, label=tables.whole_labels(answer.result, positions), count=counts)


# A table that may have no rows still has its header.
_HEADERS = {
    "changes": ("change", *tables.CHANGE_KEYS),
    "spikes": ("position", "label", "count"),
    "effects": ("term", "kind", "rate_ratio", "low", "high", "coefficient", "se"),
}


def print_replies(answers: Sequence[Reply], args: argparse.Namespace, *, several: bool) -> int:
    output.print_answer(
        args,
        lambda: [_record(answer, args) for answer in answers] if several else _record(answers[0], args),
        lambda: _frame([answer for answer in answers if answer.result.ok], args),
        lambda: _summaries(answers, args, several=several),
    )
    status = 0
    for answer in answers:
        for error in answer.errors if answer.result.ok else [answer.result.error]:
            output.print_problem("error", error, args, answer.result.name if several else None)
            status = output.MISTAKE
    return status


def _record(answer: Reply, args: argparse.Namespace) -> Row:
    if not answer.result.ok:
        return output.plain_values(answer.result)
    record = answer.result.to_dict(args.level)
    record["changes"] = _with_p_values(record["changes"], answer)
    if answer.forecast is not None:
        record["forecast"] = _forecast_rows(answer)
    if answer.diagnostics is not None:
        record["diagnostics"] = answer.diagnostics.__getstate__()
    if answer.path is not None:
        record["path"] = _path_rows(answer)
    return record | ({"errors": answer.errors} if answer.errors else {})


def _frame(answers: Sequence[Reply], args: argparse.Namespace) -> pd.DataFrame:
    """One table for all the series, whose first column tells them apart."""
    by_series = ((each.result.name, _table_rows(args.csv, each, args.level)) for each in answers)
    rows = [{"name": name, **row} for name, own in by_series for row in own]
    if rows:
        # The widest row has every column, in order. As objects, whole numbers stay whole beside gaps.
        return pd.DataFrame(rows, columns=[*max(rows, key=len)], dtype=object)
    extra = ["p_value"] if args.csv == "changes" and args.p_values else []
    has_header = answers and args.csv in _HEADERS
    return pd.DataFrame(columns=["name", *_HEADERS[args.csv], *extra] if has_header else [])


def _summaries(
    answers: Sequence[Reply], args: argparse.Namespace, *, several: bool
) -> Iterator[Content | str]:
    """All the series at a glance; or each summary, followed by whatever else was asked for."""
    fitted = [answer for answer in answers if answer.result.ok]
    if fitted and len(answers) > 1 and not any(getattr(args, flag) for flag in ("each", "full", *IMPLIED)):
        hint = "--each prints every series' summary, and --together finds the changes that they share."
        overview = Overview(answer.result for answer in answers).ranked_by(args.rank)
        yield content_of(overview)._replace(notes=[hint])
        return
    for answer in fitted:
        summary = content(answer.result, None if args.full else 40, args.level, answer.p_values)
        banner = f"== {printable(answer.result.name)} ==\n" if several else ""
        yield summary._replace(headline=banner + summary.headline)
        yield from ("\n".join(table_lines(table)) for table in _further_tables(answer))


def _further_tables(answer: Reply) -> list[Table]:
    further = []
    if answer.diagnostics is not None:
        further.append(_diagnostics(answer))
    if answer.path is not None:
        further += content_of(answer.path).tables
    if answer.forecast is not None:
        rows = _forecast_rows(answer)
        columns = {
            "Forecast for": [briefly(row["label"] or row["position"]) for row in rows],
            "Mean": [amount(row["mean"]) for row in rows],
            f"{percent(answer.forecast.level)} interval": [
                f"{row['low']:,} to {row['high']:,}" for row in rows
            ],
        }
        further.append(Table(columns, "Under the plain model, a forecast assumes no further change."))
    return further


def _diagnostics(answer: Any) -> Table:
    measured = answer.diagnostics
    lag = int(abs(measured.autocorrelation).argmax())
    statistic = f"{measured.ljung_box:.1f} on {measured.ljung_box_df:g} df"
    checks = {
        "Ljung-Box test": f"p = {measured.ljung_box_p:.2g} ({statistic})",
        "Largest autocorrelation": f"{measured.autocorrelation[lag]:.2f} at lag {lag + 1}",
        "Segments' dispersions": listing([amount(value) for value in measured.dispersions], 8),
        "PIT histogram": " ".join(f"{height:.2f}" for height in measured.pit),
    }
    footnote = "If the model fits, p is not small, the dispersions are alike and the PIT's bars are near 1."
    return Table({"Diagnostic": list(checks), "Value": list(checks.values())}, footnote)
