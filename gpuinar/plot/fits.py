"""A fitted series, and its forecast."""

from typing import TYPE_CHECKING, Literal

import numpy as np

from gpuinar.checks import whole_number
from gpuinar.plot.canvas import (
    CHANGE,
    DATA,
    MODEL,
    WIDE,
    check_result,
    legend_above,
    literal,
    one_axes,
    title,
    whole_ticks,
)
from gpuinar.plot.timeline import mark_changes, time_axis, trace
from gpuinar.report.wording import labels
from gpuinar.result import Result
from gpuinar.wording import plural

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMED = 3
# More intervals than this take seconds, and are too thin to see.
_MOST_INTERVALS = 50


def series(
    result: Result, *, level: float | Literal["auto"] | None = "auto", ax: "Axes | None" = None
) -> "Axes":
    """The counts, their fitted means, and the changes with their intervals at ``level``.

    ``None`` leaves the intervals out. "auto" is 0.95, or ``None`` if there are more than 50 changes.

    >>> import gpuinar
    >>> gpuinar.plot.series(gpuinar.fit(gpuinar.example("coal"))).get_title("left")
    'disasters: 1 change, at 1890'
    """
    check_result(result)
    if level == "auto":
        level = 0.95 if len(result.change_points) <= _MOST_INTERVALS else None
    intervals = () if level is None else result.intervals(level)
    ax = one_axes(ax, WIDE)
    x = time_axis(ax, result)
    _history(ax, result, x, 0)
    if intervals and level is not None:
        spans = [(x[low], x[high] - x[low]) for low, high in intervals]
        style = {"color": CHANGE, "alpha": 0.18, "linewidth": 0, "label": f"{100 * level:g}% interval"}
        _full_height(ax, spans, **style)
    title(ax, _changes_in_words(result), result.name)
    legend_above(ax)
    return ax


def forecast(
    result: Result, horizon: int, level: float = 0.95, *, history: int | None = None, ax: "Axes | None" = None
) -> "Axes":
    """``result.forecast(horizon, level)`` after the last ``history`` values: 60, or four horizons if more.

    >>> import gpuinar
    >>> gpuinar.plot.forecast(gpuinar.fit(gpuinar.example("coal")), 10).get_title("left")
    'disasters: forecast of 10 steps'
    """
    check_result(result)
    ahead, length = result.forecast(horizon, level), len(result.counts)
    shown = max(60, 4 * horizon) if history is None else whole_number("history", history, 1)
    ax = one_axes(ax, WIDE)
    x = time_axis(ax, result, ahead.index, horizon)
    _history(ax, result, x[:length], max(length - shown, 0))
    # Each interval is one step wide, so that even a single one shows.
    edges = np.append((x[length - 1 : -1] + x[length:]) / 2, x[-1] + (x[-1] - x[-2]) / 2)
    low, high = np.append(ahead.low, ahead.low[-1]), np.append(ahead.high, ahead.high[-1])
    label = f"{100 * level:g}% interval"
    ax.fill_between(edges, low, high, step="post", color=MODEL, alpha=0.2, linewidth=0, label=label)
    ax.plot(x[length:], ahead.mean, ".--" if horizon <= 30 else "--", color=MODEL, label="forecast")
    title(ax, f"forecast of {plural(horizon, 'step')}", result.name)
    legend_above(ax)
    return ax


def _full_height(ax: "Axes", spans: list[tuple[float, float]], **style: object) -> None:
    from matplotlib.collections import PolyCollection

    boxes = [[(x, 0), (x, 1), (x + width, 1), (x + width, 0)] for x, width in spans]
    bands = PolyCollection(boxes, transform=ax.get_xaxis_transform())
    bands.update(style)
    ax.add_collection(bands, autolim=False)


def _history(ax: "Axes", result: Result, x: np.ndarray, first: int) -> None:
    means = result._model.by_position(result._model.means)
    width = 1.0 if len(x) - first <= 500 else 0.6
    trace(ax, x[first:], result.counts[first:], color=DATA, linewidth=width, label="counts")
    trace(ax, x[first:], means[first:], color=MODEL, linewidth=1.4 * width, label="fitted mean")
    mark_changes(ax, x[[point for point in result.change_points if point >= first]], "change")
    ax.margins(x=0.01)
    ax.set_ylabel("Count")
    whole_ticks(ax.yaxis)


def _changes_in_words(result: Result) -> str:
    changes = len(result.change_points)
    if not changes:
        return "no change"
    named = f", at {', '.join(map(literal, labels(result, result.change_points[:_MOST_NAMED])))}"
    return plural(changes, "change") + named * (changes <= _MOST_NAMED and len(named) < 50)
