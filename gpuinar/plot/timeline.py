"""The time axis of a plot, and lines along it that stay quick at any length."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gpuinar.plot.canvas import CHANGE, literal, whole_ticks
from gpuinar.report.wording import label_kind, labels
from gpuinar.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# More than the pixels across any ordinary figure.
_COLUMNS = 2000


def time_axis(ax: "Axes", result: Result, future: pd.Index | None = None, horizon: int = 0) -> np.ndarray:
    """Set up the x axis, and give the coordinate of each position, with ``horizon`` more after the end."""
    index = result.index
    if index is not None and future is not None:
        index = index.append(future)
    if index is not None and len(index) == len(result.counts) + horizon:
        if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
            return _date_axis(ax, index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index)
        if index.dtype.kind in "iuf" and index.is_monotonic_increasing and index.is_unique:
            if index.dtype.kind != "f":
                whole_ticks(ax.xaxis)
                ax.xaxis.set_major_formatter("{x:.0f}")
            ax.set_xlabel(literal(label_kind(result)))
            return index.to_numpy(float)
    _position_axis(ax, result)
    return np.arange(len(result.counts) + horizon, dtype=float)


def _date_axis(ax: "Axes", index: pd.DatetimeIndex) -> np.ndarray:
    from matplotlib import dates

    ax.xaxis_date(index.tz)
    # With fewer than 3 to 7 ticks, matplotlib finds no spacing for some ranges.
    most = int(np.clip(ax.xaxis.get_tick_space(), 7, 10))
    locator = dates.AutoDateLocator(tz=index.tz, minticks=3, maxticks=most)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=index.tz))
    return dates.date2num((index if index.tz is None else index.tz_convert(None)).to_numpy())


def _position_axis(ax: "Axes", result: Result) -> None:
    """Positions, marked with their labels if there are any."""
    whole_ticks(ax.xaxis)
    ax.set_xlabel(literal(label_kind(result)))
    if result.index is not None:
        ax.locator_params(axis="x", nbins=6)
        ax.xaxis.set_major_formatter(
            lambda x, _: literal(labels(result, [int(x)])[0]) if 0 <= x < len(result.counts) else ""
        )


def mark_changes(ax: "Axes", x: np.ndarray, label: str | None = None) -> None:
    """A vertical line at each of these coordinates; so many as would hide the data become ticks below it."""
    from matplotlib.collections import LineCollection

    if len(x):
        height = 1 if len(x) <= 50 else 0.035
        lines = LineCollection([[(at, 0), (at, height)] for at in x], transform=ax.get_xaxis_transform())
        lines.set(color=CHANGE, linewidth=1.3 if len(x) <= 20 else 0.6, label=label, zorder=3)
        ax.add_collection(lines, autolim=False)


def envelope(values: np.ndarray) -> np.ndarray:
    """The positions to draw: of a long series, only the lowest and highest in each narrow column."""
    if len(values) <= 4 * _COLUMNS:
        return np.arange(len(values))
    width = -(-len(values) // _COLUMNS)
    columns = np.pad(values, (0, -len(values) % width), constant_values=np.nan).reshape(-1, width)
    missing, starts = np.isnan(columns), np.arange(0, len(values), width)
    lowest = np.where(missing, np.inf, columns).argmin(axis=1)
    highest = np.where(missing, -np.inf, columns).argmax(axis=1)
    return np.unique(np.concatenate([starts + lowest, starts + highest, [0, len(values) - 1]]))


def trace(ax: "Axes", x: np.ndarray, values: np.ndarray, **style: Any) -> None:
    """Draw a line that keeps every spike, and that regains its detail as the view zooms in."""
    (line,) = ax.plot(*_points(x, values), **style)

    def show(points: tuple[np.ndarray, np.ndarray]) -> None:
        line.set_data(*points)
        # A value between two gaps has no line to either side, so it needs a marker.
        present = np.pad(~np.isnan(points[1]), 1)
        alone = present[1:-1] & ~present[:-2] & ~present[2:]
        line.set(marker="." if alone.any() else "", markersize=3, markevery=alone if alone.any() else None)

    def follow(axes: "Axes") -> None:
        first, last = np.searchsorted(x, sorted(axes.get_xlim()))
        view = slice(max(first - 1, 0), last + 1)
        show(_points(x[view], values[view]))

    show(_points(x, values))
    if len(values) > 4 * _COLUMNS:
        ax.callbacks.connect("xlim_changed", follow)


def _points(x: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    kept = envelope(values)
    return x[kept], values[kept]
