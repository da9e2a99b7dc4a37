"""A result's segments and changes as DataFrames."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from gpuinar.inference.estimates import coefficients
from gpuinar.inference.sizes import sizes
from gpuinar.options.questions import checked_level
from gpuinar.record import Record
from gpuinar.report.growth import trends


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
    columns |= {name: column(name) for name in ("rate", "beta", "beta_se")} | {"slope": result._slopes}
    return pd.DataFrame(columns).rename_axis("segment")


def trends_frame(result: Record, level: float) -> pd.DataFrame:
    """One row a segment, and a last one for their average."""
    start, stop = np.array([*((s.start, s.stop) for s in result.segments), (0, len(result.counts))]).T
    extent = {
        "start": start,
        "stop": stop,
        "first_label": _labels(result, start),
        "last_label": _labels(result, stop - 1),
    }
    frame = pd.DataFrame(extent).join(pd.DataFrame(trends(result, checked_level(level))))
    return frame.set_axis(pd.Index([*range(len(result.segments)), "average"], name="segment"))


def coefficients_frame(result: Record, level: float) -> pd.DataFrame:
    """One row a coefficient."""
    return pd.DataFrame(coefficients(result._model, level))


def changes_frame(result: Record, level: float | None) -> pd.DataFrame:
    """One row a change, with its intervals unless ``level`` is ``None``."""
    levels = np.array([segment.level for segment in result.segments])
    columns: dict[str, Any] = {
        "position": np.array(result.change_points, np.int64),
        "label": _labels(result, result.change_points),
        "level_before": levels[:-1],
        "level_after": levels[1:],
        "evidence": np.array(result._evidence, float),
    }
    if level is not None:
        low, high = np.array(result._intervals(level), np.int64).reshape(-1, 2).T
        columns |= {"low": low, "high": high}
        columns |= {"low_label": _labels(result, low), "high_label": _labels(result, high)}
    ratio, least, most = np.array(sizes(result._model, level or 0.95), float).reshape(-1, 3).T
    columns |= {"ratio": ratio} | ({} if level is None else {"ratio_low": least, "ratio_high": most})
    columns |= {
        "kind": pd.array(result._kinds, "str"),
        "slope_before": result._slopes[:-1],
        "slope_after": result._slopes[1:],
    }
    return pd.DataFrame(columns).rename_axis("change")
