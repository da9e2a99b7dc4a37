"""The parts of an answer as columns of plain values, for JSON and CSV."""

from typing import Any

from gpuinar.cli.answers import Reply
from gpuinar.report.plain import (
    CHANGE_KEYS,
    Row,
    change_rows,
    effect_rows,
    segment_rows,
    trend_rows,
    whole_labels,
)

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
        from gpuinar.calendars.labels import format_labels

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
