"""An answer as a readable text, as JSON or as CSV."""

import argparse
import json
from collections.abc import Sequence
from typing import Any

from gpuinar.cli.answers import Reply
from gpuinar.cli.tables import CHANGE_COLUMNS, forecast_rows, path_rows, rows_of, with_p_values
from gpuinar.common.wording import listing
from gpuinar.report.content import Table, content
from gpuinar.report.overview import overview
from gpuinar.report.plain import Row, strict
from gpuinar.report.text import as_text, table_lines
from gpuinar.report.wording import amount, labels, percent, printable

# A table that may have no rows still has its header.
_HEADERS = {
    "changes": CHANGE_COLUMNS,
    "spikes": ("position", "label", "count"),
    "effects": ("term", "kind", "rate_ratio", "low", "high", "coefficient", "se"),
}


def as_json(answers: Sequence[Reply], args: argparse.Namespace, *, several: bool) -> str:
    """An object, or for several series an array of them."""
    records = [strict(_record(answer, args)) for answer in answers]
    return json.dumps(records if several else records[0], allow_nan=False) + "\n"


def _record(answer: Reply, args: argparse.Namespace) -> Row:
    result = answer.result
    if not result.ok:
        return {"name": str(result.name), "ok": False, "error": args.respell(result.error)}
    record = result.to_dict(args.level)
    record["changes"] = with_p_values(record["changes"], answer)
    record["notes"] = list(map(args.respell, record["notes"]))
    if answer.forecast is not None:
        record["forecast"] = forecast_rows(answer)
    if answer.diagnostics is not None:
        record["diagnostics"] = answer.diagnostics.__getstate__()
    if answer.path is not None:
        record["path"] = path_rows(answer)
    return record | ({"errors": list(map(args.respell, answer.errors))} if answer.errors else {})


def as_csv(answers: Sequence[Reply], args: argparse.Namespace) -> str:
    """One table for all the series, whose first column tells them apart."""
    import pandas as pd

    from gpuinar.storage.safe_csv import to_safe_csv

    rows = [
        {"name": answer.result.name, **row}
        for answer in answers
        for row in rows_of(args.csv, answer, args.level)
    ]
    if not rows:
        extra = ["p_value"] * (args.csv == "changes" and args.p_values)
        return ",".join(["name", *_HEADERS[args.csv], *extra]) + "\n" if args.csv in _HEADERS else ""
    # The widest row has every column, and in their order. As objects, whole numbers stay whole beside gaps.
    widest = max(rows, key=len)
    return to_safe_csv(pd.DataFrame(rows, columns=list(widest), dtype=object))


def as_overview(answers: Sequence[Reply], args: argparse.Namespace) -> str:
    """All the series at a glance."""
    summary = overview([answer.result for answer in answers], 20, args.respell)
    hint = "--each prints every series' summary, and --together finds the changes that they share."
    return as_text(summary._replace(notes=[hint])) + "\n"


def as_summaries(answers: Sequence[Reply], args: argparse.Namespace, *, several: bool) -> str:
    """Each summary, followed by whatever else was asked for."""
    blocks = []
    for answer in answers:
        summary = content(answer.result, None if args.full else 40, args.level, answer.p_values, args.respell)
        blocks.append(f"== {printable(answer.result.name)} ==\n" * several + as_text(summary))
        blocks += ["\n".join(table_lines(table)) for table in _further_tables(answer)]
    return "\n\n".join(blocks) + "\n"


def _further_tables(answer: Reply) -> list[Table]:
    tables = []
    if answer.diagnostics is not None:
        tables.append(_diagnostics(answer))
    if answer.path is not None:
        tables.append(_path(answer.path))
    if answer.forecast is not None:
        rows = forecast_rows(answer)
        columns = {
            "Forecast for": [printable(row["label"] or row["position"]) for row in rows],
            "Mean": [amount(row["mean"]) for row in rows],
            f"{percent(answer.forecast.level)} interval": [
                f"{row['low']:,} to {row['high']:,}" for row in rows
            ],
        }
        tables.append(Table(columns, "A forecast assumes no further change."))
    return tables


def _diagnostics(answer: Any) -> Table:
    found = answer.diagnostics
    lag = int(abs(found.autocorrelation).argmax())
    checks = {
        "Ljung-Box test": f"p = {found.ljung_box_p:.2g} ({found.ljung_box:.1f} on {found.ljung_box_df:g} df)",
        "Largest autocorrelation": f"{found.autocorrelation[lag]:.2f} at lag {lag + 1}",
        "Segments' dispersions": listing([amount(value) for value in found.dispersions], 8),
        "PIT histogram": " ".join(f"{height:.2f}" for height in found.pit),
    }
    footnote = "If the model fits, p is not small, the dispersions are alike and the PIT's bars are near 1."
    return Table({"Diagnostic": list(checks), "Value": list(checks.values())}, footnote)


def _path(path: Sequence[Any]) -> Table:
    lowest = min(entry.mdl for entry in path)
    columns = {
        "Changes": [str(len(entry.change_points)) for entry in path],
        "MDL": [f"{entry.mdl:.2f}" for entry in path],
        "Above the best": [f"{entry.mdl - lowest:.2f}" for entry in path],
        "At": [", ".join(labels(entry, entry.change_points)) or "-" for entry in path],
    }
    return Table(columns, "The best fit for each number of changes.")
