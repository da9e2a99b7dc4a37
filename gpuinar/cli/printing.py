"""An answer as readable text, as JSON or as CSV."""

import argparse
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from gpuinar.common.checks import whole_number
from gpuinar.common.errors import GpuinarError, OptionError
from gpuinar.common.wording import listing
from gpuinar.model.options.questions import checked_horizon, checked_level, checked_replicates
from gpuinar.results.overview import overview
from gpuinar.results.summary import Table, as_text, content, table_lines
from gpuinar.results.tables import (
    CHANGE_KEYS,
    Row,
    change_rows,
    effect_rows,
    segment_rows,
    strict,
    trend_rows,
    whole_labels,
)
from gpuinar.results.wording import amount, labels, percent, printable

if TYPE_CHECKING:
    from gpuinar.inference.diagnostics import Diagnostics
    from gpuinar.inference.forecast import Forecast
    from gpuinar.results.result import Result


# Each of these flags tunes the one that follows it.
_TUNING = {"replicates": "p_values", "lags": "diagnostics", "bins": "diagnostics", "max_changes": "path"}


@dataclass
class Reply:
    """A result or a ``Failure``, and whatever else was asked for and could be had."""

    result: Any
    future: Mapping[str, Any] = field(default_factory=dict)  # the forecast's exposure and covariates
    p_values: tuple[float, ...] | None = None
    forecast: "Forecast | None" = None
    diagnostics: "Diagnostics | None" = None
    path: "tuple[Result, ...] | None" = None
    errors: list[str] = field(default_factory=list)


def add_question_flags(parser: argparse.ArgumentParser, *, path: bool) -> None:
    """Add the flags. The path needs new searches, so it is only for a command that fits."""
    add = parser.add_argument_group("further answers").add_argument
    add("--level", type=float, default=0.95, metavar="P", help="of every interval (default 0.95)")
    add("--p-values", action="store_true", help="test each change, by searching simulated series")
    add("--replicates", type=int, metavar="N", help="series simulated for each p-value (default 199)")
    add("--forecast", type=int, metavar="STEPS", help="forecast this many steps")
    add("--diagnostics", action="store_true", help="check the residuals")
    add("--lags", type=int, metavar="N", help="autocorrelations in the diagnostics")
    add("--bins", type=int, metavar="N", help="bars in the diagnostics' PIT histogram (default 10)")
    if path:
        add("--path", action="store_true", help="give the best fit for each number of changes")
        add("--max-changes", type=int, metavar="M", help="the end of the path (default 5)")
    else:
        parser.set_defaults(path=False, max_changes=None)


def check_questions(args: argparse.Namespace) -> None:
    """Refuse before a long fit what would be refused after it. A tuning flag implies what it tunes."""
    for tuning, question in _TUNING.items():
        if getattr(args, tuning) is not None:
            setattr(args, question, True)
    for part in (args.csv, args.plot_kind):
        if part == "forecast" and args.forecast is None:
            raise OptionError("Say how many steps to forecast, as in --forecast 12.")
        if part in ("diagnostics", "path"):
            setattr(args, part, True)
    checked_level(args.level)
    if args.forecast is not None:
        checked_horizon(args.forecast)
    if args.replicates is not None:
        checked_replicates(args.replicates)
    if args.max_changes is not None:
        whole_number("max_changes", args.max_changes, 0)


def given(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Those of the named flags that were given, so that the library's defaults hold for the rest."""
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def complete(answer: Reply, args: argparse.Namespace, path: Callable[[], Any] | None = None) -> None:
    """Fill in what was asked for. A part that fails leaves an error, and spares the others."""
    result, progress = answer.result, False if args.quiet else None
    parts = {
        "p_values": lambda: result.p_values(**given(args, "replicates"), progress=progress),
        "forecast": lambda: result.forecast(args.forecast, args.level, **answer.future),
        "diagnostics": lambda: result.diagnostics(**given(args, "lags", "bins")),
        "path": path,
    }
    for name, compute in parts.items():
        if compute is not None and getattr(args, name):
            try:
                setattr(answer, name, compute())
            except GpuinarError as error:
                answer.errors.append(str(error))


CHANGE_COLUMNS = ("change", *CHANGE_KEYS)


def rows_of(table: str, answer: Reply, level: float) -> list[Row]:
    """The rows that ``--csv`` prints. There are none if that part could not be had."""
    match table:
        case "segments":
            return [_flat_segment(number, row) for number, row in enumerate(segment_rows(answer.result))]
        case "changes":
            rows = with_p_values(change_rows(answer.result, level), answer)
            return [{"change": number, **row} for number, row in enumerate(rows)]
        case "spikes":
            return _at(answer, answer.result.spikes)
        case "effects":
            return effect_rows(answer.result, level)
        case "trends":
            return trend_rows(answer.result, level)
        case "forecast":
            return forecast_rows(answer)
        case "diagnostics":
            return _residual_rows(answer)
    return [
        {name: " ".join(map(str, value)) if isinstance(value, list) else value for name, value in row.items()}
        for row in path_rows(answer)
    ]


def with_p_values(changes: list[Row], answer: Reply) -> list[Row]:
    """The rows of the changes, with their p-values if there are any."""
    if answer.p_values is None:
        return changes
    return [row | {"p_value": p_value} for row, p_value in zip(changes, answer.p_values, strict=True)]


def forecast_rows(answer: Reply) -> list[Row]:
    """One for each step ahead."""
    if (ahead := answer.forecast) is None:
        return []
    names: list[Any] = [None] * len(ahead.mean)
    if ahead.index is not None:
        from gpuinar.data.calendars.labels import format_labels

        # A few dates alone may look coarser than the series is: one midnight would lose its hour.
        names = format_labels(answer.result.index.append(ahead.index), ahead.positions)
    return _rows(position=ahead.positions, label=names, mean=ahead.mean, low=ahead.low, high=ahead.high)


def path_rows(answer: Reply) -> list[Row]:
    """One for each number of changes."""
    return [
        {
            "n_changes": len(entry.change_points),
            "mdl": entry.mdl,
            "change_points": list(entry.change_points),
            "change_labels": None if entry.index is None else whole_labels(entry, entry.change_points),
            "orders": list(entry.orders),
        }
        for entry in answer.path or ()
    ]


def _flat_segment(number: int, row: Row) -> Row:
    last = {name: row.pop(name) for name in ("rate", "beta", "beta_se", "slope")}
    for lag, (alpha, error) in enumerate(zip(row.pop("alpha"), row.pop("alpha_se"), strict=True), 1):
        row |= {f"alpha{lag}": alpha, f"alpha{lag}_se": error}
    return {"segment": number, **row, "on_bound": " ".join(row["on_bound"]), **last}


def _residual_rows(answer: Reply) -> list[Row]:
    if (found := answer.diagnostics) is None:
        return []
    more = _rows(baseline=answer.result.baseline, fitted=found.fitted, residual=found.residuals)
    return [row | rest for row, rest in zip(_at(answer, range(len(more))), more, strict=True)]


def _at(answer: Reply, positions: Any) -> list[Row]:
    counts = [count if count != count else int(count) for count in answer.result.counts[list(positions)]]
    return _rows(position=positions, label=whole_labels(answer.result, positions), count=counts)


def _rows(**columns: Any) -> list[Row]:
    return [dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)]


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

    from gpuinar.results.safe_csv import to_safe_csv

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
