"""A result's segments and changes as DataFrames, and as plain values for JSON."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuinar.common import pd, waiting
from gpuinar.data.calendars.labels import format_labels
from gpuinar.inference.evidence import runner_up
from gpuinar.inference.intervals import intervals
from gpuinar.inference.sizes import sizes
from gpuinar.model.options.values import checked_level
from gpuinar.results.layout import Row, strict
from gpuinar.results.record import Record, events_of, model_of, terms_of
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
    events: float


def _change_columns(result: Record, level: float | None, numbers: Sequence[int]) -> dict[str, np.ndarray]:
    """The fields of ``Change`` for these changes. Without a ``level``, the intervals are 0."""
    model, chosen = model_of(result), np.array(numbers, np.int64)
    levels = np.array([segment.level for segment in result.segments])
    ends = [(0, 0)] * len(chosen) if level is None else intervals(model, checked_level(level), numbers)
    ratios = np.array(sizes(model, level or 0.95), float).reshape(-1, 3)[chosen]
    places = np.array(result.change_points, np.int64)[chosen]
    place = places, levels[chosen], levels[chosen + 1], np.array(result.evidence(), float)[chosen]
    size = *np.array(ends, np.int64).reshape(-1, 2).T, *ratios.T
    form = np.array(model.kinds, object)[chosen], model.slopes[chosen], model.slopes[chosen + 1]
    weight = np.isin(places, result.firm_points), events_of(result)[chosen]
    return dict(zip(Change._fields, (*place, *size, *form, *weight), strict=True))


def describe_changes(result: Record, level: float, numbers: Sequence[int] | None = None) -> dict[int, Change]:
    """These changes by number, or all of them. Intervals take time, so ask for no more than are shown."""
    numbers = range(len(result.change_points)) if numbers is None else numbers
    columns = _change_columns(result, checked_level(level), numbers).values()
    return dict(zip(numbers, map(Change, *(column.tolist() for column in columns)), strict=True))


def _labels(result: Record, positions: Sequence[int] | np.ndarray) -> pd.Index:
    index = pd.RangeIndex(len(result.counts)) if result.index is None else result.index
    return index[np.asarray(positions, np.int64)].to_flat_index()


def _extents(result: Record, starts: np.ndarray, stops: np.ndarray) -> dict[str, Any]:
    labels = {"first_label": _labels(result, starts), "last_label": _labels(result, stops - 1)}
    return {"start": starts, "stop": stops, **labels}


def flat_segment_rows(result: Record) -> list[Row]:
    """With a column for each lag, which is NaN beyond a segment's order."""
    rows, highest = segment_rows(result), max(result.orders)
    for row in rows:
        pairs = [*zip(row.pop("alpha"), row.pop("alpha_se"), strict=True), *[(np.nan, np.nan)] * highest]
        for lag, (alpha, error) in enumerate(pairs[:highest], 1):
            row |= {f"alpha{lag}": alpha, f"alpha{lag}_se": error}
        row["on_bound"] = " ".join(row.pop("on_bound"))
        row |= {name: row.pop(name) for name in ("rate", "beta", "beta_se", "slope")}
    return rows


def segments_frame(result: Record) -> pd.DataFrame:
    frame = pd.DataFrame(flat_segment_rows(result)).rename_axis("segment")
    return frame.assign(**_extents(result, frame["start"].to_numpy(), frame["stop"].to_numpy()))


def trends_frame(result: Record, level: float) -> pd.DataFrame:
    bounds = np.array([*((s.start, s.stop) for s in result.segments), (0, len(result.counts))]).T
    frame = pd.DataFrame(_extents(result, *bounds)).join(pd.DataFrame(trends(result, checked_level(level))))
    return frame.set_axis(pd.Index([*range(len(result.segments)), "average"], name="segment"))


def changes_frame(result: Record, level: float | None) -> pd.DataFrame:
    with waiting("Finding the intervals"):
        frame = pd.DataFrame(_change_columns(result, level, range(len(result.change_points))))
    for at, name, source in ((1, "label", "position"), (7, "low_label", "low"), (8, "high_label", "high")):
        frame.insert(at, name, _labels(result, frame[source]))
    ends = ["low", "high", "low_label", "high_label", "ratio_low", "ratio_high"] if level is None else []
    return frame.drop(columns=ends).astype({"kind": "str"}).rename_axis("change")


# Later releases add their columns at the end.
_FIRST, _LAST = Change._fields[:-5], Change._fields[-5:]
CHANGE_KEYS = ("position", "label", *_FIRST[1:], "low_label", "high_label", *_LAST)


def as_dict(result: Record, level: float) -> Row:
    """Everything but the counts. docs/reference/command.md lists the keys."""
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
    pairs = zip(names, trends(result, level), strict=True)
    return [{"segment": name, **row._asdict()} for name, row in pairs]


def effect_rows(result: Record, level: float) -> list[Row]:
    return [] if terms_of(result).is_flat else result.effects(level).reset_index().to_dict("records")
