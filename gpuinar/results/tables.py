"""A result's segments and changes as DataFrames, and as plain values for JSON."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuinar.common.lazy import pd
from gpuinar.data.calendars.labels import format_labels
from gpuinar.inference.evidence import runner_up
from gpuinar.inference.intervals import intervals
from gpuinar.inference.sizes import sizes
from gpuinar.model.options.values import checked_level
from gpuinar.results.layout import Row, strict
from gpuinar.results.record import Record, grade_of, model_of, terms_of
from gpuinar.results.warnings import notes_with_warnings
from gpuinar.results.wording import drift, trends


class Change(NamedTuple):
    """``low`` and ``high`` bound the position, and ``ratio`` is the jump in the rate."""

    position: int
    level_before: float
    level_after: float
    evidence: float
    low: int
    high: int
    ratio: float
    ratio_low: float
    ratio_high: float
    kind: str
    slope_before: float
    slope_after: float
    firm: bool


def describe_changes(result: Record, level: float, numbers: Sequence[int] | None = None) -> dict[int, Change]:
    """These changes by number, or all of them. Intervals take time, so ask for no more than are shown."""
    model, segments, level = model_of(result), result.segments, checked_level(level)
    numbers = range(model.n_changes) if numbers is None else numbers
    ratios = sizes(model, level)
    kinds = model_of(result).kinds
    slopes = model_of(result).slopes.tolist()
    return {
        j: Change(
            segments[j + 1].start,
            segments[j].level,
            segments[j + 1].level,
            result.evidence()[j],
            *interval,
            *ratios[j],
            kinds[j],
            slopes[j],
            slopes[j + 1],
            grade_of(result).firm[j],
        )
        for j, interval in zip(numbers, intervals(model, level, numbers), strict=True)
    }


def _labels(result: Record, positions: Sequence[int] | np.ndarray) -> pd.Index:
    index = pd.RangeIndex(len(result.counts)) if result.index is None else result.index
    return index[np.asarray(positions, np.int64)].to_flat_index()


def segments_frame(result: Record) -> pd.DataFrame:
    """One row a segment. A lag beyond a segment's order has NaN."""

    def column(name: str) -> np.ndarray:
        return np.array([getattr(segment, name) for segment in result.segments])

    columns: dict[str, Any] = {name: column(name) for name in ("start", "stop")}
    columns["first_label"] = _labels(result, columns["start"])
    columns["last_label"] = _labels(result, columns["stop"] - 1)
    columns |= {name: column(name) for name in ("n", "level", "order", "gamma", "gamma_se")}
    for k in range(max(result.orders)):
        pairs = [(s.alpha[k], s.alpha_se[k]) if k < s.order else (np.nan, np.nan) for s in result.segments]
        columns[f"alpha{k + 1}"], columns[f"alpha{k + 1}_se"] = np.transpose(pairs)
    columns["on_bound"] = [" ".join(segment.on_bound) for segment in result.segments]
    columns |= {name: column(name) for name in ("rate", "beta", "beta_se")} | {
        "slope": model_of(result).slopes
    }
    return pd.DataFrame(columns).rename_axis("segment")


def trends_frame(result: Record, level: float) -> pd.DataFrame:
    start, stop = np.array([*((s.start, s.stop) for s in result.segments), (0, len(result.counts))]).T
    extent = {
        "start": start,
        "stop": stop,
        "first_label": _labels(result, start),
        "last_label": _labels(result, stop - 1),
    }
    frame = pd.DataFrame(extent).join(pd.DataFrame(trends(result, checked_level(level))))
    return frame.set_axis(pd.Index([*range(len(result.segments)), "average"], name="segment"))


def changes_frame(result: Record, level: float | None) -> pd.DataFrame:
    levels = np.array([segment.level for segment in result.segments])
    columns: dict[str, Any] = {
        "position": np.array(result.change_points, np.int64),
        "label": _labels(result, result.change_points),
        "level_before": levels[:-1],
        "level_after": levels[1:],
        "evidence": np.array(result.evidence(), float),
    }
    if level is not None:
        low, high = np.array(result.intervals(level), np.int64).reshape(-1, 2).T
        columns |= {"low": low, "high": high}
        columns |= {"low_label": _labels(result, low), "high_label": _labels(result, high)}
    ratio, least, most = np.array(sizes(model_of(result), level or 0.95), float).reshape(-1, 3).T
    columns |= {"ratio": ratio} | ({} if level is None else {"ratio_low": least, "ratio_high": most})
    columns |= {
        "kind": pd.array(model_of(result).kinds, "str"),
        "slope_before": model_of(result).slopes[:-1],
        "slope_after": model_of(result).slopes[1:],
        "firm": np.isin(result.change_points, result.firm_points),
    }
    return pd.DataFrame(columns).rename_axis("change")


# Later releases add their columns at the end.
_FIRST, _LAST = Change._fields[:-4], Change._fields[-4:]
CHANGE_KEYS = ("position", "label", *_FIRST[1:], "low_label", "high_label", *_LAST)


def as_dict(result: Record, level: float) -> Row:
    """Everything but the counts. docs/command.md lists the keys."""
    has_labels = result.index is not None
    closest = runner_up(model_of(result))
    return strict(
        {
            "name": None if result.name is None else str(result.name),
            "ok": True,
            "n": result.n,
            "n_missing": result.n_missing,
            "total": sum(int(count) for count in result.counts.tolist() if not math.isnan(count)),
            "change_points": result.change_points,
            "firm_points": result.firm_points,
            "change_labels": whole_labels(result, result.change_points) if has_labels else None,
            "changes": change_rows(result, level),
            "confidence_level": level,
            "runner_up": closest
            and closest._asdict() | {"label": whole_labels(result, [closest.position])[0]},
            "spikes": result.spikes,
            "spike_labels": whole_labels(result, result.spikes) if has_labels else None,
            "drift": drift(result),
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
    return format_labels(result.index, positions)


def change_rows(result: Record, level: float) -> list[Row]:
    changes = describe_changes(result, level).values()
    names = iter(whole_labels(result, [at for row in changes for at in (row.position, row.low, row.high)]))
    return [
        {"position": row.position, "label": next(names), **dict(zip(_FIRST, row, strict=False))}
        | {"low_label": next(names), "high_label": next(names)}
        | {name: getattr(row, name) for name in _LAST}
        for row in changes
    ]


def segment_rows(result: Record) -> list[Row]:
    names = iter(whole_labels(result, [at for each in result.segments for at in (each.start, each.stop - 1)]))
    fields = ("n", "level", "order", "gamma", "gamma_se", "alpha", "alpha_se", "on_bound", "rate")
    return [
        {"start": segment.start, "stop": segment.stop, "first_label": next(names), "last_label": next(names)}
        | {name: getattr(segment, name) for name in (*fields, "beta", "beta_se")}
        | {"slope": slope}
        for segment, slope in zip(result.segments, model_of(result).slopes.tolist(), strict=True)
    ]


def trend_rows(result: Record, level: float) -> list[Row]:
    names = [*range(len(result.segments)), "average"]
    return [
        {"segment": name, **row._asdict()} for name, row in zip(names, trends(result, level), strict=True)
    ]


def effect_rows(result: Record, level: float) -> list[Row]:
    return [] if terms_of(result).is_flat else result.effects(level).reset_index().to_dict("records")
