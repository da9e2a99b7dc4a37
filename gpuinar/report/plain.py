"""A result as plain values, ready for strict JSON."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuinar.inference.evidence import runner_up
from gpuinar.record import Record
from gpuinar.report.changes import Change, describe_changes
from gpuinar.report.growth import trends
from gpuinar.report.warnings import notes_with_warnings

Row = dict[str, Any]
# Later releases add their columns at the end.
_FIRST, _LAST = Change._fields[:-3], Change._fields[-3:]
CHANGE_KEYS = ("position", "label", *_FIRST[1:], "low_label", "high_label", *_LAST)


def as_dict(result: Record, level: float) -> Row:
    """Everything but the counts. docs/command.md lists the keys."""
    has_labels = result.index is not None
    closest = runner_up(result._model)
    return strict(
        {
            "name": None if result.name is None else str(result.name),
            "ok": True,
            "n": result.n,
            "n_missing": result.n_missing,
            "total": sum(int(count) for count in result.counts.tolist() if not math.isnan(count)),
            "change_points": result.change_points,
            "change_labels": whole_labels(result, result.change_points) if has_labels else None,
            "changes": change_rows(result, level),
            "confidence_level": level,
            "runner_up": closest
            and closest._asdict() | {"label": whole_labels(result, [closest.position])[0]},
            "spikes": result.spikes,
            "spike_labels": whole_labels(result, result.spikes) if has_labels else None,
            "model": result.model,
            "seasons": result.seasons,
            "level_only": result.level_only,
            "effects": effect_rows(result, level),
            "orders": result.orders,
            "mdl": result.mdl,
            "dispersion": result.dispersion,
            "kappa": result.kappa,
            "segments": segment_rows(result),
            "trends": trend_rows(result, level),
            "method": result.options.method,
            "seed": result.options.seed,
            "device": result.device,
            "proven_optimal": result.proven_optimal,
            "stop_reason": result.search.stop_reason,
            "notes": notes_with_warnings(result),
        }
    )


def whole_labels(result: Record, positions: Sequence[int]) -> list[Any]:
    """The labels as text, not shortened; ``None`` for each if there is no index."""
    if result.index is None:
        return [None] * len(positions)
    from gpuinar.calendars.frames import format_labels

    return format_labels(result.index, positions)


def change_rows(result: Record, level: float) -> list[Row]:
    """One for each change."""
    changes = describe_changes(result, level).values()
    names = iter(whole_labels(result, [at for row in changes for at in (row.position, row.low, row.high)]))
    return [
        {"position": row.position, "label": next(names), **dict(zip(_FIRST, row, strict=False))}
        | {"low_label": next(names), "high_label": next(names)}
        | {name: getattr(row, name) for name in _LAST}
        for row in changes
    ]


def segment_rows(result: Record) -> list[Row]:
    """One for each segment."""
    names = iter(whole_labels(result, [at for each in result.segments for at in (each.start, each.stop - 1)]))
    fields = (
        "n",
        "level",
        "order",
        "gamma",
        "gamma_se",
        "alpha",
        "alpha_se",
        "on_bound",
        "rate",
        "beta",
        "beta_se",
    )
    return [
        {"start": segment.start, "stop": segment.stop, "first_label": next(names), "last_label": next(names)}
        | {name: getattr(segment, name) for name in fields}
        | {"slope": slope}
        for segment, slope in zip(result.segments, result._slopes.tolist(), strict=True)
    ]


def trend_rows(result: Record, level: float) -> list[Row]:
    """One for each row of ``Result.trends``."""
    names = [*range(len(result.segments)), "average"]
    return [
        {"segment": name, **row._asdict()} for name, row in zip(names, trends(result, level), strict=True)
    ]


def effect_rows(result: Record, level: float) -> list[Row]:
    """One for each row of ``Result.effects``."""
    return [] if result._terms is None else result._effects(level).reset_index().to_dict("records")


def strict(value: Any) -> Any:
    """The same in lists and Python's own numbers, with ``None`` for NaN and infinity, which JSON lacks."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
