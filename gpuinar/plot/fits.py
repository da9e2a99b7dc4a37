"""A fitted series, and its forecast."""

from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from gpuinar.common.checks import whole_number
from gpuinar.common.wording import plural
from gpuinar.plot.canvas import CHANGE, MODEL, WIDE, check_result, legend_above, literal, one_axes, title
from gpuinar.plot.counts import View, draw_counts, finish_scale
from gpuinar.plot.timeline import time_axis
from gpuinar.report.sentences import findings
from gpuinar.report.warnings import doubts, lacks_room
from gpuinar.report.wording import labels, percent
from gpuinar.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMED = 3
# More intervals than this take seconds, and are too thin to see.
_MOST_INTERVALS = 50


def series(
    result: Result,
    *,
    level: float | Literal["auto"] | None = "auto",
    log: bool = False,
    adjusted: bool = False,
    means: bool = False,
    rates: bool = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """The counts, the level's course, the spikes, and the changes with their intervals.

    Args:
        level: That of the intervals; ``None`` draws none. "auto" is 0.95, for up to 50 changes.
        log: Use a log scale, on which equal ratios are equal steps. Zeros stay in view.
        adjusted: Divide out the baseline: the seasons, exposure, covariates and trend.
        means: Add the mean of each count given those before it.
        rates: Divide by the exposure, for rates per 1,000 or 100,000.

    >>> import gpuinar
    >>> gpuinar.plot.series(gpuinar.fit(gpuinar.example("coal"))).get_title("left")
    'disasters: 1 change, at 1892'
    """
    check_result(result)
    if level == "auto":
        level = 0.95 if len(result.change_points) <= _MOST_INTERVALS else None
    intervals = () if level is None else result.intervals(level)
    ax = one_axes(ax, WIDE)
    x = time_axis(ax, result)
    view = View(log, adjusted, means, rates)
    draw_counts(ax, result, x, 0, view)
    finish_scale(ax, result, x, 0, view)
    if intervals and level is not None:
        spans = [(x[low], x[high] - x[low]) for low, high in intervals]
        style = {"color": CHANGE, "alpha": 0.15, "linewidth": 0, "label": f"{percent(level)} interval"}
        _full_height(ax, spans, **style)
    title(ax, _in_words(result), result.name)
    legend_above(ax)
    return ax


def forecast(
    result: Result,
    horizon: int,
    level: float = 0.95,
    *,
    history: int | None = None,
    exposure: Any = None,
    covariates: Any = None,
    log: bool = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """``result.forecast(horizon, level)`` after the last ``history`` values: 60, or four horizons if more.

    ``exposure`` and ``covariates`` are those of the steps ahead, and ``log`` is as in ``series``.

    >>> import gpuinar
    >>> gpuinar.plot.forecast(gpuinar.fit(gpuinar.example("coal")), 10).get_title("left")
    'disasters: forecast of 10 steps'
    """
    check_result(result)
    ahead = result.forecast(horizon, level, exposure=exposure, covariates=covariates)
    length, view = len(result.counts), View(log)
    shown = max(60, 4 * horizon) if history is None else whole_number("history", history, 1)
    ax = one_axes(ax, WIDE)
    x = time_axis(ax, result, ahead.index, horizon)
    first = max(length - shown, 0)
    draw_counts(ax, result, x[:length], first, view)
    # Each interval is one step wide, so that even a single one shows.
    edges = np.append((x[length - 1 : -1] + x[length:]) / 2, x[-1] + (x[-1] - x[-2]) / 2)
    low, high = np.append(ahead.low, ahead.low[-1]), np.append(ahead.high, ahead.high[-1])
    label = f"{percent(level)} interval"
    ax.fill_between(edges, low, high, step="post", color=MODEL, alpha=0.2, linewidth=0, label=label)
    ax.plot(x[length:], ahead.mean, ".--" if horizon <= 30 else "--", color=MODEL, label="forecast")
    finish_scale(ax, result, x, first, view, ahead.high.max())
    title(ax, f"forecast of {plural(horizon, 'step')}", result.name)
    legend_above(ax)
    return ax


def _full_height(ax: "Axes", spans: list[tuple[float, float]], **style: object) -> None:
    from matplotlib.collections import PolyCollection

    boxes = [[(x, 0), (x, 1), (x + width, 1), (x + width, 0)] for x, width in spans]
    bands = PolyCollection(boxes, transform=ax.get_xaxis_transform())
    bands.update(style)
    ax.add_collection(bands, autolim=False)


def _in_words(result: Result) -> str:
    """What was found, and on a second line any doubt about it."""
    text = _changes_in_words(result)
    if not result.change_points:
        asides = [found.partition(" (")[0] for found in findings(result) if not found[0].isdecimal()]
        text += f", but {literal(' and '.join(asides))}" if asides else ""
    return "\n".join([text, f"Caution: {'; '.join(doubts(result))}"]) if doubts(result) else text


def _changes_in_words(result: Result) -> str:
    changes = len(result.change_points)
    if not changes:
        return "no room for a change" if lacks_room(result) else "no change"
    named = f", at {', '.join(map(literal, labels(result, result.change_points[:_MOST_NAMED])))}"
    return plural(changes, "change") + named * (changes <= _MOST_NAMED and len(named) < 50)
